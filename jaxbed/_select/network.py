"""What the measurements in hand tell of a linear model, and what each of them is worth.

With standard normal latents, let E be their slopes and C the correlation of their noise, both in
units of its stds, and F the slopes of the forecasts. The data have the covariance K = E Eᵀ + C.
Put P = K⁻¹ and b = P E Fᵀ. Then to leave out the rows S

    raises the forecasts' covariance by       b_Sᵀ (P_SS)⁻¹ b_S
    lowers the gain about all latents by      ½ log det (C⁻¹)_SS - ½ log det P_SS

and P and b of the rest are Schur complements. So one SVD serves every such question, and nothing
has two axes of the length of the parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from .._base.arrays import Host

# Measurements are spare if without them all no forecast's std rises by more than this share; or,
# where there is no forecast, the gain falls by no more.
SPARE = 0.01
# Each takes a pass over all the others.
MOST_SPARE = 200


class Network(NamedTuple):
    """C^-½ E = left diag(sizes) axes."""

    whitener: Float[np.ndarray, "rows rows"] | None
    left: Float[np.ndarray, "rows rank"]
    sizes: Float[np.ndarray, " rank"]
    axes: Float[np.ndarray, "rank dim"]

    @staticmethod
    def of(slopes: Float[np.ndarray, "rows dim"], correlation: Host | None) -> "Network":
        whitener = None
        if correlation is not None and len(slopes):
            root = np.linalg.cholesky(correlation)
            whitener = solve_triangular(root, np.eye(len(root)), lower=True)
            slopes = whitener @ slopes
        return Network(whitener, *np.linalg.svd(slopes, full_matrices=False))

    @property
    def gain(self) -> float:
        """About all latents."""
        return 0.5 * float(np.log1p(self.sizes**2).sum())

    def after(self, slopes: Float[np.ndarray, "outputs dim"]) -> Float[np.ndarray, "outputs dim"]:
        """The same outputs' slopes in the standard normal latents of the posterior."""
        shrinking = np.expm1(-0.5 * np.log1p(self.sizes**2))
        return slopes + (slopes @ self.axes.T * shrinking) @ self.axes


class _Inverse:
    """base + sign · Y Yᵀ, of which the diagonal blocks and a few columns are formed."""

    def __init__(self, base: Any, sign: int, factor: Host, buckets: Sequence[Host]) -> None:
        self.base, self.sign, self.factor, self.buckets = base, sign, factor, buckets
        self.gone = np.zeros((len(factor), 0))
        self.blocks = [
            sign * factor[rows] @ factor[rows].mT
            + (
                base[rows[:, :, None], rows[:, None]]
                if np.ndim(base)
                else base * np.eye(rows.shape[1])
            )
            for rows in buckets
        ]

    def without(self, rows: Host) -> tuple[Host, Host]:
        """Takes the Schur complement. Returns their columns times R, and R: R Rᵀ = block⁻¹."""
        columns = self.sign * self.factor @ self.factor[rows].T - self.gone @ self.gone[rows].T
        if np.ndim(self.base):
            columns += self.base[:, rows]
        else:
            columns[rows, np.arange(len(rows))] += self.base
        root = _inverse_root(columns[rows])
        self.gone = np.hstack([self.gone, scaled := columns @ root])
        for own, blocks in zip(self.buckets, self.blocks, strict=True):
            blocks -= scaled[own] @ scaled[own].mT
        return scaled, root


def _inverse_root(blocks: Host) -> Host:
    """Only rounding takes an eigenvalue to zero, or a row's being left out already."""
    spectrum, axes = np.linalg.eigh(blocks)
    return axes / np.sqrt(np.maximum(spectrum, 1e-30))[..., None, :]


class Losses(NamedTuple):
    """For each unit of rows, if it alone is left out."""

    nats: Float[np.ndarray, " units"]
    # The rise of each forecast's variance.
    variances: Float[np.ndarray, "units forecasts"]


class Thinning:
    """A network from which `units` of rows are taken. The forecasts are `mixing @ basis`."""

    def __init__(
        self, network: Network, units: Sequence[Sequence[int]], mixing: Host, basis: Host
    ) -> None:
        whitener, left, sizes, axes = network
        lengths = np.array([len(rows) for rows in units])
        self.places = [np.flatnonzero(lengths == size) for size in np.unique(lengths)]
        self.buckets = [np.array([units[k] for k in own]) for own in self.places]
        self.units, self.mixing, self.gain = units, mixing, network.gain
        noise: Any = 1.0 if whitener is None else whitener.T @ whitener
        left, shares = left if whitener is None else whitener.T @ left, 1 / (1 + sizes**2)
        if len(sizes) == len(left):  # this form keeps its digits at any signal
            self.data = _Inverse(0.0, 1, left * shares**0.5, self.buckets)
        else:
            self.data = _Inverse(noise, -1, left * sizes * shares**0.5, self.buckets)
        self.noise = _Inverse(noise, 1, left[:, :0], self.buckets)
        self.links = (left * sizes * shares) @ (axes @ basis.T)
        self.covariance = (after := network.after(basis)) @ after.T

    @property
    def variances(self) -> Float[np.ndarray, " forecasts"]:
        return np.sum(self.mixing @ self.covariance * self.mixing, axis=1)

    def losses(self) -> Losses:
        found = Losses(np.empty(len(self.units)), np.empty((len(self.units), len(self.mixing))))
        parts = zip(self.places, self.buckets, self.data.blocks, self.noise.blocks, strict=True)
        for own, rows, data, noise in parts:
            root = _inverse_root(data)
            links = root.mT @ self.links[rows]
            found.variances[own] = np.sum((links @ self.mixing.T) ** 2, axis=1)
            if len(self.mixing):
                scaled = links @ _inverse_root(self.covariance)
                squares = np.linalg.svd(scaled, compute_uv=False) ** 2
            else:
                squares = np.linalg.eigvalsh(root.mT @ noise @ root) - 1
            found.nats[own] = 0.5 * np.log1p(squares.clip(0)).sum(axis=1)
        return found

    def _take_out(self, unit: int) -> None:
        rows = np.array(self.units[unit])
        scaled, root = self.data.without(rows)
        self.noise.without(rows)
        lost = root.T @ self.links[rows]
        self.covariance, self.links = self.covariance + lost.T @ lost, self.links - scaled @ lost

    def spare(self) -> list[int]:
        """Takes out the unit that is missed least, while all of them together are `SPARE`.

        Twins each cost little alone, and only one of them can go.
        """
        taken, lost = list[int](), 0.0
        most = (1 + SPARE) ** 2 * np.maximum(self.variances, 1e-300)
        while len(taken) < min(len(self.units), MOST_SPARE):
            nats, rises = self.losses()
            shares = (lost + nats) / max(SPARE * self.gain, 1e-300)
            if len(self.mixing):
                shares = np.max((self.variances + rises) / most, axis=1)
            shares[taken] = np.inf
            if shares[unit := int(shares.argmin())] > 1:
                break
            taken, lost = [*taken, unit], lost + nats[unit]
            self._take_out(unit)
        return taken
