"""The driver `rehearse`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import Host, as_count, fresh_key, generator, to_device
from .._base.blocks import has_large_blocks
from .._bounds.allowances import unseen_event
from .._bounds.interval import Bounds, Tolerance, as_tolerance, control_slopes
from .._estimate.defaults import ATOL
from .._problem.priors.posterior import turn_between
from .._results.accuracy import warn
from .._results.types import Rehearsal
from .._runtime.kernel import placed
from .._runtime.progress import progress
from .._runtime.sources import check_devices
from .adaptive import Adaptive, with_room
from .compiled import Held
from .setting import DRAWN, Setting
from .simulation import Simulated, advanced, begun, best_for_all
from .step import State

# Studies that each device holds at once: on a CPU, and on an accelerator.
_BATCH, _LARGE_BATCH = 32, 1024
# Gains are skewed, so fewer studies would not tell their spread.
_FEWEST, MAX_STUDIES = 256, 16_384
# The fixed and the random design are for comparison. They get this much more tolerance, and this
# much fewer studies.
_ROUGHER = 4
# Each control variate needs so many studies to be worth its own error.
_FOR_EACH_CONTROL = 16
_MOST_ROUNDS = 100_000

# The points of so many studies in a round, which is counted from zero; None to let them choose.
Policy = Callable[[int, int], Host | None]


def rehearse(
    adaptive: Adaptive,
    rounds: int,
    *,
    key: Array,
    rtol: float = 0.02,
    devices: Mesh | None = None,
    max_studies: int = MAX_STUDIES,
) -> Rehearsal:
    """What the next `rounds` of an adaptive study are expected to gain, by simulating them.

    The interval has no ceiling, and holds however wrong the particles are: they only widen it. A
    fixed and a random design are simulated too, to four times `rtol`.

    Args:
        adaptive: The study. If it has seen data, the gain is that beyond them.
        rounds: How many measurements to make.
        key: The same key gives the same answer.
        rtol: The half-width that is wanted, as a share of the whole gain.
        devices: A mesh of devices that share the studies.
        max_studies: The most that are simulated. At least 256 are, unless this is less.

    Returns:
        The `estimate` of the whole gain, and the gain so far `by_round`.

    Examples:
        >>> coin = jb.Problem(lambda x, d: x, jb.Samples([0.1, 0.9]), jb.Bernoulli())
        >>> study = jb.Adaptive(coin, jb.Choice([0.0]), key=key)
        >>> print(jb.rehearse(study, 3, key=key, rtol=0.05).by_round.round(1))
        [0.4 0.5 0.6]
    """
    if not isinstance(adaptive, Adaptive):
        raise ValueError(f"rehearse takes an Adaptive(problem, space); got {adaptive!r:.60}.")
    if (rounds := as_count(rounds, "rounds")) > _MOST_ROUNDS:
        raise ValueError(f"rounds is {rounds:,}, and the limit is {_MOST_ROUNDS:,}. Lower it.")
    check_devices(devices)
    rng, tolerance = generator(key), as_tolerance(rtol, ATOL)
    most, held = as_count(max_studies, "max_studies", _BATCH), adaptive._held
    state = with_room(adaptive._alone("rehearse"), rounds)
    stage = _Stage(held, state, rounds, devices, *_split(held.setting), rng)
    found = _rehearsed(stage, "adaptive", lambda turn, count: None, tolerance, _FEWEST, most)
    pool, fixed = np.asarray(held.setting.pool)[:DRAWN], stage.fixed_points()
    policies: dict[str, Policy] = {
        "fixed": lambda turn, count: np.tile(fixed[turn], (count, 1)),
        "random": lambda turn, count: rng.choice(pool, count),
    }
    rough = Tolerance(_ROUGHER * rtol, ATOL), _FEWEST // _ROUGHER, max(most // _ROUGHER, _BATCH)
    others: Any = {name: _rehearsed(stage, name, own, *rough) for name, own in policies.items()}
    warn(found.estimate.warnings)
    return dataclasses.replace(found, **others)


def _split(setting: Setting) -> tuple[int, Array]:
    """The count of the latents that a target of indices takes, and axes that begin with those."""
    prior = setting.problem.prior
    if setting.support or not setting.indices:
        return 0, to_device(np.zeros((0, 0)))
    isolated, latents = prior._isolate(setting.indices)
    order = np.append(latents, np.setdiff1d(np.arange(prior.dim), latents)).astype(int)
    return len(latents), to_device(np.asarray(turn_between(prior, isolated), float)[order].T)


class _Outcomes(NamedTuple):
    # The lower and the upper bound on the gain so far, and log p(y).
    bounds: Float[np.ndarray, "studies rounds 3"]
    # Functions of the truth whose mean is zero.
    controls: Float[np.ndarray, "studies controls"]
    runs: Float[np.ndarray, " studies"]
    refusals: Float[np.ndarray, " studies"]


@dataclasses.dataclass(frozen=True)
class _Stage:
    held: Held
    state: State
    rounds: int
    devices: Mesh | None
    target_latents: int
    axes: Array
    rng: np.random.Generator

    @property
    def batch(self) -> int:
        return (_LARGE_BATCH if has_large_blocks() else _BATCH) * (self.devices or np.ones(1)).size

    def _run(self, function: Callable[..., Simulated], *arguments: Any) -> Simulated:
        arguments = placed((self.axes, *arguments), self.devices)
        return self.held.run(function, *arguments, static=(self.devices, self.target_latents))

    def _begun(self) -> Simulated:
        keys = self.rng.integers(2**32, size=(self.batch, 2), dtype=np.uint32)
        return self._run(begun, self.state, keys)

    def _advanced(self, studies: Simulated, points: Host | None) -> Simulated:
        pool = np.asarray(self.held.setting.pool)
        given = np.resize(pool[0] if points is None else points, (self.batch, pool.shape[1]))
        return self._run(advanced, studies, given, np.bool_(points is None))

    def simulated(self, policy: Policy) -> _Outcomes:
        studies, setting, found = self._begun(), self.held.setting, []
        before, w = (np.asarray(part, float) for part in (studies.bounds, studies.truth.w))
        for turn in range(self.rounds):
            studies = self._advanced(studies, policy(turn, self.batch))
            found.append(np.asarray(studies.bounds, float))
        is_prior = not (setting.support or setting.earlier or self.state.data.count)
        if is_prior and (setting.forecast is None or setting.indices):
            before = np.zeros_like(before)  # exactly, with no data and no reading
        controls = np.hstack([w, w**2 - 1]) if is_prior else w[:, :0]
        refusals = np.asarray(studies.state.refusals) - int(self.state.refusals)
        bounds = np.stack(found, axis=1) - before[:, None, [1, 0, 2]]
        return _Outcomes(bounds, controls, np.asarray(studies.runs, float), refusals)

    def fixed_points(self) -> Float[np.ndarray, "rounds size"]:
        """Each adds most to those before it, in studies that are then thrown away."""
        studies, chosen, points = self._begun(), self.state.chosen, []
        for _ in range(self.rounds):
            arguments = placed((studies.state, chosen), self.devices)
            chosen = self.held.run(best_for_all, *arguments, fresh_key(self.rng))
            points.append(np.asarray(chosen.places)[0])
            studies = self._advanced(studies, points[-1])
        return np.array(points)


def _bounds_by_round(outcomes: _Outcomes) -> list[Bounds]:
    """Each study is a replicate."""
    (count, rounds, _), controls = outcomes.bounds.shape, outcomes.controls
    low, high, log_evidence = outcomes.bounds.transpose(2, 0, 1)
    if _FOR_EACH_CONTROL * controls.shape[1] > _FEWEST:
        controls = controls[:, controls.shape[1] // 2 :].sum(axis=1, keepdims=True)
    if 0 < _FOR_EACH_CONTROL * controls.shape[1] <= count:
        # By the lower bound, which has no heavy tail where the particles failed.
        explained = controls @ control_slopes(low, controls, np.full(count, 1 / count))
        low, high = low - explained, high - explained
    # A study that refused a datum fell behind the rest, and has no bounds of its own.
    above = math.inf if outcomes.refusals.any() else unseen_event(count)
    values, entropies = (low + high).mean(axis=0) / 2, -log_evidence.mean(axis=0)
    return [
        Bounds("importance", low[:, k], high[:, k], values[k], entropies[k] - values[k], 0.0, above)
        for k in range(rounds)
    ]


def _rehearsed(
    stage: _Stage, name: str, policy: Policy, tolerance: Tolerance, fewest: int, most: int
) -> Rehearsal:
    batches, wanted = list[_Outcomes](), min(fewest, most)
    while True:
        with progress(f"Rehearsing {name} studies", wanted) as advance:
            advance(len(batches) * stage.batch)
            while len(batches) * stage.batch < wanted:
                batches.append(stage.simulated(policy))
                advance(stage.batch)
        outcomes = jax.tree.map(lambda *parts: np.concatenate(parts)[:most], *batches)
        count, by_round = len(outcomes.runs), _bounds_by_round(outcomes)
        needed = _studies_needed(whole := by_round[-1], count, tolerance)
        if whole.meets(tolerance) or count >= most or needed == math.inf:
            break
        wanted = int(min(max(needed, count + 1), 4 * count, most))
    estimate = whole.estimate(tolerance, int(outcomes.runs.sum()), _advice(needed, outcomes))
    gains, lower, upper = np.array([(own.eig, own.lower, own.upper) for own in by_round]).T
    return Rehearsal(estimate, gains, lower, upper, count)


def _studies_needed(bounds: Bounds, count: int, tolerance: Tolerance) -> float:
    """Infinite if the gap between the bounds, which no count closes, is too wide by itself."""
    if bounds.above == math.inf:
        return math.inf
    gap, sampling = bounds.gap - bounds.above, bounds.half_width - bounds.gap / 2
    room = bounds.goal(tolerance) - gap / 2
    counts = count * 1.1 ** np.arange(1, 300)
    widths = sampling * np.sqrt(count / counts) + np.array(list(map(unseen_event, counts))) / 2
    return float(np.append(counts[widths <= room], math.inf)[0])


def _advice(needed: float, outcomes: _Outcomes) -> str:
    if share := np.mean(outcomes.refusals > 0):
        return (
            f"In {share:.2g} of the studies the model gave NaN, or no particle could explain a "
            "datum. Make the model finite wherever the prior has mass, or raise particles."
        )
    if needed == math.inf:
        return (
            "More studies would not help, since the particles do not follow the posteriors closely "
            "enough. Raise particles, or the resolution of a forecast, or loosen rtol."
        )
    return f"About {needed:,.0f} studies would do: raise max_studies, or loosen rtol."
