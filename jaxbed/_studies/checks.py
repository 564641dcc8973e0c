"""What a study makes of the user's design and datum, and what it says of a round."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri

from .._base.arrays import Host, as_float, brief, is_concrete
from .._estimate.update import UNLIKELY, unexplained
from .._problem.likelihoods import AbstractLikelihood
from .setting import Setting
from .step import Report

# Particles whose spread is fewer roundings than this lie on a grid that shows in their moments.
_FEWEST_ROUNDINGS = 32
# The model fails at a share of the posterior that no sample of this size is likely to meet.
_NEGLIGIBLE = 1e-6


def _misfit(design: Any, usual: Any) -> ValueError:
    forms = jax.tree.map(np.shape, usual)
    return ValueError(
        f"The design must have the shape {forms}, as ask() gives it; got {design!r:.60}."
    )


def as_one_of(setting: Setting, design: Any, usual: Any) -> Any:
    """With the structure, shapes and types of the `usual` design. It need not lie in the space."""
    structure: Any = jax.tree.structure(usual)
    leaves = jax.tree.leaves(usual)
    try:
        parts = structure.flatten_up_to(design)
        parts = [(np if is_concrete(part) else jnp).asarray(part) for part in parts]
    except (TypeError, ValueError):
        raise _misfit(design, usual) from None
    for part, leaf in zip(parts, leaves, strict=True):
        is_alike = part.shape == leaf.shape or part.size == leaf.size == 1
        if not is_alike or part.dtype.kind not in "biuf":
            raise _misfit(design, usual)
        if is_concrete(part) and not np.isfinite(part).all():
            raise ValueError(f"The design must be finite; got {brief(part)}.")
    shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    # JAX would take the nearest entry for an index out of range.
    if is_concrete(shaped) and any(leaf.dtype.kind != "f" for leaf in leaves):
        try:
            setting.space.chart.encode(structure.unflatten(shaped))
        except ValueError:
            raise ValueError(
                f"A design with whole numbers must lie in the space; got {design!r:.60}. Widen "
                "the space, or give this datum to condition first."
            ) from None
    return structure.unflatten(a.astype(b.dtype) for a, b in zip(shaped, leaves, strict=True))


def as_datum(setting: Setting, y: Any, noise: AbstractLikelihood | None) -> Any:
    """Its values are checked if the `noise` at its design is given."""
    if noise is None:
        y = jnp.ravel(as_float(y, "y"))
    else:
        if not isinstance(y, numbers.Real):  # a plain number is spared the way to the device
            as_float(y, "y")
        y = np.array(y, float).ravel()
    if len(y) != setting.y_size:
        raise ValueError(
            f"y has {len(y)} values, and the model gives {setting.y_size}. Give one for each."
        )
    if noise is not None:
        if not np.all(np.abs(y) <= np.finfo(jnp.result_type(float)).max):
            raise ValueError(f"y must be finite; got {brief(y)}.")
        noise._check_data(y := noise._as_read(y))
    return y.astype(jnp.result_type(float))


def remarks_on(report: Report, setting: Setting, y: Host) -> list[str]:
    """The warnings of a round. Raises if its datum must not be taken."""
    if not report.is_reached:
        if report.failed > 0.5:
            raise ValueError(
                "The model or its noise gives NaN at this design. Check the design, or make them "
                "finite there."
            )
        raise unexplained(f"y = {brief(y)} is impossible at every particle, or far beyond them")
    before, distance = report.distances
    off = f"{math.sqrt(report.deviance.clip(0)):.3g} standard deviations from the best fit"
    far = f"the parameters are {math.sqrt(distance):.3g} standard deviations out in the prior"
    if not report.is_taken:
        is_off = report.deviance > distance
        raise unexplained(f"y = {brief(y)} is {off}" if is_off else f"with y = {brief(y)} {far}")
    remarks = {
        f"This datum is {off}. If such outliers are real, use StudentNoise.": (
            report.deviance > chdtri(len(y), UNLIKELY)
        ),
        f"By the data so far {far}. Check the units of y, or widen the prior.": (
            before <= chdtri(setting.problem.prior.dim, UNLIKELY) < distance
        ),
        "The particles did not foresee the latest data, so they were drawn again from the prior "
        "under all data. If this recurs, check the model and the noise, or raise particles.": (
            report.is_recovered
        ),
        f"The model gave NaN for {report.failed:.2g} of the posterior at this design, which now "
        "counts as ruled out. Make it finite wherever the prior has mass.": (
            report.failed > _NEGLIGIBLE
        ),
        "The posterior is now too narrow for the precision of its particles. Turn on float64 with "
        'jax.config.update("jax_enable_x64", True), or narrow the prior.': (
            report.resolved < _FEWEST_ROUNDINGS
        ),
    }
    return [text for text, applies in remarks.items() if applies] + on_the_choice(report)


def on_the_choice(report: Report) -> list[str]:
    text = (
        "The model or its noise gave NaN at every design that was tried, so the next one was not "
        "chosen for its gain. Make them finite wherever the prior has mass."
    )
    return [text] * (not report.has_choice)
