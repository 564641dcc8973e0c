"""A cross-validated emulator of several likelihoods' outputs, and its error in nats.

The data are taken to follow q(y | x): the likelihood about the emulator g(x), widened by its
misses. What that costs at a run whose true outputs are f is the divergence

    d = E log [p(y | f) / q(y | x)],    y ~ p(y | f).

Its mean over held-out runs is the gap between the bounds of `gain.py`. For Gaussian noise Σ and
misses of covariance S it is ½ log det(I + Σ⁻¹S). Nothing of a run enters its own g or its own q.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._base.arrays import Host, namespace
from ..._emulator.emulator import CrossValidation, Emulator
from ..._problem.likelihoods import AbstractLikelihood, Likelihood, Multinomial
from ..._problem.likelihoods.counts import AbstractCounts

# A run's divergence is averaged over this many data.
_DRAWS = 16
# An emulated chance or rate stays this share of the least that was seen away from 0, and from 1.
_LEAST_SHARE = 1e-3
# Misses in directions that the other folds did not show get one of these variances, in units of the
# noise's. It matters where the outputs are about as many as the runs.
_RIDGES = np.append(0, 4.0 ** np.arange(-4, 16))
# Far runs are missed by from twice to some thirty times the usual. This is the middle of that.
_FAR = 8.0
# Stands for the divergence at a run whose data q holds impossible.
ENDLESS = 1e6


class Prediction(eqx.Module):
    """A forward map without a design: emulated outputs, within the range of their likelihood.

    The emulator may have further columns, which a forecast takes from `solve`.
    """

    emulator: Emulator
    low: Float[Any, " outputs"]
    high: Float[Any, " outputs"]
    # Where the outputs are the chances of classes, their likelihood.
    classes: Multinomial | None

    def solve(self, x: Any) -> Any:
        return self.emulator(x)

    def __call__(self, x: Any, design: None = None) -> Any:
        return self.kept(self.solve(x)[..., : len(self.low)])

    def kept(self, outputs: Any) -> Any:
        outputs = namespace(outputs).clip(outputs, self.low, self.high)
        return outputs if self.classes is None else self.classes._normalised(outputs)


def classes_of(likelihood: AbstractLikelihood) -> Multinomial | None:
    return likelihood if isinstance(likelihood, Multinomial) else None


class Block(NamedTuple):
    """True outputs at all runs, with the likelihood of their data."""

    outputs: Float[np.ndarray, "runs outputs"]
    likelihood: AbstractLikelihood
    # Whether its entries must stay independent when it is widened, as a forecast's must.
    stays_independent: bool = False

    def limits(self) -> tuple[Host, Host]:
        """For counts or the user's likelihood, outputs that kept to (0, ∞) or (0, 1) stay there."""
        values, endless = self.outputs, np.full(self.outputs.shape[1], np.inf)
        if not isinstance(self.likelihood, AbstractCounts | Likelihood):
            return -endless, endless

        def nearest(distances: Host) -> Host:
            return _LEAST_SHARE * np.where(distances > 0, distances, _LEAST_SHARE).min(axis=0)

        is_positive = np.nanmin(values, axis=0) >= 0
        is_chance = is_positive & (np.nanmax(values, axis=0) <= 1)
        low = np.where(is_positive, nearest(values), -endless)
        return low, np.where(is_chance, 1 - nearest(1 - values), endless)


def coupled_data(likelihood: AbstractLikelihood, outputs: Host, seed: Sequence[int]) -> Host:
    """A datum at each row. With one seed, like outputs and likelihoods give like data."""
    if not isinstance(likelihood, AbstractCounts):
        return likelihood._sample(np.random.default_rng(seed), outputs)
    # How many random numbers a count takes depends on its mean, so each row gets its own.
    rngs = np.random.default_rng(seed).spawn(len(outputs))
    return np.vstack([likelihood._sample(rng, outputs[k : k + 1]) for k, rng in enumerate(rngs)])


def _spectrum(misses: Host) -> tuple[Host, Float[np.ndarray, "rank outputs"]]:
    _, sizes, axes = np.linalg.svd(misses, full_matrices=False)
    return sizes**2 / len(misses), axes


def _surprises(misses: Host, variances: Host, axes: Host, ridge: float) -> Host:
    """The divergence at each miss, for unit noise that is widened by these and by the ridge."""
    widths, unseen = 1 + ridge + variances, misses.shape[1] - len(axes)
    along = (misses @ axes.T) ** 2
    across = np.sum(misses**2, axis=1) - along.sum(axis=1)
    constant = np.sum(np.log(widths) + 1 / widths - 1)
    constant += unseen * (math.log1p(ridge) + 1 / (1 + ridge) - 1)
    return 0.5 * (along @ (1 / widths) + across / (1 + ridge) + constant)


def outlying(surprises: Host) -> float:
    """The divergence beyond which a run is better treated as an event of its own, of mass 1 / n."""
    return 2 * (float(np.median(surprises)) + math.log(len(surprises)))


def usual_spectrum(misses: Float[np.ndarray, "runs outputs"]) -> tuple[Host, Host]:
    """Of their covariance, without the few far ones, which would widen q for all the rest."""
    is_usual = np.ones(len(misses), bool)
    while True:
        surprises = _surprises(misses, *(spectrum := _spectrum(misses[is_usual])), 0.0)
        is_far = is_usual & (surprises > outlying(surprises))
        if not is_far.any():
            return spectrum
        is_usual &= ~is_far


