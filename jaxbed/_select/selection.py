"""The driver `select`."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, generator
from .._bounds.interval import as_tolerance
from .._estimate.defaults import ATOL, RTOL
from .._estimate.ensemble import (
    HEADROOM,
    MAX_COLUMNS,
    Ensemble,
    as_ensemble,
    gaussian_criterion,
    score_columns,
)
from .._estimate.table_uncertainty import (
    FEWEST_MEMBERS,
    is_resolved,
    nonlinear_spreads,
    table_uncertainty,
)
from .._estimate.uncertainty import as_goal
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Prior
from .._problem.problem import Problem
from .._results.accuracy import warn
from .._results.types import Selection
from .._runtime.progress import progress
from .._tables.frames import as_table
from .candidates import Names, gather
from .inputs import as_inputs
from .linearised import LinearisedRanking
from .rankings import LEADERS_FOR_OTHER_DATA, GaussianRanking, MixtureRanking, Whitened
from .subsets import (
    RUNNERS_UP,
    Subset,
    best_subsets,
    checked_count,
    exchanged,
    in_order,
    runners_up,
)
from .variance import GaussianVarianceRanking, MixtureVarianceRanking
from .worth import Linear, worth

_RESAMPLES = 25
# The members that the mixture needs in order to rank, and the most that it ranks with.
_FEWEST, _MOST = 100, 2048


def select(
    outputs: Any,
    noise: AbstractLikelihood | None,
    count: int | None,
    *,
    key: Array,
    columns: Any = None,
    existing: Any = None,
    exclude: Any = None,
    groups: Mapping[str, Any] | None = None,
    costs: Any = None,
    budget: float | None = None,
    coordinates: Any = None,
    min_spacing: float = 0.0,
    weights: Any = None,
    replicates: Any = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    target: Any = None,
    devices: Mesh | None = None,
    goal: str = "information",
    points: Any = None,
    prior: Prior | None = None,
) -> Selection:
    """The `count` columns of a table of runs, or rows of a linear model, that teach most.

    Args:
        outputs: Runs by candidate measurements: an array, a data frame, or what `read_table` gives.
            The runs are at independent draws from the prior, or at labelled `replicates`. Or a
            problem from `models.linear`, whose rows then stand for the columns.
        noise: Of a measurement, such as `GaussianNoise(std=0.1)`; with one std, or one for each
            column of the table. None for that of the problem.
        count: How many to choose. Under a `budget` the most, or None for any number.
        key: The same key gives the same picks.
        columns: The candidates; by default all that have no other role. This and the next two, and
            `target`, take names, patterns such as `"h*"`, or indices.
        existing: Columns that are measured already. The picks add to them.
        exclude: Columns that cannot be measured.
        groups: From a name to the columns that are chosen together, as a well's readings are.
        costs: Of each candidate: a dict by name, or an entry for each column.
        budget: The most that the picks may cost.
        coordinates: Where each candidate is, given as `costs` are.
        min_spacing: The least distance between two picks, and from an existing measurement.
        weights: One for each run; by default equal.
        replicates: For quasi-random runs, the label of each one's independent replicate.
        rtol: The relative tolerance of the picks' `estimate`.
        atol: Its absolute tolerance.
        target: Columns that are forecasts. They are not measured, and are what to learn about.
        devices: A mesh of devices that share the work.
        goal: `"information"`, or `"variance"` to minimise the mean of posterior over prior variance
            among the forecasts.
        points: The parameters of each run, given as `outputs` are. An emulator is then fitted to
            them, which lifts the ceiling of log n nats. A run with NaN counts as failed.
        prior: The one that the `points` were drawn from. By default it is fitted to them.

    Returns:
        The picks, what each adds, their rivals, and with a `target` its `uncertainty`.

    Examples:
        >>> slopes = np.random.default_rng(0).normal(size=(400, 1))
        >>> runs = slopes * [0.1, 1.0, 0.5]
        >>> jb.select(runs, jb.GaussianNoise(std=1.0), 1, key=key, rtol=0.3).selected
        (1,)
    """
    is_variance = as_goal(goal) == "variance"
    model = Linear.of(outputs, noise) if isinstance(outputs, Problem) else outputs
    is_linear, rng = isinstance(model, Linear), generator(key)
    table = model.table if is_linear else as_table(outputs).restoring(columns, existing, target)
    names, tolerance = Names(table, groups), as_tolerance(rtol, atol)
    roles = names.roles(columns=columns, existing=existing, exclude=exclude, target=target)
    forecasts, taken = roles.forecasts, roles.existing
    limits: Any = {"costs": costs, "budget": budget, "coordinates": coordinates}
    candidates = gather(names, roles.offered, taken, spacing=min_spacing, **limits)
    count = checked_count(count, candidates)
    if is_variance and not forecasts:
        raise ValueError("The variance is that of forecasts. Name their columns as the target.")
    if max(map(len, candidates.columns)) + len(taken) * (not is_linear) > MAX_COLUMNS:
        raise ValueError(f"At most {MAX_COLUMNS:,} columns can be measured. Use smaller groups.")
    if is_linear:
        if any(own is not None for own in (weights, replicates, points, prior)):
            raise ValueError("weights, replicates, points and prior are for runs. Leave them out.")
        return worth(model, names, roles, candidates, count, is_variance)
    inputs = as_inputs(points, prior, table, weights, replicates)
    if inputs is not None:
        table, replicates = inputs.without_failed(roles.used), None
    table = table.usable(roles.used, is_chosen=columns is not None)
    ensemble = as_ensemble(table, noise, weights, replicates, rng)  # type: ignore[arg-type]
    whitened, few = Whitened(ensemble, candidates, forecasts), ensemble.thinned(_MOST)
    gaussian = (GaussianVarianceRanking if is_variance else GaussianRanking)(
        whitened, ensemble.weights
    )
    chosen, leading = best_subsets(gaussian, count)
    seed, by_mixture = (
        int(rng.integers(2**63)),
        MixtureVarianceRanking if is_variance else MixtureRanking,
    )
    mixture = by_mixture(few, gaussian, forecasts, seed, devices)
    if is_variance:
        measured = candidates.columns_of(chosen)
        enough = few.size >= FEWEST_MEMBERS and is_resolved(
            few, nonlinear_spreads(few, measured, forecasts, seed, devices)
        )
    else:
        enough = not forecasts and few.size >= _FEWEST
        enough = enough and mixture.value(chosen) <= math.log(few.size) - HEADROOM
    ranking: Any = mixture if enough else gaussian
    if enough:
        chosen = _by_mixture(mixture, count, chosen, leading)
    chosen, gains = in_order(ranking, candidates, chosen)
    samples = _resampled(few if enough else ensemble, rng)
    again, flattery = zip(*_choose_again(ranking, count, chosen, samples), strict=True)
    optimism = max(float(np.mean(flattery)), 0.0)
    if is_variance:  # from a share of the variance to nats
        optimism = 0.5 * math.log1p(optimism / max(1 - ranking.value(chosen), 1e-6))
    measured, criterion = candidates.columns_of(chosen), "mixture" if enough else "gaussian"
    if not (enough or is_variance):
        # The ranking's Schur complements lose digits where the signal is 1e5 times the noise.
        stages = (candidates.columns_of(chosen[:k]) for k in range(len(chosen) + 1))
        totals = [gaussian_criterion(ensemble, own, forecasts) if own else 0.0 for own in stages]
        gains = np.maximum(np.diff(totals), 0).tolist()
    options: Any = {"gaussian": not enough or is_variance, "optimism": optimism}
    estimate, left = (
        score_columns(ensemble, measured, forecasts, tolerance, rng, devices, **options),
        None,
    )
    if forecasts and math.isfinite(estimate.upper):
        labels = tuple(str(table.names[k]) for k in forecasts)
        left = table_uncertainty(
            ensemble, measured, forecasts, labels, seed + 1, devices, math.exp(2 * optimism)
        )
    if inputs is not None and inputs.adds_to(estimate, left):
        rival = (
            None
            if enough
            else LinearisedRanking.of(inputs, ensemble, candidates, forecasts, type(gaussian), rng)
        )
        picks = [chosen] if rival is None else [chosen, exchanged(rival, candidates, count, chosen)]
        designs = [candidates.columns_of(own) for own in picks]
        winner, estimate, left = inputs.scored(
            designs, forecasts, ensemble.noise, (estimate, left), tolerance, rng, devices, optimism
        )
        if rival is not None and winner:
            ranking, criterion = rival, "laplace"
            chosen, gains = in_order(rival, candidates, picks[winner])
            again = tuple(
                exchanged(one, candidates, count, chosen)
                for one in rival.resampled(_RESAMPLES, rng)
            )
    notes = table.notes + (inputs.notes if inputs else ())
    estimate = dataclasses.replace(estimate, warnings=notes + estimate.warnings)
    warn(estimate.warnings)
    wanted = {"leaders": RUNNERS_UP} if isinstance(ranking, MixtureRanking) else {}
    pairs = zip(chosen, gains, strict=True)
    return Selection(
        selected=tuple(candidates.names[k] for k in chosen),
        columns=tuple(candidates.columns_of(chosen)[len(taken) :]),
        gains=tuple(gains),
        runners_up=tuple(runners_up(ranking, candidates, chosen, *own, **wanted) for own in pairs),
        survival=tuple(float(np.mean([k in other for other in again])) for k in chosen),
        baseline=ranking.value(()),
        cost=float(candidates.costs[list(chosen)].sum()),
        criterion=criterion + " variance" * is_variance,
        estimate=estimate,
        uncertainty=left,
    )


def _by_mixture(ranking: MixtureRanking, count: int, best: Subset, leading: list[Subset]) -> Subset:
    if isinstance(ranking, MixtureVarianceRanking) or not ranking.ensemble.is_gaussian:
        best = max([best, *leading[:LEADERS_FOR_OTHER_DATA]], key=ranking.value)
        return exchanged(ranking, ranking.candidates, count, best)
    for subset in leading:
        # The Gaussian criterion bounds the mixture, so no later subset can win.
        if ranking.gaussian.value(subset) < ranking.value(best):
            return best
        best = max(best, subset, key=ranking.value)
    return exchanged(ranking, ranking.candidates, count, best)


def _resampled(ensemble: Ensemble, rng: np.random.Generator) -> list[Host]:
    """Weights of the Bayesian bootstrap, which unlike plain resampling keeps the table's rank."""
    blocks = ensemble.groups if ensemble.is_grouped else np.arange(len(ensemble.weights))
    draws = ensemble.weights * rng.exponential(size=(_RESAMPLES, blocks.max() + 1))[:, blocks]
    return list(draws / draws.sum(axis=1, keepdims=True))


def _choose_again(
    ranking: GaussianRanking | MixtureRanking, count: int, chosen: Subset, samples: list[Host]
) -> Iterator[tuple[Subset, float]]:
    """For each resample its own choice, and how much more it thinks of that than it should."""
    candidates = ranking.candidates
    with progress("Resampling the members", len(samples)) as advance:
        for weights in samples:
            if isinstance(ranking, MixtureRanking):
                # To first order, new weights only reweight what each member's data gain.
                scores = {subset: weights @ gains for subset, gains in ranking.by_member.items()}
                rivals = [s for s in scores if len(s) == count or candidates.budget < math.inf]
                best = max(rivals, key=scores.__getitem__)
                other, lead = tuple(best), scores[best] - scores[frozenset(chosen)]
            else:
                resampled = type(ranking)(ranking.table, weights)
                other = exchanged(resampled, candidates, count, chosen)
                lead = resampled.value(other) - resampled.value(chosen)
            yield other, lead + ranking.value(chosen) - ranking.value(other)
            advance(1)
