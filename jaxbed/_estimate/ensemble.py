"""The EIG from a table of runs, whose members are draws from the prior."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.arrays import Host, as_weights, brief, effective_size, generator, half_log_det
from .._bounds.interval import Tolerance, as_tolerance
from .._bounds.mixture.way import MixtureWay
from .._bounds.questions import Gain
from .._bounds.sample import FixedSample, Sample
from .._entropy.mixture import Mixture, gaussian_mixture
from .._problem.likelihoods import AbstractLikelihood, BadOutputs, GaussianNoise
from .._problem.problem import check_noise
from .._results.accuracy import warn
from .._results.types import Estimate
from .._runtime.likelihoods import checked
from .._tables.frames import as_table
from .._tables.table import Table
from .defaults import ATOL, RTOL
from .dependence import copies, is_serial
from .forecast_floor import forecast_floor
from .schedule import refined

_GROUPS = 16
# The mixture is trusted while it stays this many nats under the log of the members.
HEADROOM = 2.0
MAX_COLUMNS = 4096
# Scoring takes time as the square of the members.
MOST_SCORED = 2**14


class Ensemble(NamedTuple):
    """Members of positive weight, dealt into independent groups."""

    values: Host
    weights: Host
    groups: Host
    noise: AbstractLikelihood
    eps: float
    # The rows of the table, and whether its user gave the groups.
    runs: int
    has_replicates: bool = False
    # Whether members within a group depend on each other, so that only whole groups are resampled.
    is_grouped: bool = False
    notes: tuple[str, ...] = ()

    @property
    def size(self) -> float:
        return effective_size(self.weights)

    def thinned(self, most: int) -> "Ensemble":
        """The first members of each group, which for Sobol replicates are again balanced."""
        if len(self.values) <= most:
            return self
        order = np.argsort(self.groups, kind="stable")
        place = np.arange(len(order)) - np.searchsorted(self.groups[order], self.groups[order])
        kept = order[np.argsort(place, kind="stable")[:most]]
        weights = self.weights[kept]
        return self._replace(
            values=self.values[kept], weights=weights / weights.sum(), groups=self.groups[kept]
        )

    def independent_in(self, columns: Any, rng: np.random.Generator) -> "Ensemble":
        """With copies merged and chains cut into stretches, as these columns show them."""
        ensemble, kinds = self, copies(self.values[:, columns], self.weights, self.has_replicates)
        if kinds is not None:
            first = np.sort(np.unique(kinds, return_index=True)[1])
            note = (
                f"The {len(kinds):,} runs repeat {len(first):,} distinct rows, as a sweep or a "
                "chain does. Copies are no independent runs, so the interval is that of the "
                "distinct rows."
            )
            ensemble = self._replace(
                values=self.values[first],
                weights=np.bincount(kinds, self.weights)[kinds[first]],
                groups=rng.permutation(len(first)) % _GROUPS,
                has_replicates=False,
                is_grouped=False,
                notes=(*self.notes, note),
            )
        if ensemble.is_grouped or not is_serial(ensemble.values[:, columns]):
            return ensemble
        note = (
            "Each row resembles the one before, as in a chain or a sweep, so the interval is from "
            f"{_GROUPS} stretches of rows. If the runs are independent and only ordered, shuffle "
            "them."
        )
        count = len(ensemble.values)
        return ensemble._replace(
            groups=np.arange(count) * _GROUPS // count,
            is_grouped=True,
            notes=(*ensemble.notes, note),
        )

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.noise, GaussianNoise)

    def mixture(self, columns: list[int]) -> Mixture:
        """For other data, a Gaussian one that has its shape."""
        if self.is_gaussian:
            return gaussian_mixture(
                self.values[:, columns], self.noise._of_outputs(columns), self.weights
            )
        return self.sample(columns).mixture

    def sample(self, columns: list[int]) -> Sample:
        outputs, likelihood = self.values[:, columns], self.noise._of_outputs(columns)
        with naming_members(outputs):
            likelihood = checked(likelihood, outputs, len(columns))
            return Sample.of(outputs, likelihood, self.weights, self.groups, self.eps)


@contextlib.contextmanager
def naming_members(outputs: Host) -> Iterator[None]:
    try:
        yield
    except BadOutputs as error:
        raise error.at(f"the run whose measured columns are {brief(outputs[error.row])}") from None


def as_ensemble(
    table: Table, noise: Any, weights: Any, replicates: Any, rng: np.random.Generator
) -> Ensemble:
    check_noise(noise)
    noise, count = noise.at(None), len(table.values)
    noise._check_size(len(table.names))
    weights = np.asarray(as_weights(weights, count), float)
    replicates = table.replicates if replicates is None else np.asarray(replicates)
    if replicates is not None and replicates.shape != (count,):
        raise ValueError(f"replicates must give a label for each of the {count} members.")
    kept = slice(None) if weights.all() else weights > 0
    values, weights = table.values[kept], weights[kept]
    if replicates is None:
        groups = rng.permutation(len(values)) % _GROUPS
    else:
        groups = np.unique(replicates[kept], return_inverse=True)[1] % _GROUPS
        if groups.max() < 3:
            raise ValueError("An interval needs at least four replicates. Give more, or none.")
    has_replicates, weights = replicates is not None, weights / weights.sum()
    ensemble = Ensemble(
        values, weights, groups, noise, table._eps, len(values), has_replicates, has_replicates
    )
    return ensemble.independent_in(slice(None), rng)


def eig_from_outputs(
    outputs: Any,
    noise: AbstractLikelihood,
    *,
    key: Array,
    weights: Any = None,
    replicates: Any = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    target: Any = None,
    devices: Mesh | None = None,
) -> Estimate:
    """The EIG of measuring every column of a table of runs.

    Too few members for the mixture give the Gaussian criterion, with the wide interval that the
    members support.

    Args:
        outputs: An array, a data frame or a read table. Rows are runs at independent draws from the
            prior, or at quasi-random nodes whose `replicates` are labelled.
        noise: Of the measurements, with one std or one for each column.
        key: The same key gives the same answer.
        weights: One for each run; by default equal.
        replicates: The label of each run's independent replicate.
        rtol: Works until the interval's half-width is below `max(atol, rtol * eig)`.
        atol: See `rtol`. Set it where the gain may be zero.
        target: Columns that are forecasts. They are not measured, and are what the gain is about.
        devices: A mesh of devices that share the work.

    Returns:
        The estimate, with an interval that covers the sampling of the runs.

    Examples:
        >>> runs = np.random.default_rng(0).normal(size=(400, 1)) * [0.1, 1.0, 0.5]
        >>> found = jb.eig_from_outputs(runs, jb.GaussianNoise(std=1), key=key, rtol=0.3)
        >>> print(f"{found.eig:.1f}")
        0.4
    """
    table, rng = as_table(outputs).restoring(target), generator(key)
    table = table.usable(range(len(table.names)), is_chosen=False)
    ensemble = as_ensemble(table, noise, weights, replicates, rng)
    forecasts = [] if target is None else table.find(target, "target")
    columns = [k for k in range(len(table.names)) if k not in forecasts]
    estimate = score_columns(ensemble, columns, forecasts, as_tolerance(rtol, atol), rng, devices)
    estimate = dataclasses.replace(estimate, warnings=table.notes + estimate.warnings)
    warn(estimate.warnings)
    return estimate


def deviations(values: Host, weights: Host) -> Host:
    """A with AᵀA the unbiased covariance, n - 1 for equal weights."""
    centred = values - values[0]
    centred -= weights @ centred
    centred *= np.sqrt(weights / max(1 - weights @ weights, 1e-12))[:, None]
    return centred


def spanning(forecasts: Host) -> Host:
    """Orthonormal columns that span these, whatever their units."""
    forecasts = forecasts[:, (norms := np.linalg.norm(forecasts, axis=0)) > 0] / norms[norms > 0]
    basis, sizes, _ = np.linalg.svd(forecasts, full_matrices=False)
    return basis[:, sizes > 1e-8 * sizes.max(initial=0)]


def forecast_basis(values: Host, weights: Host) -> tuple[Host, float]:
    """Orthonormal columns that span the forecasts, and what unbiases a residual's variance."""
    if not (basis := spanning(deviations(values, weights))).size:
        raise ValueError("The target is the same in every member, so there is nothing to learn.")
    freedom = effective_size(weights) - 1
    return basis, freedom / max(freedom - basis.shape[1], 1)


