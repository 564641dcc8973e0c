"""Values and designs as JSON holds them."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._base.arrays import Host


def plain(value: Any) -> Any:
    """Lists, dicts and numbers. JSON has no infinity, so null stands for it."""
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        is_finite = np.asarray(value).dtype.kind == "f" and np.isfinite(value).all()
        return value.tolist() if is_finite else plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def finite(values: Any) -> Host:
    if not np.isfinite(array := np.asarray(values, float)).all():
        raise ValueError("a number is missing")
    return array


def encode_design(design: Any) -> Any:
    """An array is a list or a number. Containers say what they are, so that they load again."""
    if isinstance(design, dict) and all(isinstance(name, str) for name in design):
        return {"dict": {name: encode_design(part) for name, part in design.items()}}
    if type(design) in (list, tuple):
        return {type(design).__name__: [encode_design(part) for part in design]}
    if type(design) in (bool, int, str):
        return {"value": design}
    if (kind := getattr(getattr(design, "dtype", None), "kind", "f")) in "iub":
        return {"flags" if kind == "b" else "whole": plain(design)}
    if design is None or hasattr(design, "tolist"):
        return plain(design)
    raise ValueError(
        f"A design of type {type(design).__name__} cannot be saved. Use arrays in tuples, lists "
        "and dicts with string keys."
    )


def decode_design(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return None if stored is None else np.asarray(stored, float)
    ((kind, parts),) = stored.items()
    if kind == "value":
        return parts
    if kind in ("flags", "whole"):
        return np.asarray(parts, bool if kind == "flags" else int)
    if kind == "dict":
        return {name: decode_design(part) for name, part in parts.items()}
    return {"list": list, "tuple": tuple}[kind](map(decode_design, parts))
