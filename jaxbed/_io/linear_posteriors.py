"""A posterior in closed form as JSON: its mean, and the parts of its root."""

from typing import Any

import numpy as np

from .._base.arrays import to_device
from .._problem.priors.gaussian import LinearPosterior
from .._problem.priors.roots import AbstractRoot, Blocks, Dense, Scaled
from .encoding import finite

KIND, FORMAT = "linear posterior", 1


def _encode_root(root: AbstractRoot) -> dict[str, Any]:
    if isinstance(root, Scaled):
        return {"axes": root.axes, "factors": root.factors, "root": _encode_root(root.root)}
    if isinstance(root, Blocks):
        return {"parts": list(map(_encode_root, root.parts))}
    if isinstance(root, Dense):
        return {"values": root.values}
    raise ValueError(
        "A posterior from a large precision= or root= is not stored. Keep the design and the data, "
        "and call condition again: it takes one pass for each measurement."
    )


def _decode_root(stored: dict[str, Any]) -> AbstractRoot:
    if "parts" in stored:
        return Blocks(tuple(map(_decode_root, stored["parts"])))
    if "values" in stored:
        if (values := finite(stored["values"])).shape[1:] not in ((), (len(values),)):
            raise ValueError("a root is not square")
        return Dense(to_device(values))
    axes, factors = finite(stored["axes"]), finite(stored["factors"])
    root = _decode_root(stored["root"])
    if axes.shape != (*factors.shape, root.size):
        raise ValueError("the parts of a root do not fit together")
    return Scaled(root, to_device(axes), to_device(factors))


def record(posterior: LinearPosterior) -> dict[str, Any]:
    parts = {"mean": posterior.mean, "points": posterior.points}
    return {"format": FORMAT, "kind": KIND, **parts, "root": _encode_root(posterior._root)}


def build(stored: dict[str, Any]) -> LinearPosterior:
    mean, points = finite(stored["mean"]), finite(stored["points"])
    root = _decode_root(stored["root"])
    if not mean.shape == points.shape[1:] == (root.size,):
        raise ValueError("the parts of the posterior do not fit together")
    # These roots give their variances without a draw.
    return LinearPosterior(mean, root, points, np.random.default_rng(0))
