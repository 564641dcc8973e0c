"""What `jaxbed place` says of fewer sensors: the gain, and each forecast's uncertainty."""

from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Host, fresh_key
from .._estimate.uncertainty import uncertainties
from .._io.problem_file import Study
from .._problem.problem import Problem
from .._results.display import interval_text, two_digits
from .._results.types import Estimate, Uncertainty
from .._search.criteria import Criteria
from .._search.survey import curve_of, stages_of
from .output import Rows

# A curve shows a trend, for which this tolerance of a std is enough.
_RTOL = 0.15


class Curve(NamedTuple):
    gains: list[tuple[Host, Estimate]]
    left: list[Uncertainty]
    rows: Rows

    @staticmethod
    def of(
        study: Study,
        problem: Problem,
        criteria: Criteria,
        sensors: Host,
        seed: int,
        options: dict[str, Any],
    ) -> "Curve":
        stages = stages_of(problem.noise, criteria, sensors, fixed := len(study.designs.fixed))
        gains, left = (
            curve_of(problem, stages, rng := np.random.default_rng([seed, 1]), **options),
            [],
        )
        if study.forecasts is not None:
            left = uncertainties(
                problem,
                stages.designs,
                key=fresh_key(rng),
                target=study.forecasts,
                rtol=_RTOL,
                max_evaluations=2 * options["max_evaluations"],
                devices=options["devices"],
                noises=stages.noises,
                campaign=options["campaign"],
            )
        names = dict(
            zip(map(tuple, sensors.tolist()), study.designs.sensor_names(len(sensors)), strict=True)
        )
        headings = [f"{spec.name}, ± {spec.unit}".strip() for spec in study.spec.forecasts]
        rows = [("sensors", "last added", *headings, "EIG", "95% interval")]
        for k, (part, one) in enumerate(gains):
            last = names[tuple(part[-1].tolist())] if len(part) > fixed else "the fixed"
            ends = zip(left[k].lower, left[k].upper, strict=True) if left else ()
            stds = [f"{two_digits(lower)} to {two_digits(upper)}" for lower, upper in ends]
            rows.append(
                (
                    str(len(part)),
                    last,
                    *stds,
                    f"{one.eig:.4g}" if one._has_a_value else "not known",
                    interval_text(one.lower, one.upper),
                )
            )
        return Curve(gains, left, rows)

    @property
    def fields(self) -> list[dict[str, Any]]:
        left = [{"forecasts": one} for one in self.left] or [{}] * len(self.gains)
        return [
            {"sensors": part, **vars(one), **own}
            for (part, one), own in zip(self.gains, left, strict=True)
        ]
