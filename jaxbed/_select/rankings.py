"""How subsets of a table's columns are ranked: by the Gaussian criterion, or by the mixture."""

import abc
import collections
import functools
import math

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import xlogy

from .._base.arrays import Host
from .._bounds.mixture.gaussian import own_gains
from .._bounds.mixture.whole import node_gains
from .._estimate.ensemble import Ensemble, deviations, forecast_basis, naming_members, spanning
from .._problem.likelihoods import GaussianNoise
from .candidates import Candidates
from .subsets import Subset

# How many candidates the mixture scores at one step, in the order of their upper bounds.
_MOST_TRIED = 32
# For other data the Gaussian criterion is no bound, so this many of its leaders are always scored.
LEADERS_FOR_OTHER_DATA = 12
DATA = 4096


def _as_gaussian(ensemble: Ensemble, candidates: Candidates) -> tuple[GaussianNoise, Host]:
    """Other data are ranked in the coordinates in which their noise is about standard normal."""
    if isinstance(ensemble.noise, GaussianNoise):
        return ensemble.noise, ensemble.values
    measured = sorted(candidates.columns_of(range(len(candidates.names))))
    likelihood, outputs = ensemble.noise._of_outputs(measured), ensemble.values[:, measured]
    if likelihood._is_independent:
        with naming_members(outputs):
            likelihood._check(outputs)
    else:
        ensemble.sample(candidates.columns_of([0]))
    values = np.zeros_like(ensemble.values)
    values[:, measured] = np.nan_to_num(likelihood._embedded(outputs))
    return GaussianNoise(std=1.0), values


class AbstractSignal(abc.ABC):
    """Measurements in units of their noise. Their covariance is a weighted sum along `values`."""

    candidates: Candidates
    values: Float[np.ndarray, "columns terms"]
    correlation: Host | None
    forecasts: Float[np.ndarray, "terms forecasts"]
    # What each column gains beyond its variance.
    bonus: Host

    @functools.cached_property
    def buckets(self) -> list[tuple[Host, Host]]:
        """The candidates of each size, and their columns."""
        columns = self.candidates.columns
        sizes = np.array([len(own) for own in columns])
        places = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [(own, np.array([columns[k] for k in own])) for own in places]

    @abc.abstractmethod
    def centre(self, weights: Host) -> tuple[Host, float]:
        """The means of the columns, and what the sum of their squares is divided by."""

    @abc.abstractmethod
    def forecast_basis(self, weights: Host) -> tuple[Host, float]:
        """Orthonormal columns that span the forecasts, and what unbiases a residual's variance."""

    @abc.abstractmethod
    def links(self, weights: Host) -> Float[np.ndarray, "columns forecasts"]:
        """The covariances with the forecasts, which are in units of their prior stds."""


class Slopes(AbstractSignal):
    """Those of a linear model in standard normal latents. Its weights are all one."""

    def __init__(
        self, slopes: Host, correlation: Host | None, candidates: Candidates, forecasts: Host
    ) -> None:
        self.values, self.correlation, self.candidates = slopes, correlation, candidates
        self.forecasts, self.bonus = forecasts.T, np.zeros(len(slopes))

    def centre(self, weights: Host) -> tuple[Host, float]:
        return np.zeros(len(self.values)), 1.0

    def forecast_basis(self, weights: Host) -> tuple[Host, float]:
        return spanning(self.forecasts), 1.0

    def links(self, weights: Host) -> Host:
        return self.values @ self.forecasts


class Whitened(AbstractSignal):
    """The table, centred and in units of each column's mean noise."""

    def __init__(self, ensemble: Ensemble, candidates: Candidates, forecasts: list[int]) -> None:
        (noise, values), weights = _as_gaussian(ensemble, candidates), ensemble.weights
        self.candidates, self.forecasts = candidates, ensemble.values[:, forecasts]
        cov, local = noise._covariances(), np.maximum(noise._variances(values), 1e-300)
        variances = local[0]
        # Noise that varies with the signal has less entropy than its mean variance would.
        self.bonus = np.zeros(values.shape[1])
        if not noise._is_additive:
            variances = weights @ local
            if not forecasts:
                self.bonus = np.maximum(np.log(variances) - weights @ np.log(local), 0) / 2
        scale = np.sqrt(variances)
        self.values = np.subtract(values.T, values[0][:, None], order="C")
        self.values -= (self.values @ weights)[:, None]
        self.values /= scale[:, None]
        self.correlation = None if cov is None else cov / np.outer(scale, scale)
        if self.correlation is not None:
            np.fill_diagonal(self.correlation, 1)

    def centre(self, weights: Host) -> tuple[Host, float]:
        return self.values @ weights, max(1 - float(weights @ weights), 1e-12)

    def forecast_basis(self, weights: Host) -> tuple[Host, float]:
        return forecast_basis(self.forecasts, weights)

    def links(self, weights: Host) -> Host:
        forecasts = standardised(self.forecasts, weights) * weights[:, None]
        return self.values @ forecasts / (1 - weights @ weights)


