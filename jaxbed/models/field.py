"""Log-normal random fields, by a truncated Karhunen-Loève expansion."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._base.arrays import Host, as_count, as_float, matmul, to_device
from .._base.callables import ByIdentity
from ..fem import Mesh

TERMS, MAX_TERMS = 50, 1000
_BLOCK = 4096


class RandomField(ByIdentity):
    """`field(x)` is `median * exp(g)` on the cells of `mesh`, for standard normal x.

    `variance_kept` is the fraction of g's variance, over the domain, that the terms hold.

    Args:
        mesh: The triangles.
        length: The correlation length. g has the Matérn correlation in `√(2ν) r / length`.
        std: Of g.
        median: Of the field.
        smoothness: ν. `math.inf` gives the squared exponential, `exp(-r² / 2 length²)`.
        terms: Of the Karhunen-Loève expansion, and so the length of x; at most 1,000.
        region: Where the field is used, as in a zone. The terms are spent on that alone.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> field = jb.models.RandomField(mesh, length=0.5, median=800, terms=5)
        >>> print(f"{field(np.zeros(5))[0]:.0f}")
        800
    """

    mesh: Mesh = eqx.field(static=True)
    variance_kept: Float[Array, ""]
    _log_median: Array
    _modes: Float[Array, "terms cells"] = eqx.field(repr=False)

    def __init__(
        self,
        mesh: Mesh,
        *,
        length: float,
        std: float = 1.0,
        median: float = 1.0,
        smoothness: float = 1.5,
        terms: int = TERMS,
        region: Any = None,
    ) -> None:
        for name, value in (("length", length), ("std", std), ("median", median)):
            if not 0 < value < math.inf:
                raise ValueError(f"The field's {name} must be positive and finite; got {value}.")
        if not (0 < smoothness <= 30 or smoothness == math.inf):
            raise ValueError(f"smoothness must lie in (0, 30] or be infinite; got {smoothness}.")
        shares = mesh.areas * (1 if region is None else mesh._shares_of(region, "The region"))
        terms, most = as_count(terms, "terms"), min(MAX_TERMS, int(np.count_nonzero(shares)))
        if terms > most:
            where = "on this mesh" if region is None else "in this region's cells"
            raise ValueError(f"terms is at most {most} {where}; got {terms}.")
        shares = shares / shares.sum()
        modes = _modes(mesh._local[mesh.cells].mean(axis=1) / length, shares, smoothness, terms)
        self.mesh, self.variance_kept = mesh, to_device((shares @ modes**2).sum())
        self._log_median, self._modes = to_device(math.log(median)), to_device(std * modes.T)

    @property
    def terms(self) -> int:
        return len(self._modes)

    def __call__(self, x: Any) -> Float[Array, " cells"]:
        x = as_float(x, "x")
        if x.shape != (self.terms,):
            raise ValueError(f"x has shape {x.shape}; this field has {self.terms} terms.")
        return jnp.exp(self._log_median.astype(x.dtype) + matmul(x, self._modes.astype(x.dtype)))


def correlation(distance: Host, smoothness: float) -> Host:
    from scipy.special import gamma, kv

    if smoothness == math.inf:
        return np.exp(-0.5 * distance**2)
    r = math.sqrt(2 * smoothness) * distance
    if smoothness in (0.5, 1.5, 2.5):
        return (1 + r * (smoothness > 1) + r**2 / 3 * (smoothness > 2)) * np.exp(-r)
    r = np.clip(r, 1e-8 if smoothness > 1 else 1e-100, 1e3)
    return 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)


def _modes(points: Host, shares: Host, smoothness: float, terms: int) -> Host:
    """Scaled eigenfunctions of the Nyström approximation on well-spread landmarks.

    Only blocks of points by landmarks are formed, so memory is linear in the mesh.
    """
    from scipy.spatial.distance import cdist

    # Fixed irregularities settle ties and signs, which rounding would on a symmetric mesh.
    irregular = np.random.default_rng(0).random(len(points))
    inside, favour = points[shares > 0], 1 + 0.01 * irregular[shares > 0]
    landmarks = inside[_spread_out(inside, max(800, 4 * terms), favour)]
    values, vectors = np.linalg.eigh(correlation(cdist(landmarks, landmarks), smoothness))
    whitener = vectors / np.sqrt(np.maximum(values, 0) + 1e-10 * values[-1])
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(points), _BLOCK)]

    def towards(block: slice) -> Host:
        return correlation(cdist(points[block], landmarks), smoothness)

    gram = np.zeros_like(vectors)
    for block in blocks:
        features = np.sqrt(shares[block, None]) * towards(block) @ whitener
        gram += features.T @ features
    leading = whitener @ np.linalg.eigh(gram)[1][:, ::-1][:, :terms]
    modes = np.concatenate([towards(block) @ leading for block in blocks])
    return modes * np.where((irregular - 0.5) @ modes < 0, -1, 1)


def _spread_out(points: Host, count: int, favour: Host) -> list[int]:
    """Indices of points, each the farthest from those before."""
    chosen, squares = [0], np.full(len(points), np.inf)
    x, y = points.T.copy()
    for _ in range(min(count, len(points)) - 1):
        squares = np.minimum(squares, (x - x[chosen[-1]]) ** 2 + (y - y[chosen[-1]]) ** 2)
        chosen.append(int(np.argmax(squares * favour)))
    return chosen
