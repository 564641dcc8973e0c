"""A posterior as JSON: its sample, the prior that it began with, and the data that it has seen.

Functions are not stored. The model, a `Likelihood` and a `Transformed` prior come from the problem
that the posterior joins, which must give the stored witnesses again.
"""

import dataclasses
from typing import Any

import numpy as np

from .._base.arrays import Host, as_design, to_device
from .._estimate.renewal import proposal_around
from .._problem import likelihoods, priors
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Posterior, Prior
from .._problem.priors.gaussian import LinearPosterior
from .._problem.priors.posterior import Observation
from .._problem.priors.proposal import Proposal
from .._problem.priors.quantiles import KNOTS, Quantiles
from .._problem.problem import Problem, is_same_witness, witness
from . import linear_posteriors
from .distributions import likelihood_of
from .encoding import decode_design, encode_design, finite, plain

KIND, FORMAT = "posterior", 1
_SUMMARIES = ("mean", "std", "points", "weights", "effective_size", "collapsed_size")
# Knots are stored only if they are uneven.
_TABLE = ("table", "low", "high", "centre", "width", "knots")
_LIKELIHOODS: dict[type, tuple[str, tuple[str, ...]]] = {
    likelihoods.GaussianNoise: ("gaussian", ("std", "cov", "relative")),
    likelihoods.StudentNoise: ("student", ("df", "scale")),
    likelihoods.Bernoulli: ("bernoulli", ("logits",)),
    likelihoods.Binomial: ("binomial", ("trials", "logits")),
    likelihoods.Multinomial: ("multinomial", ("trials",)),
    likelihoods.Poisson: ("poisson", ()),
}
_PRIORS: dict[str, tuple[type, tuple[str, ...]]] = {
    "uniform": (priors.Uniform, ("low", "high")),
    "normal": (priors.Normal, ("mean", "_root")),
    "lognormal": (priors.LogNormal, ("mean", "_root")),
    "samples": (priors.Samples, ("points", "weights")),
    "distribution": (priors.Distribution, ("_quantiles",)),
    "dirichlet": (priors.Dirichlet, ("_quantiles",)),
    "fitted": (priors.Fitted, ("_quantiles", "_root")),
}


def _with_infinity(values: Any, infinity: float) -> Host:
    """JSON holds it as null."""
    return np.where(np.isnan(array := np.asarray(values, float)), infinity, array)


def _encode_likelihood(likelihood: AbstractLikelihood | None) -> dict[str, Any] | None:
    if isinstance(likelihood, likelihoods.CensoredSeries):
        return {**(_encode_likelihood(likelihood.alone) or {}), "series": likelihood.correlation}
    if isinstance(likelihood, likelihoods.Censored):
        limits = {"low": likelihood.low, "high": likelihood.high}
        given = {side: limit for side, limit in limits.items() if limit is not None}
        return {**(_encode_likelihood(likelihood.noise) or {}), **given}
    if type(likelihood) not in _LIKELIHOODS:
        return None
    kind, names = _LIKELIHOODS[type(likelihood)]
    return {"kind": kind} | {name: getattr(likelihood, name) for name in names}


def _decode_likelihood(stored: dict[str, Any]) -> AbstractLikelihood:
    settings = dict(stored)
    for side, infinity in (("low", -np.inf), ("high", np.inf)):
        if side in settings:
            settings[side] = _with_infinity(settings[side], infinity)
    series = settings.pop("series", None)
    alone: Any = likelihood_of(settings.pop("kind"), settings)
    return alone if series is None else likelihoods.CensoredSeries._of(alone, series)


def _encode_prior(prior: Prior) -> dict[str, Any] | None:
    """None if any part of it is a function."""
    if isinstance(prior, priors.Independent):
        parts = [_encode_prior(part) for part in prior.parts]
        return None if None in parts else {"kind": "independent", "parts": parts}
    for kind, (family, names) in _PRIORS.items():
        if type(prior) is family:
            stored = {name.lstrip("_"): getattr(prior, name) for name in names}
            if "quantiles" in stored:
                fields = ((name, getattr(stored["quantiles"], name)) for name in _TABLE)
                stored["quantiles"] = {name: part for name, part in fields if part is not None}
            return {"kind": kind, **stored}
    return None


def _decode_quantiles(stored: dict[str, Any]) -> Quantiles:
    table, knots = finite(stored["table"]), finite(stored.get("knots", KNOTS))
    if knots.shape != table.shape[:1] or not np.all(np.diff(knots) > 0):
        raise ValueError(f"a table of quantiles has {len(table)} rows, which do not fit its knots")
    low, high = _with_infinity(stored["low"], -np.inf), _with_infinity(stored["high"], np.inf)
    return Quantiles(table, low, high, finite(stored["centre"]), finite(stored["width"]), knots)


