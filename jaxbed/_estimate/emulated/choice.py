"""Which problems go through an emulator, and the campaign of runs that they then start from."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ..._base.arrays import Host
from ..._emulator.emulator import FEWEST_RUNS, MOST_PARAMETERS, MOST_RUNS
from ..._nodes.stream import REPLICATES
from ..._problem.priors import Posterior, Prior
from ..._problem.priors.posterior import finite_support, observations
from ..._problem.problem import Problem
from ..._runtime.campaign import Campaign
from ..._runtime.model import Model
from ..._runtime.runs import Runs, needs_emulator, runs_of
from ..._runtime.simulator import Simulator
from ..._runtime.sources.base import AbstractSource
from ..dependence import is_serial
from .draws import check_draws
from .gain import gaussian_bound
from .question import Question
from .rounds import AbstractGoal, Answer, Concluded, in_rounds

# Under this gain, in nats, 1% of it is less than an emulator must allow for what its runs have not
# met. The mixture with its probes then converges first, in about so many runs.
_LOW_GAIN, MIXTURE_RUNS = 2.0, 1024
# With fewer runs than this it could not afford its probes, and would be no narrower.
_FEWEST_DIRECT = 256
# A compiled model is costly if ten thousand runs take about a minute.
_COSTLY_WORK = 3e6
# Outputs count as linear if a fit leaves less than this share of their spread.
_LINEAR = 1e-5


def has_no_other_way(problem: Problem) -> bool:
    forwards = [problem.forward, *(one.forward for one in observations(problem.prior))]
    return any(map(needs_emulator, forwards))


def is_costly(source: AbstractSource) -> bool:
    return source.work >= _COSTLY_WORK or not source.is_compiled


def is_worth_emulating(source: AbstractSource, prior: Prior, affordable: float) -> bool:
    """For a `Simulator` or a costly model, unless its prior has so few points that all are run."""
    is_opaque = any(isinstance(one.forward, Simulator) for one in observations(prior))
    if not (is_opaque or is_costly(source)):
        return False
    if (support := finite_support(prior)) and len(support[0]) <= min(affordable, MIXTURE_RUNS):
        return False
    return prior._size <= MOST_PARAMETERS and affordable >= 2 * FEWEST_RUNS


def _suits_other_ways(question: Question, campaign: Campaign, budget: int) -> bool:
    """Whether a first look shows a low gain, or a linear model, which has a closed form."""
    enough = FEWEST_RUNS * math.ceil((campaign.prior.dim + REPLICATES) / FEWEST_RUNS)
    most = campaign.affordable(question.calls(campaign.prior), budget)
    campaign.grow(enough if 4 * enough <= most else FEWEST_RUNS)
    with jax.enable_x64(True):
        blocks = question.blocks(campaign)[: len(question.cases)]
        equal = np.full(campaign.count, 1 / campaign.count)
        if (
            max(gaussian_bound(block.outputs, block.likelihood, equal) for block in blocks)
            < _LOW_GAIN
        ):
            return True
    if campaign.drawn is None or campaign.count <= campaign.prior.dim + 2:
        return False
    outputs = np.hstack([block.outputs for block in blocks])
    outputs, w = outputs - outputs.mean(axis=0), campaign.drawn - campaign.drawn.mean(axis=0)
    left = outputs - w @ np.linalg.lstsq(w, outputs)[0]
    is_additive = all(block.likelihood._is_additive for block in blocks)
    is_linear = np.all(left.std(axis=0) <= _LINEAR * outputs.std(axis=0))
    return bool(is_additive and is_linear and not observations(campaign.prior))


class Attempt(NamedTuple, Generic[Answer]):
    found: Concluded[Answer] | None
    runs: int
    # Whether the other ways should go on, with the runs that are left.
    goes_on: bool

    @property
    def to_beat(self) -> float:
        """As in a `Budget`."""
        return self.found.excess if self.found else math.inf


def by_emulator(
    question: Question,
    goal: AbstractGoal[Answer],
    budget: int,
    model: Model | None,
    campaign: Campaign | None,
    new_campaign: Callable[[], Campaign],
) -> Attempt[Answer]:
    """Where a `campaign` is under way, or the `model` is missing or worth emulating."""
    cost = model.cost(len(question.cases)) if model else math.inf
    if model and not campaign and not is_worth_emulating(model.source, model.prior, budget / cost):
        return Attempt(None, 0, True)
    campaign = campaign or new_campaign()

    def has_room() -> bool:
        return budget - campaign.evaluations >= _FEWEST_DIRECT * cost

    if has_room() and _suits_other_ways(question, campaign, budget):
        return Attempt(None, campaign.evaluations, True)
    found = in_rounds(question, campaign, goal, budget)
    goes_on = not found.is_final and has_room() and budget >= 3 * campaign.evaluations
    return Attempt(found, campaign.evaluations, goes_on)


def campaign_for(problem: Problem, rng: np.random.Generator, devices: Mesh | None) -> Campaign:
    """It takes nothing from `rng`, so that the other ways go on as they would without it."""
    prior, (rng,) = problem.prior, rng.spawn(1)
    if prior._size > MOST_PARAMETERS:
        raise ValueError(
            f"An emulator takes up to {MOST_PARAMETERS:,} parameters; got {prior._size:,}. Give "
            "the outputs alone to select or eig_from_outputs."
        )
    campaign = Campaign(prior, rng, devices)
    if (runs := runs_of(problem.forward)) is not None:
        if isinstance(prior, Posterior):
            raise ValueError(
                "Finished runs are draws from the prior, and cannot check an emulator where a "
                "posterior lies. Run the simulator at draws from Fitted(prior.points, "
                "prior.weights), and give that as the prior. Or ask what new columns add to the "
                "measured ones on average, with select(existing=)."
            )
        if not runs._is_checked:
            check_draws(runs.points, prior, rng, has_replicates=runs._replicates is not None)
        campaign.finish(runs, _folds(runs, prior, rng))
    elif any(runs_of(one.forward) for one in observations(prior)):
        raise ValueError(
            "This posterior rests on finished Runs. Go on from Fitted(prior.points, prior.weights)."
        )
    return campaign


def _folds(runs: Runs, prior: Prior, rng: np.random.Generator) -> Host:
    """Runs that depend on each other share a fold: a replicate's, a chain's, and copies."""
    points = runs.points[:MOST_RUNS]
    if runs._replicates is not None and len(np.unique(runs._replicates[:MOST_RUNS])) >= 4:
        return np.unique(runs._replicates[:MOST_RUNS], return_inverse=True)[1] % REPLICATES
    folds = np.arange(len(points)) * REPLICATES // len(points)
    folds = folds if is_serial(points) else rng.permutation(folds)
    _, first, kinds = np.unique(points, axis=0, return_index=True, return_inverse=True)
    # A prior of few values repeats them in the future too, so there a copy is a fair test.
    return folds[first][kinds.ravel()] if prior._smooth else folds
