"""A smooth prior from draws: a Gaussian copula over smoothed margins."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import chdtri, ndtr, ndtri

from ..._base.arrays import Host, effective_size, matmul, to_device
from ..._results.accuracy import warn
from .base import Prior
from .gaussian import leading_root
from .quantiles import KNOTS, Quantiles, onto_the_line

_FEWEST_DRAWS, _FEWEST_VALUES, _MOST_PARAMETERS = 40, 10, 2000
# The quantiles that are smoothed, and the first parameters whose pairs are tested.
_QUANTILES, _MOST_PAIRED = 512, 48
# A misfit is reported if chance would give it this seldom, and it is worth this many nats.
_CHANCE, _NOTICEABLE = 1e-4, 0.05
# In units of the parameters' stds: a sum that varies less than the first among the draws is fixed,
# up to the digits of a file, and one that varies more than the second under the fit is not.
_FIXED, _LOOSE = 1e-3, 1e-2
# So many draws of the fit tell that spread to a few percent.
_TRIAL_DRAWS = 512


class _Copula(NamedTuple):
    table: Float[np.ndarray, "knots dim"]
    # The arguments of `onto_the_line`.
    support: tuple[Host, Host, Host, Host]
    correlation: Float[np.ndarray, "dim dim"]

    def scores(self, x: Host) -> Host:
        """The normal latents of each margin."""
        columns = zip(onto_the_line(x, *self.support).T, self.table.T, strict=True)
        return np.column_stack([np.interp(t, table, KNOTS) for t, table in columns])


def _smoothed(t: Host, weights: Host) -> Host:
    """t against its normal score, by local lines. Beyond the draws it goes on straight."""
    order, size = np.argsort(t), effective_size(weights)
    ranks = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    z = np.linspace(-1, 1, _QUANTILES) * (reach := -ndtri(0.5 / size))
    values, at = np.interp(ndtr(z), ranks, t[order]), np.clip(KNOTS, 0.5 - reach, reach - 0.5)
    # The usual rate of a kernel's width. It grows in the tails, where the draws are few.
    widths = 0.7 * size**-0.2 * (1 + at**2 / 4)
    kernel = np.exp(-0.5 * ((z - at[:, None]) / widths[:, None]) ** 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    offsets = z - (middle := kernel @ z)[:, None]
    slopes = (kernel * offsets) @ values / np.sum(kernel * offsets**2, axis=1)
    return np.maximum.accumulate(kernel @ values + slopes * (KNOTS - middle))


def _support(x: Host) -> tuple[Host, Host, Host, Host]:
    """Draws that keep a sign, or stay in (0, 1), are taken to do so always."""
    least, most = x.min(axis=0), x.max(axis=0)
    is_share = (least > 0) & (most < 1) & (most > 0.9)
    high = np.where(is_share, 1, np.where(most < 0, 0, np.inf))
    # So wide that sinh is straight over the draws and the tails that continue them.
    return np.where(least > 0, 0, -np.inf), high, np.median(x, axis=0), 100 * (most - least)


def _fit(x: Host, weights: Host, support: tuple[Host, Host, Host, Host]) -> _Copula:
    table = np.column_stack([_smoothed(t, weights) for t in onto_the_line(x, *support).T])
    copula = _Copula(table, support, np.eye(x.shape[1]))
    cov = np.atleast_2d(np.cov(copula.scores(x).T, aweights=weights))
    return copula._replace(correlation=cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))))


def _misfit(uniforms: Float[np.ndarray, "draws axes"], weights: Host, tests: int) -> float:
    """In nats, from Freeman and Tukey's χ² on even cells; zero if chance explains it."""
    size, axes = effective_size(weights), uniforms.shape[1]
    side = int(np.clip((size / 10) ** (1 / axes), 2, 24 if axes == 1 else 6))
    cells = np.minimum(uniforms * side, side - 1).astype(int) @ side ** np.arange(axes)
    shares = np.bincount(cells, weights, side**axes) / weights.sum()
    # The fit has an error of its own, as large again as that of these draws.
    statistic = 2 * size * np.sum((np.sqrt(shares) - side ** (-axes / 2)) ** 2)
    is_real = statistic > chdtri(side**axes - 1, _CHANCE / tests)
    return float(is_real * (statistic - side**axes) / size)


def _worst_misfit(x: Host, weights: Host, names: list[str]) -> tuple[float, str]:
    """Of a fit to half of the draws on the other half: in each margin, and in pairs."""
    is_held = np.random.default_rng(0).permutation(len(x)) % 2 == 0
    copula = _fit(x[~is_held], weights[~is_held], _support(x))
    z, weights, paired = copula.scores(x[is_held]), weights[is_held], min(x.shape[1], _MOST_PAIRED)
    tests = z.shape[1] + paired**2 // 2
    found = [
        (_misfit(ndtr(z[:, [k]]), weights, tests), f"parameter {names[k]}")
        for k in range(z.shape[1])
    ]
    for a, b in zip(*np.triu_indices(paired, 1), strict=True):
        if (rest := 1 - (r := copula.correlation[a, b]) ** 2) > 1e-8:
            pair = np.column_stack([z[:, a], (z[:, b] - r * z[:, a]) / np.sqrt(rest)])
            found.append(
                (_misfit(ndtr(pair), weights, tests), f"parameters {names[a]} and {names[b]}")
            )
    return max(found)


