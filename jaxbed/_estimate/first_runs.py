"""The runs that come before any bound: a pilot fit, probes of the tails, and the first nodes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Host, power_of_two_below
from .._bounds.experiment import Experiment
from .._bounds.importance.working import tamed
from .._bounds.nodes import FIRST_NODES, CommonNodes, SharingNodes
from .._bounds.pilot import LinearFit, Pilot, Rotation, fit_linear, leading_rotation, pilot_size
from .._bounds.probes import PROBES, Probes
from .._bounds.questions import AbstractQuestion
from .._entropy.mixture import gaussian_mixture, in_its_coordinates
from .._nodes.stream import REPLICATES, Stream
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise
from .._runtime.batches import SMALL_BATCH
from .._runtime.forecasts import check_varies
from .._runtime.likelihoods import prepared
from .._runtime.model import Model
from .._runtime.sources.base import MANY_LATENTS

# A regression in more dimensions than this would cost more than it saves; and Jacobians take 2 GB.
_MOST_FITTED_DIM, _MOST_SLOPES = 4096, 2**28
# Forecasts that are not read still steer the nodes, as if read to this share of their spread.
_STEERING = 0.1


class Case(NamedTuple):
    """A design with the likelihood of its data."""

    design: Any
    likelihood: AbstractLikelihood


def check_budget(model: Model, nodes: int, cases: Sequence[Case], budget: int) -> None:
    if (needed := nodes * model.cost(len(cases))) > budget:
        raise ValueError(f"max_evaluations is {budget}; an interval here needs {needed}.")


def in_two(model: Model, columns: Host) -> list[Host]:
    """The measurements, and the forecasts."""
    if not (size := columns.shape[1] - len(model.source.forecast_names)):
        raise ValueError("The model returned no outputs. Give a design with a measurement in it.")
    return np.split(columns, [size], axis=1)


def _fit(
    w: Host, outputs: Host, likelihood: AbstractLikelihood, model: Model, jacobian: Host | None
) -> LinearFit:
    mixture = gaussian_mixture(outputs, likelihood, np.full(len(w), 1 / len(w)))
    outputs = in_its_coordinates(outputs, likelihood)
    return fit_linear(w, outputs, mixture, model.prior._flat, jacobian)


def _pilot(
    model: Model, case: Case, w: Host, columns: Host, resolution: Host | None
) -> tuple[AbstractLikelihood, Pilot]:
    """With too few runs for a regression, its slopes are the Jacobian at the prior's centre."""
    outputs, forecasts = in_two(model, columns)
    with model.source.naming(w):
        likelihood = prepared(case.likelihood, outputs)
    if resolution is None:
        resolution = _STEERING * np.where((std := forecasts.std(axis=0)) > 0, std, 1)
    slopes: Any = None, None
    if len(w) <= model.prior.dim:
        jacobian = model.source.jacobian(0 * w[0], case.design, columns.shape[1])[1]
        slopes = np.split(tamed(jacobian), [outputs.shape[1]])
    measured, reader = _fit(w, outputs, likelihood, model, slopes[0]), GaussianNoise(std=1.0)
    if not forecasts.size:
        return likelihood, Pilot(measured, None)
    read = _fit(w, forecasts, reader._scaled(resolution), model, slopes[1])
    return likelihood, Pilot(measured, read)


def _pilots(
    model: Model,
    cases: Sequence[Case],
    resolution: Host | None,
    runs: int,
    rng: np.random.Generator,
) -> list[tuple[AbstractLikelihood, Pilot]]:
    """They only help the nodes, so they take a quarter of the `runs` at most, or are left out.

    A Jacobian may take two thirds, since it is all that a linear model needs.
    """
    source, dim, designs = model.source, model.prior.dim, [case.design for case in cases]

    def fitted(w: Host, outputs: list[Host]) -> list[tuple[AbstractLikelihood, Pilot]]:
        pairs = zip(cases, outputs, strict=True)
        return [_pilot(model, case, w, columns, resolution) for case, columns in pairs]

    if model.is_weighted or not model.prior._smooth:
        return []
    regression = pilot_size(dim) * model.cost(len(cases)) if dim <= _MOST_FITTED_DIM else math.inf
    is_gaussian = all(isinstance(case.likelihood, GaussianNoise) for case in cases)
    can_look = SMALL_BATCH * model.cost(len(cases)) <= runs // 6
    if dim > MANY_LATENTS and source.is_compiled and is_gaussian and can_look:
        outputs = source.outputs(w := Stream(dim, rng, 1).take(SMALL_BATCH), designs)
        sizes = [own.shape[1] for own in outputs]
        passes = sum(map(source.jacobian_runs, designs, sizes))
        if passes <= min(2 / 3 * runs, regression) and sum(sizes) * dim <= _MOST_SLOPES:
            return fitted(w, outputs)
    if regression > runs // 4:
        return []
    return fitted(w := Stream(dim, rng, 1).take(pilot_size(dim)), source.outputs(w, designs))


