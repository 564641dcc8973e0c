"""`Adaptive`: ask for a design, tell what was measured, and ask again."""

import contextlib
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import (
    Host,
    as_count,
    brief,
    effective_size,
    is_concrete,
    power_of_two_above,
    to_device,
)
from .._estimate.tempering import Particles
from .._estimate.update import Update, posterior_of, sample_of
from .._nodes.stream import REPLICATES
from .._problem.forecast import Forecast
from .._problem.priors import Posterior
from .._problem.priors.posterior import Observation
from .._problem.problem import Problem
from .._results.accuracy import warn
from .checks import as_datum, as_one_of, on_the_choice, remarks_on
from .compiled import Given, Held, is_outermost
from .setting import Data, Setting, floored, setting_of
from .step import State, first_state, moments, stepped

_PARTICLES, FEWEST_PARTICLES = 4096, 2 * REPLICATES
# The latents of all particles may be so many numbers: a gigabyte in float64, held several times.
_MOST_NUMBERS = 2**27


class Adaptive(eqx.Module):
    """A study in which each measurement is chosen after the last one has been seen.

    `ask()` gives the design that is expected to gain most now, and `tell(design, y)` the study
    after that datum. It is an immutable pytree, and all rounds share one compiled step, so `jit`,
    `scan` and `vmap` take it. `rehearse` says what a whole study will gain, and `save` stores one.

    Args:
        problem: The model, in JAX, the prior and the noise. It may have seen data already.
        space: That of one round's design, as for `optimize`.
        key: The same key and the same data give the same designs.
        target: What to learn about, as for `eig`.
        constraint: A function of the design, all of whose entries must be at most 0.
        particles: The size of the posterior's sample. A finite prior keeps all its points instead.

    Examples:
        >>> seen = jb.Problem(lambda x, at: at - x, jb.Normal(0, std=4), jb.Bernoulli(logits=True))
        >>> study = jb.Adaptive(seen, jb.Choice([-4.0, -2.0, 0.0, 2.0, 4.0]), key=key)
        >>> for answer in (0, 0, 1):
        ...     study = study.tell(study.ask(), answer)
        >>> print(study.rounds, study.ask(), study.mean.round())
        3 4.0 [4.]
    """

    _state: State
    _held: Held = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        space: Any,
        *,
        key: Array,
        target: Forecast | Sequence[int] | None = None,
        constraint: Callable[[Any], Any] | None = None,
        particles: int = _PARTICLES,
    ) -> None:
        self._held = held = held_for(Given(problem, space, target, constraint), particles)
        state = held.run(first_state, as_key(key))
        blank = np.zeros(held.setting.y_size, jnp.result_type(float))
        self._state, report = held.run(stepped, state, state.design, blank, np.False_)
        if is_concrete(report):
            warn(on_the_choice(report))

    def ask(self) -> Any:
        """The next design, laid out as the space is."""
        return self._state.design

    def tell(self, design: Any, y: Any) -> "Adaptive":
        """The study after measuring `y` at `design`, which need not be the one that was asked for.

        A datum that is impossible is an error. Under `jit` or `vmap` it is left out instead, and
        counted in `refusals`. There the study also has room for no more than 1,024 rounds.
        """
        held, state, setting = self._held, self._alone("tell"), self._held.setting
        design = as_one_of(setting, design, state.design)
        if not is_outermost((state, design, y)):
            y = as_datum(setting, y, None)
            return self._with(held.run(stepped, state, design, y, np.True_)[0])
        y = as_datum(setting, y, setting.problem.noise.at(design))
        state, report = held.run(stepped, with_room(state, 1), design, y, np.True_)
        warn(remarks_on(jax.tree.map(np.asarray, report), setting, y))
        return self._with(state)

    @property
    def problem(self) -> Problem:
        """The problem after the data, as `condition` would give it. Not under `jit` or `vmap`."""
        if not is_outermost(state := self._alone("problem")):
            raise ValueError("Under jit or vmap a study has its mean and std, but no problem.")
        given = self._held.given.problem
        if not state.data.count:
            return given
        return Problem(given.forward, _posterior(self._held, state), given.noise)

    @property
    def mean(self) -> Array:
        """Of each parameter, after the data."""
        return self._held.run(_moments, self._state.belief.particles)[0]

    @property
    def std(self) -> Array:
        """Of each parameter, after the data."""
        return self._held.run(_moments, self._state.belief.particles)[1]

    @property
    def rounds(self) -> Array:
        """The count of data that it has taken."""
        return self._state.data.count

    @property
    def recoveries(self) -> Array:
        """How often the particles failed to foresee the data, and were drawn again."""
        return self._state.recoveries

    @property
    def refusals(self) -> Array:
        """The count of data that were left out under `jit` or `vmap`."""
        return self._state.refusals

    def __repr__(self) -> str:
        if not is_concrete(self._state) or self._state.key.ndim > 1:
            return f"Adaptive(studies of shape {self._state.key.shape[:-1]})"
        mean, std, design = jax.tree.map(brief, (self.mean, self.std, self.ask()))
        return f"Adaptive(rounds={self.rounds}, mean={mean}, std={std}, next={design})"

    def _alone(self, name: str) -> State:
        if self._state.key.ndim > 1:
            raise ValueError(
                f"These are many studies, and {name} is for one. Use jax.vmap, or take one with "
                "jax.tree.map(lambda leaf: leaf[0], studies)."
            )
        if self._state.belief.log_evidence.dtype != jnp.result_type(float):
            raise ValueError(
                "This study began under another setting of jax_enable_x64. Keep that one, or save "
                "the study and load it again."
            )
        return self._state

    def _with(self, state: State) -> "Adaptive":
        return assembled(self._held, state)


