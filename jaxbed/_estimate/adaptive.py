"""Growing the nodes, the rule or the method until each interval meets the tolerance."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh
from scipy.special import softmax

from .._base.arrays import Host
from .._entropy.mixture import Mixture
from .._problem.noise import GaussianNoise
from .._problem.posterior import Posterior, observations
from .._problem.priors import Samples, isolate
from .._problem.problem import Problem
from .._runtime.model import Model
from .bounds import REPLICATES, Bounds, Tolerance
from .fixed import refine_rule, rounding_error, score_points
from .importance import Sampler
from .mixture_bounds import host_mixture, mixture_bounds, most_rounds
from .objective import finite_support
from .sampling import LinearFit, Probes, Stream, fit_linear, groups_of, leading_turn, unseen_event

MAX_NODES = 2**15
_FIRST_NODES, _PROBES = 512, 128
# A Samples prior of up to this many points is summed whole, and a larger one is sampled.
_MAX_SUMMED = 4096

_MORE_RUNS = "Raise max_evaluations, or loosen rtol or atol."
_SATURATED = (
    "A mixture over {nodes:,} nodes can show at most {most:.1f} nats, and near that its bounds "
    "part. A model that JAX can differentiate, with a continuous prior, lets importance sampling "
    "go further."
)


@dataclasses.dataclass
class Case:
    """One design with its noise, and what is known of its EIG so far."""

    design: Any
    noise: GaussianNoise
    bounds: Bounds = dataclasses.field(init=False)
    advice: str = _MORE_RUNS
    notes: tuple[str, ...] = ()
    fit: LinearFit | None = None
    outputs: Host | None = None
    probed: Host | None = None
    rounds: int = 2
    # Which method comes next: "mixture", "importance" or "done".
    stage: str = "mixture"


class Estimator:
    """Scores cases on common nodes. A `FieldModel` is solved once for all of them."""

    def __init__(
        self,
        problem: Problem,
        cases: list[Case],
        *,
        rng: np.random.Generator,
        tolerance: Tolerance,
        budget: int,
        target: Any,
        devices: Mesh | None,
    ) -> None:
        self.prior, self.target = isolate(problem.prior, target)
        self.model = Model(problem.forward, self.prior, cases[0].design, devices)
        self.cases, self.tolerance, self.budget = cases, tolerance, budget
        self.rng, self.seed = rng, int(rng.integers(2**63))
        self.probes: Probes | None = None
        self.turn: Host | None = None
        self.w, self.log_weights = np.zeros((0, self.prior.dim)), np.zeros(0)

    def run(self) -> None:
        support = finite_support(self.prior)
        particles = isinstance(self.prior, Posterior) and not isinstance(self.prior._base, Samples)
        if support and (particles or len(support[0]) <= _MAX_SUMMED):
            if len(support[0]) <= self._affordable(self.cases):
                score_points(self.model, self.cases, support, particles, self.tolerance, self.seed)
                return
            if particles:
                raise self._too_few(len(support[0]))
        if self._affordable(self.cases) < 2 * REPLICATES:
            raise self._too_few(2 * REPLICATES)
        self._pilot()
        self._grow_mixtures()
        waiting = [case for case in self.cases if case.stage == "importance"]
        for done, case in enumerate(waiting):
            self._sample_importance(
                case, (self.budget - self.model.evaluations) // (len(waiting) - done)
            )

    def _too_few(self, nodes: int) -> ValueError:
        needed = nodes * self.model.cost(len(self.cases))
        return ValueError(f"max_evaluations is {self.budget}; an interval here needs {needed}.")

    def _affordable(self, cases: list[Case]) -> int:
        return (self.budget - self.model.evaluations) // self.model.cost(len(cases))

    def _common_rng(self) -> np.random.Generator:
        """The same noise for every case, so that it cancels from their differences."""
        return np.random.default_rng([self.seed, len(self.w)])

    def _pilot(self) -> None:
        if observations(self.prior) or not self.prior._smooth:
            return
        dim, designs = self.prior.dim, [case.design for case in self.cases]
        count = 64 * math.ceil((2 * dim + 32) / 64)
        if count <= self._affordable(self.cases) // 4 and dim <= 4096:
            w = Stream(dim, self.rng, 1).take(count)
            for case, outputs in zip(self.cases, self.model.outputs(w, designs), strict=True):
                mixture = host_mixture(outputs, case.noise, np.full(count, 1 / count))
                case.fit = fit_linear(w, outputs, mixture, self.prior._flat)
            self.turn = leading_turn([case.fit for case in self.cases if case.fit])
        count = _PROBES if self._affordable(self.cases) >= 8 * _PROBES else _PROBES // 2
        if count <= self._affordable(self.cases) // 3:
            self.probes = Probes.draw(count, dim, self.rng)
            probed = self.model.outputs(self.probes.w, designs, strict=False)
            for case, outputs in zip(self.cases, probed, strict=True):
                case.probed = outputs

    def _grow_mixtures(self) -> None:
        stream, growing = Stream(self.prior.dim, self.rng), self.cases
        room = self._affordable(growing) // (4 if self.target else 1)
        count = min(_FIRST_NODES, 2 ** max(room.bit_length() - 1, 4))
        while count:
            w = stream.take(count) if self.turn is None else stream.take(count) @ self.turn
            outputs = self.model.outputs(w, [case.design for case in growing])
            self.w = np.concatenate([self.w, w])
            self.log_weights = np.concatenate([self.log_weights, self.model.log_weights(w)])
            for case, new in zip(growing, outputs, strict=True):
                case.outputs = new if case.outputs is None else np.concatenate([case.outputs, new])
                self._score(case)
            growing = [case for case in growing if case.stage == "mixture"]
            if all(case.bounds.meets(self.tolerance) for case in growing):
                return
            # Part of a doubling loses Sobol's balance, but is still better than none.
            count = min(len(self.w), MAX_NODES - len(self.w), self._affordable(growing))
            count = count // REPLICATES * REPLICATES if 2 * count >= len(self.w) else 0

    def _mixture(self, case: Case) -> Mixture:
        assert case.outputs is not None
        weights = softmax(self.log_weights[: len(case.outputs)])
        return host_mixture(case.outputs, case.noise, weights)

    def _score(self, case: Case) -> None:
        assert case.outputs is not None
        mixture, nodes = self._mixture(case), len(self.w)
        rounding = rounding_error(case.outputs, mixture, self.model.eps)
        linear = self._linear_bounds(case, mixture)
        if linear and linear.widened(rounding, rounding).meets(self.tolerance):
            case.bounds, case.stage = linear.widened(rounding, rounding), "done"
            return
        # A few nodes without probes say little of what they did not meet.
        unseen = unseen_event(nodes) if nodes < _FIRST_NODES else 0.0
        if self.probes is not None and case.probed is not None:
            unseen = self.probes.unseen_gain(case.probed, mixture)
        controls = [] if case.fit is None else [case.fit.control(self.w)]

        def score(rounds: int) -> Bounds:
            bounds = mixture_bounds(
                mixture, groups_of(nodes), rounds, self._common_rng(), controls, self.model.devices
            )
            return bounds.widened(rounding, rounding + unseen)

        if self.target is not None:
            # The gain about all of x bounds that about a part, in case nothing better is in reach.
            whole = score(2)
            case.bounds = dataclasses.replace(whole, low=0 * whole.low, value=whole.upper / 2)
            case.stage = "done" if case.bounds.meets(self.tolerance) else "importance"
            return
        last = 2 * self._affordable(self.cases) < nodes or nodes >= MAX_NODES
        rounds = min(max(case.rounds // 2, 2), most_rounds(nodes))
        case.bounds, case.rounds = refine_rule(score, rounds, nodes, self.tolerance, last)
        if not case.bounds.meets(self.tolerance):
            self._choose_next(case, rounding)

    def _choose_next(self, case: Case, rounding: float) -> None:
        assert case.outputs is not None
        bounds, nodes = case.bounds, len(self.w)
        goal, headroom = self.tolerance.at(bounds.eig), math.log(nodes) - bounds.low.mean()
        if rounding > goal:
            case.stage = "done"
            case.advice = (
                "The precision of the outputs cannot resolve the noise well enough. Subtract their "
                'offset, or turn on float64 with jax.config.update("jax_enable_x64", True).'
            )
            return
        # The gap closes as 1 / nodes, once the mixture is clear of its ceiling.
        hopeless = nodes >= 4096 and nodes * bounds.gap / (2 * goal) > 2 * MAX_NODES
        if headroom < 0.5 or hopeless or nodes >= MAX_NODES:
            if self.model.derivative_mode(case.design, case.outputs.shape[1]):
                case.stage = "importance"
            elif headroom < 3:
                case.advice = _SATURATED.format(nodes=nodes, most=math.log(nodes))
                case.stage = "done" if nodes >= 4096 and headroom < 0.5 else "mixture"
            elif nodes >= MAX_NODES:
                case.advice = f"The mixture stops at {MAX_NODES:,} nodes. Loosen rtol or atol."

    def _linear_bounds(self, case: Case, mixture: Mixture) -> Bounds | None:
        """The closed form of the fit, give or take what the model's distance from it allows.

        Entropy is concave along optimal transport and the evidence has a Fisher information of at
        most d, so outputs δ apart in mean square change it by at most δ √d.
        """
        fit = case.fit
        if fit is None or case.outputs is None or mixture.roots is not None:
            return None
        if self.probes is None or case.probed is None or not np.all(np.abs(case.probed) < 1e100):
            return None
        distance = max(
            fit.misfit(self.w, case.outputs, mixture),
            fit.misfit(self.probes.w, case.probed, mixture),
        )
        gaussian = fit._replace(whitened=np.where(fit.flat[:, None], 0, fit.whitened))
        value = total = gaussian.eig()
        error = 1.5 * distance * math.sqrt(case.outputs.shape[1]) + 1e-12 * total
        if self.target is not None:
            value, error = total - gaussian.eig(self.target), 2 * error
        # Claim no more than six digits unless asked to.
        error = max(error, min(1e-6 * value, self.tolerance.at(value) / 2))
        values = np.full(REPLICATES, value)
        return Bounds(
            "linear", values, values, value, mixture.noise_entropy + total - value, error, error
        )

    def _sample_importance(self, case: Case, runs: int) -> None:
        assert case.outputs is not None
        mixture = self._mixture(case)
        sampler = Sampler(
            self.model,
            case.design,
            case.noise,
            self.target,
            self.w[: len(case.outputs)],
            case.outputs,
            mixture,
            case.fit,
            self.turn,
            self.model.evaluations + runs,
        )
        bounds = sampler.bounds(
            self.tolerance, case.bounds.half_width, np.random.default_rng(self.seed)
        )
        if bounds is None:
            return
        rounding = rounding_error(case.outputs, mixture, self.model.eps)
        bounds = bounds.widened(rounding, rounding)
        if bounds.half_width < case.bounds.half_width:
            case.bounds = bounds
        if bounds.gap > bounds.half_width and sampler.passes:
            case.advice = (
                "The posteriors are curved or have many modes, so importance sampling closes "
                f"slowly. {_MORE_RUNS}"
            )