def _loosened(x: Host, prior: Prior) -> Host:
    """The parameters of the linear relations that the draws keep, and the `prior` does not."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(x.T)))
    if not (relations := axes[:, variances < _FIXED**2]).size:
        return np.zeros(0, int)
    latents = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, prior.dim))
    fitted = np.asarray(jax.vmap(prior.from_latent)(to_device(latents)), float)
    # The projection does not depend on which basis of the relations was found.
    strays = (fitted - x.mean(axis=0)) / x.std(axis=0) @ relations @ relations.T
    spreads = np.sqrt(np.mean(strays**2, axis=0))
    return (
        np.flatnonzero(spreads > _FIXED) if np.linalg.norm(spreads) > _LOOSE else np.zeros(0, int)
    )


def _names(draws: Any, count: int) -> list[str]:
    if not isinstance(draws, Mapping):
        return list(map(str, range(count)))
    sizes = {name: np.size(one) // len(one) for name, one in draws.items()}
    return [repr(name) + f"[{k}]" * (size > 1) for name, size in sizes.items() for k in range(size)]


def _as_rows(draws: Any) -> Host:
    if isinstance(draws, Mapping):
        return np.column_stack([np.reshape(one, (len(one), -1)) for one in draws.values()]).astype(
            float
        )
    x = np.array(draws, float)
    if x.ndim not in (1, 2, 3) or not x.size:
        raise ValueError(f"draws has shape {x.shape}; give (draws, parameters).")
    return x[:, None] if x.ndim == 1 else x.reshape(-1, x.shape[-1])


class Fitted(Prior):
    """A smooth prior with the margins and the rank correlations of `draws`, as from MCMC.

    Unlike `Samples` it puts no ceiling on the EIG. It warns if it fits held-out draws badly, as
    with two modes or a curved ridge, and if it loses a sum that they all keep.

    Args:
        draws: (draws, parameters) or (chains, draws, parameters); or a dict of arrays by name,
            which are joined in its order.
        weights: One for each draw; by default equal.

    Examples:
        >>> jb.Fitted(np.random.default_rng(0).gamma(3, size=(500, 2))).dim
        2
    """

    _quantiles: Quantiles
    _root: Float[Array, "dim dim"]

    def __init__(self, draws: Any, weights: Any = None) -> None:
        x = _as_rows(draws)
        names = _names(draws, x.shape[1])
        weights = np.ones(len(x)) if weights is None else np.array(weights, float).ravel()
        if weights.shape != x.shape[:1] or not (
            np.all(weights >= 0) and 0 < weights.sum() < np.inf
        ):
            raise ValueError(f"weights needs one for each of {len(x):,} draws, and none negative.")
        x, weights = x[weights > 0], weights[weights > 0] / weights.max()
        if not np.isfinite(x).all():
            raise ValueError(
                f"Draw {np.isfinite(x).all(axis=1).argmin()} is not finite. Remove it."
            )
        needed = max(_FEWEST_DRAWS, 4 * x.shape[1])
        if x.shape[1] > _MOST_PARAMETERS or effective_size(weights) < needed:
            raise ValueError(
                f"Fitted takes up to {_MOST_PARAMETERS:,} parameters, and for these {x.shape[1]:,} "
                f"at least {needed:,} effective draws, one in each row; got "
                f"{effective_size(weights):,.0f}."
            )
        if few := [k for k, column in enumerate(x.T) if len(np.unique(column)) < _FEWEST_VALUES]:
            raise ValueError(
                f"Parameter {names[few[0]]} has under {_FEWEST_VALUES} distinct values. Give it a "
                "Samples prior in Independent(...), or if it is constant, move it into the model."
            )
        copula = _fit(x, weights, _support(x))
        self._quantiles = Quantiles(copula.table, *copula.support)
        # A parameter that the others determine leaves the matrix singular.
        self._root = to_device(np.linalg.cholesky(copula.correlation + 1e-10 * np.eye(x.shape[1])))
        if len(tied := _loosened(x, self)):
            some = ", ".join(names[k] for k in tied[:6]) + ", ..." * (len(tied) > 6)
            warn(
                [
                    f"Every draw keeps a linear relation among the parameters {some}, as shares "
                    "that sum to 1 do, and Fitted does not keep it. Fit only the free ones, such "
                    "as the logarithms of ratios of shares, and compute the rest in the model."
                ]
            )
        misfit, place = _worst_misfit(x, weights, names)
        if misfit > _NOTICEABLE:
            warn(
                [
                    f"Fitted fits held-out draws badly in {place}, as with two modes or a curved "
                    "ridge, so an EIG under it may be off. Transform the parameters, or use "
                    "Samples."
                ]
            )

    @property
    def dim(self) -> int:
        return len(self._root)

    def from_latent(self, w: Array) -> Array:
        return self._quantiles(matmul(self._root, w.astype(self._root.dtype)))

    def _latents_of(self, x: Host, drawn: Host | None) -> Host:
        return np.linalg.solve(np.asarray(self._root, float), self._quantiles.latents_of(x).T).T

    def _isolate(self, target: Sequence[int]) -> tuple[Prior, list[int]]:
        root = leading_root(self._root, target)
        return eqx.tree_at(lambda prior: prior._root, self, root), list(range(len(target)))
