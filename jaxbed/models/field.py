"""Log-normal random fields, by a truncated Karhunen-Loève expansion or whole."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._base.arrays import Host, as_count, as_float, matmul, to_device
from .._base.callables import ByIdentity
from .._sparse.sweep import Steps, swept
from .._sparse.vecchia import root_of_covariance, spread_out
from ..fem import Mesh
from ..fem.regions import shares_of

TERMS, MAX_TERMS = 50, 1000
_BLOCK = 4096


class RandomField(ByIdentity):
    """`field(x)` is `median * exp(g)` on the cells of `mesh`, for standard normal x.

    `variance_kept` is the fraction of g's variance, over the domain, that the terms hold.

    Args:
        mesh: The triangles or tetrahedra.
        length: The correlation length. g has the Matérn correlation in `√(2ν) r / length`.
        std: Of g.
        median: Of the field.
        smoothness: ν. `math.inf` gives the squared exponential, `exp(-r² / 2 length²)`.
        terms: Of the Karhunen-Loève expansion, and so the length of x; at most 1,000. None
            truncates nothing: x then has an entry for each cell, the broadest patterns first.
        region: Where the field is used, as in a zone. The terms are spent on that alone.
        vertical_length: In a solid, the correlation length along z; by default `length`.

    Examples:
        >>> mesh = jb.fem.rectangle(4)
        >>> field = jb.models.RandomField(mesh, length=0.5, median=800, terms=5)
        >>> print(f"{field(np.zeros(5))[0]:.0f}")
        800
    """

    mesh: Mesh = eqx.field(static=True)
    variance_kept: Float[Array, ""]
    _log_median: Array
    terms: int = eqx.field(static=True)
    # Or, if nothing is truncated, the draws in turn, and each cell's place among those.
    _modes: Float[Array, "terms cells"] | None = eqx.field(repr=False, default=None)
    _whole: tuple[tuple[Steps, ...], Int[Array, " cells"]] | None = eqx.field(
        repr=False, default=None
    )

    def __init__(
        self,
        mesh: Mesh,
        *,
        length: float,
        std: float = 1.0,
        median: float = 1.0,
        smoothness: float = 1.5,
        terms: int | None = TERMS,
        region: Any = None,
        vertical_length: float | None = None,
    ) -> None:
        if vertical_length is not None and mesh.dim == 2:
            raise ValueError("vertical_length is for a solid, and this mesh is in the plane.")
        lengths = length, length, length if vertical_length is None else vertical_length
        sizes = {"length": length, "vertical_length": lengths[2], "std": std, "median": median}
        for name, value in sizes.items():
            if not 0 < value < math.inf:
                raise ValueError(f"The field's {name} must be positive and finite; got {value}.")
        if not (0 < smoothness <= 30 or smoothness == math.inf):
            raise ValueError(f"smoothness must lie in (0, 30] or be infinite; got {smoothness}.")
        shares = mesh.volumes * (1 if region is None else shares_of(mesh, region, "The region"))
        points = mesh._local[mesh.cells].mean(axis=1) / lengths[: mesh.dim]
        inside = np.flatnonzero(shares)
        self.mesh, self._log_median = mesh, to_device(math.log(median))
        if terms is None:
            kernel = functools.partial(correlation, smoothness=smoothness)
            stages, own = root_of_covariance(points[inside], kernel)
            places = np.full(len(points), len(inside))
            places[inside] = own
            scaled = tuple(stage._replace(root=std * stage.root) for stage in stages)
            self._whole = jax.tree.map(to_device, (scaled, places))
            self.terms, self.variance_kept = len(inside), to_device(1.0)
            return
        self.terms, most = as_count(terms, "terms"), min(MAX_TERMS, len(inside))
        if self.terms > most:
            where = "on this mesh" if region is None else "in this region's cells"
            raise ValueError(
                f"terms is at most {most} {where}; got {terms}. To truncate nothing, give None, or "
                '"all" in a problem file.'
            )
        modes = _modes(points, shares := shares / shares.sum(), smoothness, self.terms)
        self.variance_kept = to_device((shares @ modes**2).sum())
        self._modes = to_device(std * modes.T)

    def __call__(self, x: Any) -> Float[Array, " cells"]:
        x = as_float(x, "x")
        if x.shape != (self.terms,):
            raise ValueError(f"x has shape {x.shape}; this field has {self.terms} terms.")
        if self._modes is not None:
            deviations = matmul(x, self._modes.astype(x.dtype))
        else:
            assert self._whole is not None
            deviations = jnp.append(swept(self._whole[0], x), 0)[self._whole[1]]
        return jnp.exp(self._log_median.astype(x.dtype) + deviations)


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
    landmarks = inside[spread_out(inside, max(800, 4 * terms), favour)]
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