def assembled(held: Held, state: State) -> Adaptive:
    study = object.__new__(Adaptive)
    vars(study).update(_state=state, _held=held)
    return study


def held_for(given: Given, particles: int) -> Held:
    count = -(-as_count(particles, "particles", FEWEST_PARTICLES) // REPLICATES) * REPLICATES
    if not is_concrete(given):
        raise ValueError(
            "Make the problem and the space outside jit and vmap. The key may be traced."
        )
    if count * (dim := getattr(getattr(given.problem, "prior", None), "dim", 1)) > _MOST_NUMBERS:
        raise ValueError(
            f"{count:,} particles of {dim:,} parameters are over the limit of {_MOST_NUMBERS:,} "
            "numbers. Lower particles."
        )
    with contextlib.nullcontext() if is_outermost(()) else jax.ensure_compile_time_eval():
        return Held(setting_of(*given, count), given)


def as_key(key: Any) -> Array:
    try:
        if jax.random.key_data(key).ndim == 1:
            return key if key.ndim == 0 else jax.random.wrap_key_data(key)
    except TypeError:
        pass
    raise ValueError(
        f"key must be one JAX key, such as jax.random.key(0); got {key!r:.60}. For many, use vmap."
    )


def with_room(state: State, rounds: int) -> State:
    """The room doubles when it runs out, and the step is then compiled again."""
    data, room = state.data, len(state.data.ys)
    if (needed := int(data.count) + rounds) <= room:
        return state

    def grown(rows: Any) -> Array:
        return to_device(np.resize(rows, (power_of_two_above(needed), *rows.shape[1:])))

    return state._replace(data=Data(jax.tree.map(grown, data.designs), grown(data.ys), data.count))


def _moments(setting: Setting, particles: Particles) -> tuple[Array, Array]:
    if particles.w.ndim > 2:
        return jax.vmap(lambda own: _moments(setting, own))(particles)
    return moments(setting.parameters(particles.w), particles.weights)


def at_latents(setting: Setting, w: Array, data: Data) -> tuple[Array, Array]:
    """The parameters, and the log likelihood of all data."""
    logs = setting.log_likelihoods(w, data, 0)[1] + setting.log_earlier(w)
    return setting.parameters(w), floored(logs)


def observations_of(held: Held, state: State) -> list[Observation]:
    problem, data = held.given.problem, jax.tree.map(np.asarray, state.data)
    seen = [*problem.prior._observations] if isinstance(problem.prior, Posterior) else []
    for row, y in enumerate(data.ys[: data.count].astype(float)):
        design = jax.tree.map(to_device, jax.tree.map(operator.itemgetter(row), data.designs))
        noise = problem.noise.at(design)._suited_to(y[None], are_data=True)
        seen.append(Observation(problem.forward, design, noise, noise._as_read(y)))
    return seen


def _posterior(held: Held, state: State) -> Posterior:
    def run(w: Host) -> list[Host]:
        found = held.run(at_latents, to_device(w), state.data)
        return [np.asarray(part, float) for part in found]

    particles = jax.tree.map(lambda leaf: np.asarray(leaf, float), state.belief.particles)
    rng = np.random.default_rng([*np.asarray(state.key), int(state.data.count)])
    sample, size, proposal = (
        (particles, effective_size(particles.weights), None)
        if held.setting.support
        else sample_of(particles, lambda w: np.outer([0, 1], run(w)[1]), rng)
    )
    collapsed_size, stages = np.asarray(state.effort).tolist()
    update = Update(sample, size, proposal, collapsed_size, int(stages))
    base, seen = held.setting.problem.prior, observations_of(held, state)
    return posterior_of(base, seen, run(sample.w)[0], update)
