"""What stays the same through a study: its model, earlier data, space and target."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, to_device
from .._base.blocks import block_numbers, map_blocks
from .._bounds.rounding import rounding_error
from .._entropy.density import NEVER
from .._entropy.mixture import gaussian_mixture, in_its_coordinates
from .._estimate.linear_update import is_beyond_particles
from .._estimate.objective import check_problem
from .._estimate.pushforward import Pushforward, log_likelihood_of, push_forward, stacked
from .._problem.forecast import Forecast, as_forecast, of_parameters, solution_of
from .._problem.likelihoods import AbstractLikelihood, Likelihood
from .._problem.priors import Posterior, Prior
from .._problem.priors.base import as_indices
from .._problem.priors.posterior import Observation, finite_support, proposal_of
from .._problem.priors.proposal import Proposal
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._runtime.likelihoods import prepared
from .._runtime.runs import Runs
from .._runtime.simulator import Simulator
from .._runtime.sources import source_of
from .._runtime.tracing import Program, trace, trace_noise
from .._search.feasible import Feasible
from .._search.spaces import as_chart
from .._search.spaces.base import check_entries

# A space of so few designs is tried whole in every round. From a larger one so many are drawn.
_MOST_LISTED, DRAWN = 512, 1024
# The draws from the prior at which the model and the noise are checked.
_CHECKED = 256
# A block of runs may hold so many of the device's blocks of numbers in its largest array.
_BLOCKS_HELD = 8


class Data(eqx.Module):
    """The first `count` rows have been measured. The rest are room for later rounds."""

    designs: Any
    ys: Float[Array, "room y"]
    count: Array

    def design(self, row: Any) -> Any:
        return jax.tree.map(operator.itemgetter(row), self.designs)

    def appended(self, design: Any, y: Array) -> "Data":
        designs, ys = jax.tree.map(
            lambda rows, new: rows.at[self.count].set(new), (self.designs, self.ys), (design, y)
        )
        return Data(designs, ys, self.count + 1)


class Setting(eqx.Module):
    # With the prior from before any data. Its `earlier` data are `stacked`.
    problem: Problem
    earlier: tuple[Observation, ...]
    # Where the first particles come from, if not from that prior: the proposal of a posterior; or
    # all points of a finite prior with their log weights, and these are then the particles.
    proposal: Proposal | None
    support: tuple[Array, Array] | None
    space: Feasible
    # Feasible points: all there are, or `DRAWN` at random and then some near the bounds.
    pool: Float[Array, "points size"]
    is_listed: bool
    # A target of continuous `indices` has them as its forecast, of no resolution.
    forecast: Forecast | None
    indices: tuple[int, ...] | None
    particles: int
    outputs: int
    y_size: int
    largest_array: int
    # Of what the user's functions compute now. It is part of the key of compiled code.
    digest: str

    def parameters(self, w: Float[Array, "rows dim"]) -> Float[Array, "rows parameters"]:
        return w if self.support else jax.vmap(lambda w: self.problem.prior.from_latent(w))(w)

    def pushed(self, x: Array, weights: Any = None) -> Pushforward:
        return push_forward(self.problem, x, weights, None)

    def log_likelihoods(
        self, w: Array, data: Data, first_new: Any, first: Any = 0
    ) -> Float[Array, "2 rows"]:
        """Of the data from `first` up to `first_new`, and of the rest. NaN where runs fail."""

        def of_block(w: Array) -> Array:
            pushed = self.pushed(self.parameters(w))

            def add(row: Array, total: Array) -> Array:
                design, y = data.design(row), data.ys[row]
                outputs = pushed.outputs(design)
                logs = pushed.likelihood(design)._log_prob(y[None].astype(outputs.dtype), outputs)
                return total + logs.astype(total.dtype)

            old = jax.lax.fori_loop(first, first_new, add, jnp.zeros(len(w)))
            new = jax.lax.fori_loop(first_new, data.count, add, jnp.zeros(len(w)))
            return jnp.stack([old, new], axis=1)

        size = max(_BLOCKS_HELD * block_numbers() // self.largest_array, 1)
        return map_blocks(of_block, w, size).T

    def log_earlier(self, w: Array) -> Float[Array, " rows"]:
        """The log likelihood of the data from before the study."""
        x = self.parameters(w)
        return sum((log_likelihood_of(stack, x) for stack in self.earlier), jnp.zeros(len(w)))


def floored(logs: Array) -> Array:
    """Where the model fails, the data count as impossible."""
    return jnp.where(logs > NEVER, logs, NEVER)


def setting_of(problem: Any, space: Any, target: Any, constraint: Any, particles: int) -> Setting:
    """After all checks. It depends on no key, so that a study which is loaded has the same one."""
    check_problem(problem)
    if is_beyond_particles(problem.prior):
        raise ValueError(
            f"Particles cannot follow {problem.prior.dim:,} parameters. If the model is linear, "
            "take turns with optimize and condition; or else keep the leading terms of the prior."
        )
    posterior = problem.prior if isinstance(problem.prior, Posterior) else None
    seen, base = (posterior._observations, posterior._base) if posterior else ((), problem.prior)
    for forward in (problem.forward, *(one.forward for one in seen)):
        _check_compiles(forward)
    rng = np.random.default_rng(0)
    chart = as_chart(space, getattr(problem.forward, "domain", None))
    check_entries(chart.size, "The space")
    pool, is_listed = _pool(feasible := Feasible.of(chart, constraint, rng), rng)
    design = jax.tree.map(to_device, chart.decode(pool[np.abs(pool - 0.5).max(axis=1).argmin()]))
    forecast, indices = _target(base, target)
    noise, outputs, y_size = _checked(problem, base, design, forecast, rng)
    program = trace(problem.forward, base, design)
    programs = program, trace_noise(noise, design), _traced_rest(problem, base, forecast)
    support = finite_support(posterior or base)
    return Setting(
        problem=Problem(problem.forward, base, noise),
        earlier=() if support else stacked(seen),
        proposal=proposal_of(problem.prior),
        support=support and (support[0], _log_weights(posterior, support[1])),
        space=feasible,
        pool=to_device(pool),
        is_listed=is_listed,
        forecast=forecast,
        indices=indices,
        particles=len(support[0]) if support else particles,
        outputs=outputs,
        y_size=y_size,
        largest_array=program.footprint.largest_array,
        digest="".join(one.digest for one in programs if one),
    )


def _check_compiles(forward: Any) -> None:
    if isinstance(getattr(forward, "solve", forward), Simulator | Runs):
        raise ValueError(
            "Adaptive runs the model thousands of times in a round, so it must be written in JAX. "
            "For a Simulator or Runs, call optimize and condition in turn."
        )


def _pool(space: Feasible, rng: np.random.Generator) -> tuple[Host, bool]:
    if (listed := space.every(_MOST_LISTED)) is not None and len(listed):
        return listed, True
    return np.vstack([space.draw(DRAWN, rng), space.draw_near_ends(DRAWN // 2, rng)]), False


def _target(prior: Prior, target: Any) -> tuple[Forecast | None, tuple[int, ...] | None]:
    if (forecast := as_forecast(prior, target)) is not None or target is None:
        return forecast, None
    indices = sorted(set(as_indices(prior, target)))
    return (
        (None, None)
        if len(indices) == prior._size
        else (of_parameters(prior, indices), (*indices,))
    )


def _checked(
    problem: Problem, base: Prior, design: Any, forecast: Forecast | None, rng: np.random.Generator
) -> tuple[AbstractLikelihood, int, int]:
    """The noise, ready to be compiled; the count of outputs, and that of the entries of y."""
    source = source_of(problem.forward, base, design, None, forecast)
    warn(source.check_indices(design))
    if isinstance(prior := problem.prior, Posterior):
        weights = np.asarray(prior.weights, float)
        x = np.asarray(prior.points)[rng.choice(len(weights), _CHECKED, p=weights / weights.sum())]
    else:
        x = source.parameters(rng.standard_normal((_CHECKED, base.dim)))
    (columns,) = source.outputs_at(x, [design])
    outputs = columns[:, : columns.shape[1] - len(source.forecast_names)]
    with source.naming(x, latent=False):
        noise = prepared(problem.noise.at(design), outputs)
        mixture = gaussian_mixture(outputs, noise, np.full(_CHECKED, 1 / _CHECKED))
    rounding_error(in_its_coordinates(outputs, noise), mixture, float(np.finfo(source.dtype).eps))
    size = outputs.shape[1]
    own = noise if isinstance(noise, Likelihood) else problem.noise._suited_to(outputs)
    return own, size, noise._data_size(size)


def _traced_rest(problem: Problem, base: Prior, forecast: Forecast | None) -> Program:
    """The prior's map and the forecast, which may be functions of the user's too."""

    def both(_: None, forward: Any, prior: Prior, forecast: Forecast | None, w: Array) -> Any:
        x = prior.from_latent(w)
        return x, forecast and forecasts_at(forward, forecast, x)

    return Program.of(both, None, problem.forward, base, forecast, np.zeros(base.dim))


def forecasts_at(forward: Any, forecast: Forecast, x: Array) -> Array:
    return forecast._at(x, solution_of(forward, forecast, x))


def _log_weights(posterior: Posterior | None, weights: Any) -> Array:
    with np.errstate(divide="ignore"):
        logs = np.log(np.asarray(posterior._exact_weights if posterior else weights, float))
    return to_device(logs.clip(NEVER))