def gaussian_criterion(ensemble: Ensemble, columns: list[int], forecasts: list[int]) -> float:
    mixture = ensemble.mixture(columns)
    spread = deviations(mixture.means, ensemble.weights)
    noise = mixture._replace(means=0 * mixture.means).covariance

    def gain(spread: Host) -> float:
        scaled = np.linalg.solve(np.linalg.cholesky(noise), spread.T)
        return float(half_log_det(scaled))

    if not forecasts:
        return (
            gain(spread) + 0.5 * np.linalg.slogdet(noise)[1] - ensemble.weights @ mixture.log_dets
        )
    basis, factor = forecast_basis(ensemble.values[:, forecasts], ensemble.weights)
    if 2 * basis.shape[1] > ensemble.size:
        raise ValueError(
            f"{basis.shape[1]} independent forecasts are too many for {ensemble.size:.0f} members. "
            "Name fewer in the target, or run more members."
        )
    return max(
        gain(spread) - gain(math.sqrt(factor) * (spread - basis @ (basis.T @ spread))),
        0,
    )


def score_columns(
    ensemble: Ensemble,
    columns: list[int],
    forecasts: list[int],
    tolerance: Tolerance,
    rng: np.random.Generator,
    devices: Mesh | None,
    *,
    gaussian: bool = False,
    optimism: float = 0.0,
) -> Estimate:
    """`optimism` is how much choosing the columns on these members may have flattered them."""
    if not 0 < len(columns) <= MAX_COLUMNS:
        raise ValueError(
            f"Between 1 and {MAX_COLUMNS:,} columns can be measured; got {len(columns):,}."
        )
    runs, seed = ensemble.runs, int(rng.integers(2**63))
    # Columns that depend on few inputs of a sweep repeat where the whole rows do not.
    if len(columns) + len(forecasts) < ensemble.values.shape[1]:
        ensemble = ensemble.independent_in(columns + forecasts, rng)
    criterion = float(gaussian_criterion(ensemble, columns, forecasts))
    ensemble = ensemble.thinned(MOST_SCORED)
    sample, size = ensemble.sample(columns), ensemble.size
    naming = functools.partial(naming_members, ensemble.values[:, columns])
    source = FixedSample(sample, seed, devices, naming)
    # For other data the criterion is no estimate of the gain. For forecasts there is no better one.
    gaussian = gaussian and ensemble.is_gaussian
    if size < 8:
        source = dataclasses.replace(source, whole=sample._replace(is_exact=True))
        bounds = refined(MixtureWay.on_all(Gain(), source), Tolerance(1e-3, 1e-7))
        value, method = (
            (criterion, "gaussian") if gaussian or forecasts else (bounds.eig, "mixture")
        )
        message = (
            f"{size:.3g} effective members support no interval. Run more; hundreds are better."
        )
        entropy = value + float(bounds.offset)
        notes = (*ensemble.notes, message)
        return Estimate(value, entropy, math.inf, 0.0, math.inf, False, method, runs, notes)
    bounds = refined(MixtureWay.on_all(Gain(), source), tolerance)
    advice = "Run more members, best at the quasi-random nodes that `jaxbed nodes` writes."
    if forecasts:
        low = forecast_floor(sample, ensemble.values[:, forecasts], rng)
        offset = bounds.eig + bounds.offset - criterion
        bounds = dataclasses.replace(bounds, low=low, offset=offset)
        advice = (
            "The value is the Gaussian criterion, which assumes forecasts and measurements to be "
            "jointly Gaussian. The interval does not, and so reaches up to the gain about the "
            "whole model."
        )
    elif (is_full := bounds.low.mean() > math.log(size) - HEADROOM / 2) and not sample.is_gaussian:
        advice = f"{size:.0f} members can show at most {math.log(size):.1f} nats. Run more."
    elif gaussian or is_full:
        gaussian = True
        advice = (
            f"With {size:.0f} members the mixture can show at most {math.log(size):.1f} nats, so "
            "the value is the Gaussian criterion, which overstates the gain from outputs that are "
            "not Gaussian. More members would narrow the interval."
        )
    bounds = bounds.widened(optimism, 0)
    if gaussian or forecasts:
        bounds = dataclasses.replace(bounds, method="gaussian", value=criterion)
        bounds = bounds.widened(max(bounds.lower - criterion, 0), max(criterion - bounds.upper, 0))
    estimate = bounds.estimate(tolerance, runs, advice)
    return dataclasses.replace(estimate, warnings=ensemble.notes + estimate.warnings)
