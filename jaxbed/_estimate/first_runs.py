"""The runs that come before any bound: a pilot fit, probes of the tails, and the first nodes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Host, power_of_two_below
from .._bounds.experiment import FIRST_NODES, CommonNodes, Experiment
from .._bounds.pilot import LinearFit, fit_linear, leading_rotation, pilot_size
from .._bounds.probes import PROBES, Probes
from .._bounds.split import Split
from .._entropy.mixture import in_its_coordinates, stand_in
from .._nodes.stream import REPLICATES, Stream
from .._problem.likelihoods import AbstractLikelihood
from .._runtime.forecasts import check_varies
from .._runtime.likelihoods import prepared
from .._runtime.model import Model

# A pilot fit in more dimensions than this would cost more than it saves.
_MOST_FITTED_DIM = 4096
# Forecasts that are not read still steer the nodes, as if read to this share of their spread.
_STEERING = 0.1


class Case(NamedTuple):
    """A design with the likelihood of its data."""

    design: Any
    likelihood: AbstractLikelihood


def check_budget(model: Model, nodes: int, cases: Sequence[Case], budget: int) -> None:
    if (needed := nodes * model.cost(len(cases))) > budget:
        raise ValueError(f"max_evaluations is {budget}; an interval here needs {needed}.")


def split_of(model: Model, case: Case, outputs: Host, reads_forecasts: bool = False) -> Split:
    assert model.forecast is not None
    count = len(model.forecast_names)
    if outputs.shape[1] == count:
        raise ValueError("The model returned no outputs. Give a design with a measurement in it.")
    resolution = _STEERING * np.where((std := outputs[:, -count:].std(axis=0)) > 0, std, 1)
    if reads_forecasts:
        resolution = np.broadcast_to(np.ravel(np.asarray(model.forecast.resolution, float)), count)
    return Split.of(prepared(case.likelihood, outputs[:, :-count]), outputs, resolution)


class _Readers(NamedTuple):
    """The likelihoods of one case: one, or with forecasts those of `Split`, in its order."""

    likelihoods: list[AbstractLikelihood]
    split: Split | None

    @staticmethod
    def of(model: Model, case: Case, outputs: Host, reads_forecasts: bool) -> "_Readers":
        if model.forecast is None:
            return _Readers([prepared(case.likelihood, outputs)], None)
        split = split_of(model, case, outputs, reads_forecasts)
        return _Readers([split.both, split.measurements_alone, split.forecasts_alone], split)


def first_runs(
    model: Model,
    cases: Sequence[Case],
    target: list[int] | None,
    budget: int,
    rng: np.random.Generator,
    *,
    reads_forecasts: bool = True,
) -> tuple[list[Experiment], int]:
    """An experiment for each case, and the count of first nodes."""
    prior, designs = model.prior, [case.design for case in cases]

    def affordable() -> int:
        return (budget - model.evaluations) // model.cost(len(cases))

    seed, count = int(rng.integers(2**63)), pilot_size(prior.dim)
    readers: list[_Readers] = []
    fits: list[list[Any]] = [[None] * 3] * len(cases)
    rotation = None
    is_fittable = prior._smooth and not model.is_weighted and prior.dim <= _MOST_FITTED_DIM
    # The pilot and the probes only help the nodes, so most of a small budget is kept for those.
    if is_fittable and count <= affordable() // 4:
        w = Stream(prior.dim, rng, 1).take(count)
        for k, pilot in enumerate(model.outputs(w, designs)):
            with model.naming(w):
                readers.append(_Readers.of(model, cases[k], pilot, reads_forecasts))
            fits[k] = [_fit(w, pilot, one, model) for one in readers[k].likelihoods]
        # An unknown noise level sways the gain most, and must keep a Sobol coordinate of its own.
        if not any(own.likelihoods[0]._has_scale for own in readers):
            rotation = leading_rotation([fit for own in fits for fit in own[::2]])
    count = PROBES if affordable() >= 8 * PROBES else PROBES // 2
    probes: Probes | None = None
    probed: list[Any] = [None] * len(cases)
    if not model.is_weighted and count <= affordable() // 3:
        probes = Probes.draw(count, prior.dim, rng)
        probed = model.outputs(probes.w, designs, chosen=True)
    nodes = CommonNodes(model, designs, rng, rotation)
    # About a target the nodes give no lower bound, so importance sampling gets the larger part.
    room = affordable() if target is None else affordable() // 4
    first_nodes = min(FIRST_NODES, max(power_of_two_below(room), 2 * REPLICATES))
    experiments = []
    for k, case in enumerate(cases):
        outputs = nodes.outputs(k, first_nodes)
        is_probed = np.shape(probed[k])[1:] == outputs.shape[1:]
        if model.forecast is not None:
            seen = np.vstack([outputs, probed[k]]) if is_probed else outputs
            check_varies(model.forecast, seen[:, -len(model.forecast_names) :], model.eps)
        with model.naming(nodes.w):
            likelihoods, split = (
                readers[k] if readers else _Readers.of(model, case, outputs, reads_forecasts)
            )
        first, *parts = (
            Experiment(nodes, k, likelihood, target, seed, fit, probes, probed[k])
            for likelihood, fit in zip(likelihoods, fits[k], strict=False)
        )
        if split is not None:
            first = dataclasses.replace(
                first, split=split, measurements=parts[0], forecasts=parts[1]
            )
            first = first if reads_forecasts else dataclasses.replace(parts[0], split=split)
        experiments.append(first)
    return experiments, first_nodes


def for_a_like_model(experiment: Experiment, model: Model, case: Case) -> Experiment:
    """With the same nodes, pilot fit and seed, so that a way's errors are much the same."""
    nodes, measurements = experiment.nodes.of(model), experiment.measurements
    outputs = nodes.outputs(experiment.index, experiment.nodes.count(experiment.index))
    likelihoods, split = _Readers.of(model, case, outputs[:FIRST_NODES], measurements is not None)

    def reading(one: Experiment, k: int, **parts: Any) -> Experiment:
        return dataclasses.replace(one, nodes=nodes, likelihood=likelihoods[k], **parts)

    if measurements is None or experiment.forecasts is None:
        return reading(experiment, int(split is not None), split=split)
    parts = {
        "measurements": reading(measurements, 1),
        "forecasts": reading(experiment.forecasts, 2),
    }
    return reading(experiment, 0, split=split, **parts)


def _fit(w: Any, outputs: Any, likelihood: AbstractLikelihood, model: Model) -> LinearFit:
    mixture = stand_in(outputs, likelihood, np.full(len(w), 1 / len(w)))
    return fit_linear(w, in_its_coordinates(outputs, likelihood), mixture, model.prior._flat)
