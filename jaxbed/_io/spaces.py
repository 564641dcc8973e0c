"""The [design] table of a problem file: its space, and the design that it lists."""

from typing import Any

import numpy as np

from .._base.arrays import as_design
from .._search.spaces import Box, Choice, Sensors, Shares, Times
from . import schema

# For each kind: its class, the keys that it needs in the order of the arguments, and its others.
_KINDS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "box": (Box, ("low", "high"), ("log", "integer")),
    "times": (Times, ("count", "low", "high"), ("min_gap", "existing")),
    "choice": (Choice, ("options",), ("count", "repeat")),
    "shares": (Shares, ("count",), ("total",)),
    "sensors": (
        Sensors,
        ("count",),
        ("region", "min_spacing", "forbidden", "existing", "sites", "on"),
    ),
}


def _parts(spec: schema.Design, place: str) -> dict[str, tuple[schema.Design, str]]:
    if spec.parts and (others := spec.model_fields_set - {"parts"}):
        raise ValueError(f"[{place}] has parts, so {min(others)} belongs in one of those.")
    return {name: (part, f"{place}.parts.{name}") for name, part in spec.parts.items()}


def space_of(spec: schema.Design, place: str = "design") -> Any:
    if parts := _parts(spec, place):
        return {name: space_of(*part) for name, part in parts.items()}
    (build, needed, optional), given = _KINDS[spec.kind], spec.given("fixed", "parts")
    if unknown := given.keys() - {*needed, *optional}:
        raise ValueError(
            f'in [{place}], {min(unknown)} is not for kind = "{spec.kind}", which takes '
            f"{', '.join(needed + optional)}."
        )
    if missing := [f"`{key}`" for key in needed if key not in given]:
        raise ValueError(f'[{place}] of kind "{spec.kind}" needs {" and ".join(missing)}.')
    if "existing" in given:
        given["fixed"] = given.pop("existing")
    arguments = [given.pop(key) for key in needed]
    try:
        return build(*arguments, **given)
    except ValueError as error:
        raise ValueError(f"in [{place}], {error}") from None


def is_searched(spec: schema.Design) -> bool:
    return bool(spec.given("fixed", "parts")) or any(map(is_searched, spec.parts.values()))


def listed(spec: schema.Design, values: Any) -> Any:
    """Whole, if the designs of the space are, so that the model can index with it."""
    design = as_design(values)
    is_whole = np.all(spec.integer) or (
        spec.options and type(np.ravel(spec.options)[0]) is np.int64
    )
    if not is_whole:
        return design
    if np.any(np.asarray(design) % 1):
        raise ValueError(f"the design {values} is not whole, as [design] says that it is.")
    return as_design(np.asarray(design).astype(int))


def fixed_of(spec: schema.Design, place: str = "design") -> Any:
    if parts := _parts(spec, place):
        return {name: fixed_of(*part) for name, part in parts.items()}
    if spec.fixed is None:
        raise ValueError(f"give the design to score as `fixed` in [{place}].")
    return listed(spec, spec.fixed)
