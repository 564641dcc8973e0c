"""Likelihoods and priors by the names that problem files and flags give them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.text import printable
from .._problem import likelihoods, priors
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from . import schema

# For each kind: the settings that it needs, and those that it may have besides.
_SETTINGS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "gaussian": (
        (),
        ("std", "cov", "relative", "correlation_length", "correlation_time", "low", "high"),
    ),
    "student": (("df", "scale"), ("low", "high")),
    "bernoulli": ((), ("logits",)),
    "binomial": (("trials",), ("logits",)),
    "multinomial": (("trials",), ()),
    "poisson": ((), ()),
}


def _sensors_and_times(design: Any, times: Any, depths: Any) -> tuple[Any, Array]:
    """A borehole has a sensor at each of the `depths`."""
    parts = design if isinstance(design, dict) else {"sensors": design}
    sensors = parts["sensors"]
    if len(depths):
        sensors = (jnp.asarray(sensors)[:, None] - np.outer(depths, [0, 0, 1])[None]).reshape(-1, 3)
    return sensors, jnp.asarray(parts.get("times", [0.0] if times is None else times))


def _in_series(correlation_time: float, times: Any, depths: Any) -> Callable[[Any], Array]:
    """Each reading's correlation with the one before it, which a sensor's first does not have."""

    def correlation(design: Any) -> Array:
        sensors, own_times = _sensors_and_times(design, times, depths)
        later = jnp.exp(-jnp.abs(jnp.diff(own_times)) / correlation_time)
        return jnp.tile(jnp.append(0, later), len(sensors))

    return correlation


def _gaussian(
    std: Any = None,
    cov: Any = None,
    relative: float = 0.0,
    correlation_length: float | None = None,
    correlation_time: float | None = None,
    times: Any = None,
    depths: Any = (),
) -> GaussianNoise:
    """`times` are those at which each sensor of a model in time reads, unless the design says."""
    is_correlated = bool(correlation_length or correlation_time)
    if (std is None) == (cov is None) or (cov and is_correlated):
        raise ValueError("Gaussian noise takes one of std and cov; a correlation needs std.")
    if not is_correlated:
        return GaussianNoise(std=std, cov=cov, relative=relative)
    nearby = likelihoods.ExponentialCov(std, correlation_length) if correlation_length else None
    lasting = likelihoods.ExponentialCov(1.0, correlation_time) if correlation_time else None

    # As one program, where its operations one by one would be thirty.
    @jax.jit
    def covariance(design: Any) -> Any:
        sensors, own_times = _sensors_and_times(design, times, depths)
        in_space = (
            nearby(sensors)
            if nearby
            else jnp.diag(jnp.broadcast_to(jnp.asarray(std) ** 2, len(sensors)))
        )
        return jnp.kron(in_space, lasting(own_times) if lasting else jnp.eye(len(own_times)))

    return GaussianNoise(cov=covariance, relative=relative)


_MAKERS: dict[str, Callable[..., AbstractLikelihood]] = {
    "gaussian": _gaussian,
    "student": likelihoods.StudentNoise,
    "bernoulli": likelihoods.Bernoulli,
    "binomial": likelihoods.Binomial,
    "multinomial": likelihoods.Multinomial,
    "poisson": likelihoods.Poisson,
}


def likelihood_of(
    kind: str,
    settings: dict[str, Any],
    spelled: Callable[[str], str] = str,
    *,
    times: Any = None,
    depths: Any = (),
) -> AbstractLikelihood:
    """A setting of None is not given. `spelled` names one as the user wrote it."""
    if kind not in _SETTINGS:
        raise ValueError(f"{spelled('kind')} is {kind!r}. Choose from {', '.join(_SETTINGS)}.")
    needed, optional = _SETTINGS[kind]
    given = {key: value for key, value in settings.items() if value is not None}
    if extra := [key for key in given if key not in needed + optional]:
        takes = " and ".join(map(spelled, needed + optional[:1]))
        raise ValueError(
            f"{spelled(extra[0])} is not for {kind} "
            f"data{f', which take {takes}' if takes else ''}. Remove it, or change "
            f"{spelled('kind')}."
        )
    if missing := [key for key in needed if key not in given]:
        raise ValueError(f"{kind} data need {spelled(missing[0])}.")
    if "correlation_time" in given and times is None:
        raise ValueError("correlation_time is for a pumping test or a plume. Remove it.")
    limits = {side: given.pop(side) for side in ("low", "high") if side in given}
    if isinstance(given.get("std"), str):
        if others := [key for key, value in given.items() if value and key != "std"]:
            raise ValueError(f"A std from the model takes no {spelled(others[0])}. Remove it.")
        return likelihoods.Likelihood.gaussian(**limits)
    if limits and "correlation_length" in given:
        raise ValueError(
            "Readings that stop at a limit can be correlated in time, but not between sensors. "
            "Remove correlation_length and keep the sensors that far apart, or remove the limit."
        )
    if limits and "correlation_time" in given:
        correlation = _in_series(given.pop("correlation_time"), times, depths)
        return likelihoods.CensoredSeries(_gaussian(**given), correlation, **limits)
    layout = {"times": times, "depths": depths} if kind == "gaussian" else {}
    likelihood = _MAKERS[kind](**given, **layout)
    return likelihoods.Censored(likelihood, **limits) if limits else likelihood


def _from_scipy(spec: schema.FromScipy) -> priors.Prior:
    from scipy import stats

    family = getattr(stats, spec.distribution, None)
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(
            f"{spec.distribution!r}, for the parameter {spec.name!r}, is no continuous "
            "distribution of scipy.stats. Name one such as gamma, beta or truncnorm."
        )
    try:
        return priors.Distribution(family(**spec.arguments))
    except TypeError:
        takes = ", ".join(filter(None, [family.shapes, "loc and scale"]))
        raise ValueError(f"The arguments of {spec.name!r} are {takes}.") from None


def prior_of(spec: schema.Parameter, folder: Path) -> tuple[list[str], priors.Prior, str]:
    """With the names of its parameters, and what was read from a file."""
    if isinstance(spec, schema.FromDraws):
        from .tables.runs import read_table

        table = read_table(folder / spec.draws.replace("\\", "/"), columns=spec.columns)
        names = list(map(str, table.names))
        try:
            return (
                names,
                priors.Fitted(dict(zip(names, table.values.T, strict=True))),
                f"{printable(spec.draws)}: {table!r}",
            )
        except ValueError as error:
            raise ValueError(
                f"{spec.draws}: {error} If some of its columns are no parameters, list those that "
                "are in `columns`."
            ) from None
    if isinstance(spec, schema.Simplex):
        if len(spec.names) != len(spec.concentrations):
            raise ValueError(f"The shares {spec.names} need one of the concentrations each.")
        return spec.names, priors.Dirichlet(spec.concentrations), ""
    return [spec.name], _stated(spec), ""


def _stated(spec: schema.Bounded | schema.Gaussian | schema.FromScipy) -> priors.Prior:
    if isinstance(spec, schema.FromScipy):
        return _from_scipy(spec)
    if isinstance(spec, schema.Gaussian):
        family = priors.Normal if spec.kind == "normal" else priors.LogNormal
        return family(spec.mean, std=spec.std)
    low, high = spec.low, spec.high
    if low >= high or (spec.kind == "loguniform" and low <= 0):
        raise ValueError(
            f"The parameter {spec.name!r} needs low < high, and 0 < low if loguniform."
        )
    if spec.kind == "uniform":
        return priors.Uniform(low, high)
    return priors.Transformed(lambda u: low * jnp.power(high / low, u), 1)