@dataclasses.dataclass(frozen=True)
class Checked:
    """One block beside its emulators. A run that failed takes its own prediction as true."""

    likelihood: AbstractLikelihood
    true: Float[np.ndarray, "runs outputs"]
    predicted: Float[np.ndarray, "runs outputs"]
    folds: Host
    is_sound: Bool[np.ndarray, " runs"]
    # Of each fold, with the columns of all blocks; and the places of this one among them.
    predictions: list[Prediction]
    columns: Host
    seed: int
    stays_independent: bool

    def prediction(self, fold: int, beside: "Checked | None" = None) -> Prediction:
        whole = self.predictions[fold]
        columns = self.columns if beside is None else np.append(self.columns, beside.columns)
        return jax.device_put(
            dataclasses.replace(whole, emulator=whole.emulator.of_columns(columns))
        )

    @functools.cached_property
    def misses(self) -> Float[np.ndarray, "runs outputs"]:
        """In units of the noise."""
        both = self.likelihood._in_noise_units(np.vstack([self.true, self.predicted]))
        return np.nan_to_num(np.subtract(*np.split(both, 2))).clip(-ENDLESS, ENDLESS)

    def widened_by(self, variances: Host, axes: Host, ridge: float = 0.0) -> AbstractLikelihood:
        excess = (axes.T * variances) @ axes
        excess = np.diag(np.diag(excess)) if self.stays_independent else excess
        # Rounding must leave the sum positive definite, however large the misses are.
        return self.likelihood._widened(excess + np.diag(ridge + 1e-9 * np.diag(excess)))

    @functools.cached_property
    def _spectra(self) -> list[tuple[Host, Host, float]]:
        """For each fold, of the misses in the others; and the ridge."""
        folds = [self.folds == fold for fold in range(len(self.predictions))]
        spectra = [usual_spectrum(self.misses[self.is_sound & ~own]) for own in folds]

        def gap(ridge: float) -> float:
            pairs = zip(folds, spectra, strict=True)
            found = np.concatenate([_surprises(self.misses[own], *s, ridge) for own, s in pairs])
            return float(np.minimum(found, outlying(found)).mean())

        ridge = min(_RIDGES, key=gap)
        return [(*spectrum, ridge) for spectrum in spectra]

    @functools.cached_property
    def widened(self) -> list[AbstractLikelihood]:
        """q of each fold."""
        return [self.widened_by(*spectrum) for spectrum in self._spectra]

    def for_far_runs(self, fold: int) -> AbstractLikelihood:
        variances, axes, ridge = self._spectra[fold]
        return self.widened_by(_FAR**2 * variances, axes, _FAR**2 * ridge)

    def data_at(self, rows: Host, widened: AbstractLikelihood) -> list[Host]:
        """From the true model and from the emulator, with the same noise."""
        pairs = (self.likelihood, self.true), (widened, self.predicted)
        return [coupled_data(one, outputs[rows], [self.seed, 3, rows[0]]) for one, outputs in pairs]

    def log_ratios(self, rows: Host, widened: AbstractLikelihood, y: Host) -> Host:
        """log p(y | true outputs) - log q(y | x)."""
        with np.errstate(all="ignore"):
            ratios = self.likelihood._log_prob(y, self.true[rows])
            ratios = ratios - widened._log_prob(y, self.predicted[rows])
        return np.nan_to_num(ratios, nan=ENDLESS).clip(-ENDLESS, ENDLESS)

    def divergences_at(self, rows: Host, widened: AbstractLikelihood) -> Host:
        copies, rng = np.repeat(rows, _DRAWS), np.random.default_rng([self.seed, rows[0]])
        y = self.likelihood._sample(rng, self.true[copies])
        return self.log_ratios(copies, widened, y).reshape(-1, _DRAWS).mean(axis=1)

    @functools.cached_property
    def divergences(self) -> Float[np.ndarray, " runs"]:
        found = np.empty(len(self.folds))
        for fold, widened in enumerate(self.widened):
            rows = np.flatnonzero(self.folds == fold)
            found[rows] = self.divergences_at(rows, widened)
        return found

    def gap(self, weights: Host) -> float:
        """Their mean, in nats, with far runs counted as events of their own."""
        return max(float(weights @ np.minimum(self.divergences, outlying(self.divergences))), 0.0)


def emulate(points: Host, folds: Host, blocks: Sequence[Block], seed: int) -> list[Checked]:
    """One fit serves all blocks."""
    ends = np.cumsum([block.outputs.shape[1] for block in blocks])
    limits = [block.limits() for block in blocks]

    def units(outputs: Host) -> Host:
        parts = zip(blocks, np.split(outputs, ends[:-1], axis=1), limits, strict=True)
        return np.hstack([one.likelihood._in_noise_units(y.clip(*own)) for one, y, own in parts])

    fit = CrossValidation.of(points, np.hstack([block.outputs for block in blocks]), folds, units)
    checked = []
    for (outputs, likelihood, is_apart), end, own in zip(blocks, ends, limits, strict=True):
        columns, classes = np.arange(end - outputs.shape[1], end), classes_of(likelihood)
        predictions = [Prediction(one, *own, classes) for one in fit.emulators]
        predicted = predictions[0].kept(fit.predictions[:, columns])
        true = np.where(fit.is_sound[:, None], outputs, predicted)
        checked.append(
            Checked(
                likelihood,
                true,
                predicted,
                folds,
                fit.is_sound,
                predictions,
                columns,
                seed,
                is_apart,
            )
        )
    return checked