def _likelihood(nodes: CommonNodes, k: int, case: Case, count: int) -> AbstractLikelihood:
    """As it is at the first nodes that matter."""
    columns, logs = nodes.outputs(k, count), nodes.log_weights[:count]
    is_usual = np.isfinite(columns).all(axis=1) & (logs >= np.median(logs))
    if not is_usual.any():
        nodes.model.source.outputs(nodes.w[logs.argmax(), None], [case.design])
    with nodes.model.source.naming(nodes.w[:count][is_usual]):
        return prepared(case.likelihood, in_two(nodes.model, columns[is_usual])[0])


def first_runs(
    model: Model,
    cases: Sequence[Case],
    question: AbstractQuestion,
    budget: int,
    rng: np.random.Generator,
) -> tuple[list[Experiment], int]:
    """An experiment for each case, and the count of first nodes."""
    prior, designs = model.prior, [case.design for case in cases]

    def affordable() -> int:
        return (budget - model.evaluations) // model.cost(len(cases))

    seed = int(rng.integers(2**63))
    pilots = _pilots(model, cases, question.resolution, budget - model.evaluations, rng)

    def rotation(latents: Host) -> Rotation | None:
        # An unknown noise level sways the gain most, and must keep a Sobol coordinate of its own.
        if not pilots or any(likelihood._has_scale for likelihood, _ in pilots):
            return None
        return leading_rotation([fit for _, pilot in pilots for fit in pilot.fits], latents)

    count = PROBES if affordable() >= 8 * PROBES else PROBES // 2
    probes: Probes | None = None
    probed: list[Any] = [None] * len(cases)
    if not model.is_weighted and count <= affordable() // 3:
        probes = Probes.draw(count, prior.dim, rng)
        probed = model.source.outputs(probes.w, designs, chosen=True)
    turn = rotation(np.arange(prior.dim))
    if question.latents is None:
        nodes = CommonNodes(model, designs, rng, turn)
    else:
        rest = np.setdiff1d(np.arange(prior.dim), question.latents)
        nodes = SharingNodes(model, designs, rng, rotation(rest), question.latents)
    first_nodes = min(FIRST_NODES, max(power_of_two_below(affordable()), 2 * REPLICATES))
    experiments = []
    for k, case in enumerate(cases):
        columns = nodes.outputs(k, first_nodes)
        likelihood, pilot = (
            pilots[k] if pilots else (_likelihood(nodes, k, case, first_nodes), None)
        )
        if model.source.forecast is not None:
            is_probed = np.shape(probed[k])[1:] == columns.shape[1:]
            seen = np.vstack([columns, probed[k]]) if is_probed else columns
            check_varies(model.source.forecast, in_two(model, seen)[1], model.eps)
        parts = question.resolution, seed, pilot, turn, probes, probed[k]
        experiments.append(Experiment(nodes, k, likelihood, *parts))
    return experiments, first_nodes


def for_a_like_model(
    experiment: Experiment, model: Model, case: Case, resolution: Host | None
) -> Experiment:
    """With the same nodes, pilot fit and seed, so that a way's errors are much the same."""
    nodes = experiment.nodes.of(model)
    count = min(experiment.nodes.count(experiment.index), FIRST_NODES)
    likelihood = _likelihood(nodes, experiment.index, case, count)
    return dataclasses.replace(
        experiment, nodes=nodes, likelihood=likelihood, resolution=resolution
    )