def standardised(forecasts: Host, weights: Host) -> Host:
    """Those that vary."""
    stds = np.linalg.norm(deviations(forecasts, weights), axis=0)
    return (forecasts - weights @ forecasts)[:, stds > 0] / stds[stds > 0]


class _Covariance:
    """`noise + factor (signal - explainedᵀ explained)`, of which only a few rows are formed."""

    def __init__(
        self, table: AbstractSignal, weights: Host, factor: float, explained: Host
    ) -> None:
        self.table, self.weights, self.explained = table, weights, explained
        self.means, divisor = table.centre(weights)
        self.factor = factor / divisor
        self.rows: dict[int, Host] = {}
        self.blocks = [self._blocks(columns) for _, columns in table.buckets]

    def _blocks(self, columns: Host) -> Host:
        def signal(part: Host) -> Host:
            spread = self.table.values[part] - self.means[part, None]
            known = np.moveaxis(self.explained[:, part], 0, -1)
            return (spread * self.weights) @ spread.mT - known @ known.mT

        noise = np.tile(np.eye(columns.shape[1]), (len(columns), 1, 1))
        if self.table.correlation is not None:
            noise = self.table.correlation[columns[:, :, None], columns[:, None]]
        if not self.factor:
            return noise
        parts = np.array_split(columns, min(columns.size // 128 + 1, len(columns)))
        return noise + self.factor * np.concatenate([signal(part) for part in parts])

    def _rows(self, columns: list[int]) -> Host:
        if new := [column for column in columns if column not in self.rows]:
            values, correlation = self.table.values, self.table.correlation
            rows = np.zeros((len(new), len(values))) if correlation is None else correlation[new]
            rows[np.arange(len(new)), new] = 1
            if self.factor:
                spread = (values[new] - self.means[new, None]) * self.weights
                rows += self.factor * (
                    spread @ values.T - self.explained[:, new].T @ self.explained
                )
            self.rows.update(zip(new, rows, strict=True))
        return np.array([self.rows[k] for k in columns]).reshape(-1, len(self.means))

    def root(self, columns: list[int]) -> tuple[Host, Host]:
        rows = self._rows(columns)
        matrix = rows[:, columns]
        # Rounding may leave a matrix of huge signal just short of positive definite.
        return np.linalg.cholesky(matrix + np.diag(1e-12 * np.diag(matrix))), rows

    def half_log_det(self, columns: list[int]) -> float:
        return float(np.log(np.diag(self.root(columns)[0])).sum())

    @property
    def floor(self) -> float:
        """Only rounding takes an eigenvalue below this."""
        return 1.0 if self.table.correlation is None else 1e-12

    def seen(self, columns: list[int]) -> Host:
        """Each column's covariance with the whitened `columns`."""
        root, rows = self.root(columns)
        return (
            (solve_triangular(root, np.eye(len(root)), lower=True) @ rows).T if columns else rows.T
        )

    def half_log_dets_given(self, columns: list[int]) -> Host:
        """Of each candidate's Schur complement."""
        seen = self.seen(columns)
        result = np.empty(len(self.table.candidates.names))
        for (own, index), blocks in zip(self.table.buckets, self.blocks, strict=True):
            part = seen[index]
            if index.shape[1] == 1:
                spectrum = blocks[:, 0] - np.einsum("nij,nij->ni", part, part)
            else:
                spectrum = np.linalg.eigvalsh(blocks - part @ part.mT)
            result[own] = 0.5 * np.log(np.maximum(spectrum, self.floor)).sum(axis=1)
        return result


class GaussianRanking:
    """`½ log det` of the data's covariance, less that of what the target leaves of it."""

    def __init__(self, table: AbstractSignal, weights: Host) -> None:
        self.table, self.candidates = table, table.candidates
        nothing = np.zeros((0, len(table.values)))
        self.whole, self.left = _Covariance(table, weights, 1, nothing), None
        if table.forecasts.size:
            basis, factor = table.forecast_basis(weights)
            explained = (np.sqrt(weights)[:, None] * basis).T @ table.values.T
            self.left = _Covariance(table, weights, factor, explained)
        elif table.correlation is not None:
            self.left = _Covariance(table, weights, 0, nothing)
        self.bonus = np.zeros(len(self.candidates.names))
        for own, index in table.buckets:
            self.bonus[own] = table.bonus[index].sum(axis=1)

    def value(self, chosen: Subset) -> float:
        columns = self.candidates.columns_of(chosen)
        value = self.whole.half_log_det(columns) + float(self.table.bonus[columns].sum())
        return value - (self.left.half_log_det(columns) if self.left else 0)

    def gains(self, chosen: Subset, allowed: Host, prices: Host | None = None) -> Host:
        columns = self.candidates.columns_of(chosen)
        gains = self.whole.half_log_dets_given(columns) + self.bonus
        if self.left:
            gains -= self.left.half_log_dets_given(columns)
        return np.where(allowed, gains, -np.inf)


class MixtureRanking:
    """Scores only the candidates whose upper bounds leave them a chance.

    A candidate adds no more than the Gaussian criterion says. Under independent noise it also
    adds no more than it gives alone, nor than it added to a part of the chosen.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        gaussian: GaussianRanking,
        forecasts: list[int],
        seed: int,
        devices: Mesh | None,
    ) -> None:
        self.forecasts = ensemble.values[:, forecasts]
        self.ensemble, self.gaussian, self.candidates = ensemble, gaussian, gaussian.candidates
        self.seed, self.devices = seed, devices
        self.by_member: dict[frozenset[int], Host] = {}
        self._added: dict[int, list[tuple[frozenset[int], float]]] = collections.defaultdict(list)
        self._alone: dict[int, float] = {}

    def value(self, chosen: Subset) -> float:
        if not (columns := sorted(self.candidates.columns_of(chosen))):
            return 0.0
        if (key := frozenset(chosen)) not in self.by_member:
            self.by_member[key] = self._gains_of_members(columns).mean(axis=0)
        return float(self.ensemble.weights @ self.by_member[key])

    def _gains_of_members(self, columns: list[int]) -> Host:
        ensemble = self.ensemble
        shape = (max(DATA // len(ensemble.weights), 2), len(ensemble.weights))
        if not ensemble.is_gaussian:
            rng = np.random.default_rng(self.seed)
            with naming_members(ensemble.values[:, columns]):
                return node_gains(ensemble.sample(columns), shape[0], rng, self.devices)
        # Each column keeps its own noise, which so cancels between similar subsets.
        noise = [np.random.default_rng([self.seed, k]).standard_normal(shape) for k in columns]
        return own_gains(ensemble.mixture(columns), np.stack(noise, -1), self.devices, True)

    def _ceiling(self, k: int, chosen: frozenset[int]) -> float:
        if not self.ensemble.noise._is_independent:
            return math.inf
        if k not in self._alone:
            own = [self.ensemble.mixture([column]) for column in self.candidates.columns[k]]
            self._alone[k] = sum(_alone(m.means[:, 0], m.roots, m.weights) for m in own)
        return min([self._alone[k], *(gain for part, gain in self._added[k] if part <= chosen)])

    def gains(
        self, chosen: Subset, allowed: Host, prices: Host | None = None, *, leaders: int = 1
    ) -> Host:
        prices = np.ones(len(allowed)) if prices is None else prices
        bounds, gains = (
            self.gaussian.gains(chosen, allowed) / prices,
            np.full(len(allowed), -np.inf),
        )
        if not self.ensemble.is_gaussian:
            for k in np.argsort(-bounds, kind="stable")[
                : min(LEADERS_FOR_OTHER_DATA, allowed.sum())
            ]:
                gains[k] = self.value((*chosen, int(k))) - self.value(chosen)
            return gains
        base, key, tightened = self.value(chosen), frozenset(chosen), set()
        tried: list[float] = []
        while len(tried) < _MOST_TRIED and bounds[k := int(bounds.argmax())] > -np.inf:
            if len(tried) >= leaders and bounds[k] < sorted(tried)[-leaders]:
                break
            if k not in tightened:
                tightened.add(k)
                bounds[k] = min(bounds[k], self._ceiling(k, key) / prices[k])
                continue
            gains[k], bounds[k] = self.value((*chosen, k)) - base, -np.inf
            self._added[k].append((key, gains[k]))
            tried.append(gains[k] / prices[k])
        return gains


def _alone(means: Host, spreads: Host | None, weights: Host) -> float:
    """The gain from one whitened column, on a grid, with gaps that hold no mass closed up."""
    order = np.argsort(means)
    gaps = np.diff(means[order])
    if spreads is not None:
        gaps /= np.minimum(spreads[order, 0][1:], spreads[order, 0][:-1])
    step, shares = 0.25, weights[order]
    places = np.append(0, np.cumsum(np.minimum(gaps, 10))) / step
    low, size = places.astype(int), int(places[-1]) + 2
    upper = shares * (places - low)
    masses = np.bincount(low, shares - upper, size) + np.bincount(low + 1, upper, size)
    kernel = np.exp(-0.5 * np.arange(-6, 6 + step, step) ** 2)
    kernel /= kernel.sum()
    density = np.convolve(masses, kernel)
    return float(xlogy(kernel, kernel).sum() - xlogy(density, density).sum())