def _decode_prior(stored: dict[str, Any]) -> Prior:
    if stored["kind"] == "independent":
        return priors.Independent(*map(_decode_prior, stored["parts"]))
    # Not by its constructor, which takes what a root or a table was made from.
    family, names = _PRIORS[stored["kind"]]
    prior: Any = object.__new__(family)
    for name in names:
        value = stored[name.lstrip("_")]
        is_table = name == "_quantiles"
        vars(prior)[name] = _decode_quantiles(value) if is_table else to_device(finite(value))
    return prior


def record(saved: Problem | Prior) -> dict[str, Any]:
    posterior = saved.prior if isinstance(saved, Problem) else saved
    if isinstance(posterior, LinearPosterior):
        return linear_posteriors.record(posterior)
    if not isinstance(posterior, Posterior):
        raise ValueError("This prior has seen no data. Save the problem that condition returns.")
    observations = [
        {
            "design": encode_design(one.design),
            "y": one.y,
            "likelihood": _encode_likelihood(one.noise),
            "witness": one.witness or witness(posterior, one),
        }
        for one in posterior._observations
    ]
    return {
        "format": FORMAT,
        "kind": KIND,
        **{name: getattr(posterior, name) for name in (*_SUMMARIES, "stages")},
        **({} if posterior._proposal else {"weights": posterior._exact_weights}),
        "latents": posterior._latents,
        # One Gaussian, in files that have no `proposal`.
        "centre": None,
        "root": None,
        "proposal": posterior._proposal and posterior._proposal._asdict(),
        "prior": _encode_prior(posterior._base),
        "observations": plain(observations),
    }


def _observation(stored: dict[str, Any]) -> Observation:
    likelihood: Any = stored["likelihood"] and _decode_likelihood(stored["likelihood"])
    outputs, log_likelihood = map(finite, stored["witness"])
    design = as_design(decode_design(stored["design"]))
    # A file may hold a limit of detection as it was typed, beside that limit in float32.
    y = likelihood._as_read(finite(stored["y"])) if likelihood else finite(stored["y"])
    likelihood = likelihood and likelihood._suited_to(y[None], are_data=True)
    return Observation(None, design, likelihood, y, (outputs, log_likelihood))


def build(stored: dict[str, Any]) -> Posterior:
    latents = None if stored["latents"] is None else finite(stored["latents"])
    parts = stored.get("proposal")
    is_gaussian = not parts and stored["root"] is not None
    if is_gaussian:
        parts = {"shares": [1], "centres": [stored["centre"]], "roots": [stored["root"]]}
    proposal = parts and Proposal(*(finite(parts[name]) for name in Proposal._fields))
    posterior = Posterior(
        **{name: to_device(finite(stored[name])) for name in _SUMMARIES},
        stages=to_device(np.asarray(int(stored["stages"]))),
        _base=stored["prior"] and _decode_prior(stored["prior"]),
        _observations=tuple(map(_observation, stored["observations"])),
        _proposal=proposal,
        _latents=latents,
        _exact_weights=finite(stored["weights"]) if latents is None and not proposal else None,
    )
    (count, size), weights = posterior.points.shape, np.asarray(posterior.weights)
    is_whole = weights.shape == (count,) and weights.min() >= 0 and abs(weights.sum() - 1) < 1e-3
    is_whole &= posterior.mean.shape == (size,) and len(posterior._observations) > 0
    if latents is not None:
        is_whole &= latents.ndim == 2 and len(latents) == count
    if proposal:
        shape = (len(proposal.shares), *(() if latents is None else latents.shape[1:] * 2))
        is_whole &= [part.shape for part in proposal] == [shape[:1], shape[:2], shape]
    if not is_whole:
        raise ValueError("the parts of the posterior do not fit together")
    if is_gaussian and proposal:
        return dataclasses.replace(posterior, _proposal=proposal.defended())
    if latents is None or proposal:
        return posterior
    return dataclasses.replace(posterior, _proposal=proposal_around(latents, finite(weights)))


def resumed(posterior: Posterior | LinearPosterior, problem: Problem | None) -> Prior | Problem:
    if isinstance(posterior, Posterior) and posterior._base is None:
        if problem is None:
            raise ValueError(
                "This posterior began with a prior that is a function of yours. Give the problem "
                "that has it: load(path, problem=problem)."
            )
        base = problem.prior._base if isinstance(problem.prior, Posterior) else problem.prior
        latent, point = posterior._latents[0], np.asarray(posterior.points)[0]
        if base.dim != len(latent) or not is_same_witness(
            point, base.from_latent(to_device(latent))
        ):
            raise ValueError("This problem's prior is not the one that the posterior began with.")
        posterior = dataclasses.replace(posterior, _base=base)
    return posterior if problem is None else Problem(problem.forward, posterior, problem.noise)
