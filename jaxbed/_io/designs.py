"""The designs of a problem file: those that it lists, and the space that it asks to search."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import models
from .._base.arrays import Host, as_design
from .._search.spaces import Box, Sensors, Times
from . import schema
from .parsing import naming
from .spaces import fixed_of, is_searched, listed, space_of


class Designs(NamedTuple):
    path: Path
    spec: schema.ProblemFile
    # From a place as it is given to one as the model takes it.
    standing: Callable[[list[float]], list[float]]

    @property
    def fixed(self) -> Host:
        sites = self.spec.sensors.fixed if self.spec.sensors else []
        return self._places([site.at for site in sites])

    def _places(self, given: list[Any]) -> Host:
        if len(set(map(len, places := list(map(self.standing, given))))) > 1:
            raise ValueError(f"{self.path}: some sensors have a height. Give all one, or none.")
        return np.array(places or np.zeros((0, 2)), float)

    def sensor_names(self, count: int) -> list[str]:
        sites = self.spec.sensors.fixed if self.spec.sensors else []
        names = [site.name or f"F{k + 1}" for k, site in enumerate(sites)]
        return names + [f"S{k + 1}" for k in range(count - len(names))]

    def to_score(self) -> Any:
        """What `jaxbed eig` scores."""
        if self.spec.design:
            with naming(self.path):
                return fixed_of(self.spec.design)
        if self.spec.sensors is None and isinstance(self.spec.model, schema.Darcy):
            return np.array(models.paper.PAPER_SENSORS)
        if self.spec.sensors is None and not isinstance(self.spec.model, schema.OnAMesh):
            return None
        if not len(self.fixed):
            raise ValueError(
                f"{self.path} has no sensors to score. List them as `fixed = [[x, y], ...]` in "
                "[sensors], or run `jaxbed place`."
            )
        return self._with_times(self.fixed)

    def _with_times(self, sensors: Host) -> Any:
        if (times := self.spec.times) is None:
            return sensors
        if not times.fixed:
            raise ValueError(f"{self.path}: give the times to score as `fixed` in [times].")
        return {"sensors": sensors, "times": np.sort(times.existing + times.fixed)}

    def of_batch(self, values: Any) -> Any:
        """One of those in [batch]."""
        if self.spec.design:
            with naming(self.path):
                return listed(self.spec.design, values)
        is_borehole = getattr(self.spec.model, "sensor_depths", None) and np.ndim(values) == 2
        design = as_design(self._places(values) if is_borehole else values)
        is_sensors = len(self.fixed) and np.shape(design)[1:] == self.fixed.shape[1:]
        return self._with_times(np.vstack([self.fixed, design]) if is_sensors else design)

    @property
    def places(self) -> bool:
        """Whether the file asks for a search."""
        sensors, design = self.spec.sensors, self.spec.design
        return bool(
            self.spec.wells
            or self.spec.times
            or (sensors and sensors.count)
            or (design and is_searched(design))
        )

    def sensors(self, count: int | None = None) -> Sensors:
        spec = self.spec.sensors or schema.Sensors()
        if not (count := count or spec.count):
            raise ValueError(
                f"{self.path} has nothing to place. Give a `count` in [sensors] or, for a Python "
                "model, `low` and `high` in [design]."
            )
        given: dict[str, Any] = {key: getattr(spec, key) for key in spec.given("count", "fixed")}
        if "sites" in given:
            given["sites"] = self._places(given["sites"])
        elif getattr(self.spec.model, "sensor_depths", None):
            given.setdefault("on", "top")
        return Sensors(count, fixed=self.fixed, **given)

    def space(self, count: int | None = None) -> Any:
        if design := self.spec.design:
            with naming(self.path):
                if count and (design.parts or design.kind == "box"):
                    raise ValueError("this [design] has no count. Remove counts from [batch].")
                return space_of(design.model_copy(update={"count": count}) if count else design)
        if not (self.spec.wells or self.spec.times):
            return self.sensors(count)
        placing = count or (self.spec.sensors and self.spec.sensors.count) or not len(self.fixed)
        sensors = self.sensors(count) if placing else Box(self.fixed, self.fixed)
        if times := self.spec.times:
            with naming(self.path):
                return {
                    "sensors": sensors,
                    "times": Times(**times.given("existing", "fixed"), fixed=times.existing),
                }
        wells = self.spec.wells
        assert wells is not None
        return {
            "sensors": sensors,
            "wells": Sensors(wells.count, **wells.given("count", "min_rate", "max_rate")),
            "rates": Box(np.full(wells.count, wells.min_rate), wells.max_rate),
        }
