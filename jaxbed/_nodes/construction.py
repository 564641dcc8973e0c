"""Generating vectors by fast component-by-component construction.

The criterion is the shift-averaged squared worst-case error in the weighted unanchored Sobolev
space, e² = -1 + mean_k prod_j (1 + γ_j B₂({k z_j / n})). Ordering candidates and points by
powers of a generator turns the search for one component into circular correlations (Nuyens and
Cools), so that it costs O(n log n).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.arrays import Host, as_count

MAX_POINTS = 2**24


def lattice_vector(n: int, dim: int, *, weights: Any = None, smallest: int | None = None) -> Host:
    """A generating vector for `Lattice`, built component by component.

    Args:
        n: The count of points, a prime or a power of two.
        dim: The count of coordinates.
        weights: Product weights, one for each coordinate; by default `1 / j**2`.
        smallest: Makes the vector good for every power of two from here to `n`.

    Returns:
        `dim` whole numbers.

    Examples:
        >>> nodes = jb.Lattice(101, vector=jb.lattice_vector(101, 5))
    """
    n, dim = as_count(n, "n"), as_count(dim, "dim")
    check_size(n, MAX_POINTS)
    gamma = 1 / np.arange(1.0, dim + 1) ** 2 if weights is None else np.asarray(weights, float)
    if gamma.shape != (dim,) or not np.all((gamma > 0) & np.isfinite(gamma)):
        raise ValueError(f"weights must be {dim} positive numbers, one for each coordinate.")
    smallest = n if smallest is None else as_count(smallest, "smallest")
    if smallest != n and not (is_power_of_two(n) and is_power_of_two(smallest) and smallest < n):
        raise ValueError("smallest= needs two powers of two, with smallest <= n.")
    if n <= 4:
        return np.ones(dim, np.int64)
    candidates = _powers(5, n // 4, n) if is_power_of_two(n) else _prime_candidates(n)
    points = np.arange(n)
    kernel = (points / n) ** 2 - points / n + 1 / 6
    orbits = list(_orbits(n, candidates))
    spectra = [np.fft.rfft(kernel[orbit]) for _, orbit in orbits]
    excess = np.zeros(n)  # prod_j (1 + γ_j B₂) - 1, kept so to avoid cancellation
    free = np.ones(len(candidates), bool)
    vector = np.ones(dim, np.int64)
    for j, weight in enumerate(gamma):
        best = 0
        if j:
            score = _score(excess, weight, kernel, orbits, spectra, smallest)
            # A repeated component would put two coordinates on one line.
            free = free if free.any() else ~free
            best = int(np.argmin(np.where(free, score, np.inf)))
        free[best] = False
        vector[j] = min(candidates[best], n - candidates[best])
        excess += (1 + excess) * weight * kernel[points * vector[j] % n]
    return vector


def _score(
    excess: Host, weight: float, kernel: Host, orbits: list, spectra: list, smallest: int
) -> Host:
    """For each candidate, its worst ratio to the best error over the embedded sizes."""
    n = len(excess)
    fixed = np.arange(0, n, n // 4) if is_power_of_two(n) else np.zeros(1, int)
    sums, worst = np.array([excess[fixed] @ kernel[fixed]]), np.zeros(1)
    for (size, orbit), spectrum in zip(orbits, spectra, strict=True):
        added = np.fft.irfft(spectrum * np.fft.rfft(excess[orbit]).conj(), len(orbit))
        sums = np.tile(sums, len(orbit) // len(sums)) + 2 * added
        worst = np.tile(worst, len(orbit) // len(worst))
        if size >= smallest:
            error = excess[:: n // size].mean() + weight * (1 / (6 * size**2) + sums / size)
            worst = np.maximum(worst, error / error.min())
    return worst


def _orbits(n: int, candidates: Host) -> Iterator[tuple[int, Host]]:
    """The points that each embedded size adds, up to sign, in the order of the generator."""
    if not is_power_of_two(n):
        yield n, candidates
        return
    for level in range(3, n.bit_length()):
        size = 2**level
        yield size, candidates[: size // 4] % size * (n // size)


def _powers(base: int, count: int, modulus: int) -> Host:
    powers = np.ones(1, np.int64)
    while len(powers) < count:
        powers = np.concatenate([powers, powers * pow(base, len(powers), modulus) % modulus])
    return powers[:count]


def _prime_candidates(n: int) -> Host:
    small = [f for f in range(1, math.isqrt(n) + 1) if (n - 1) % f == 0]
    factors = [f for f in small + [(n - 1) // f for f in small] if is_prime(f)]
    root = next(g for g in range(2, n) if all(pow(g, (n - 1) // f, n) != 1 for f in factors))
    return _powers(root, (n - 1) // 2, n)


def is_power_of_two(n: int) -> bool:
    return n & (n - 1) == 0


def is_prime(n: int) -> bool:
    return n > 1 and all(n % f for f in range(2, math.isqrt(n) + 1))


def check_size(n: int, most: int) -> None:
    if n > most:
        raise ValueError(f"This lattice has at most {most} points; got {n}. Use {most}.")
    if not (is_power_of_two(n) or is_prime(n)):
        below = 2 ** (n.bit_length() - 1)
        lower = next(k for k in range(n, 1, -1) if is_prime(k))
        upper = next(k for k in range(n, 2 * n) if is_prime(k))
        raise ValueError(
            f"A lattice needs a power of two or a prime; got {n}. The nearest good sizes are "
            f"{below} and {2 * below}, or the primes {lower} and {upper}."
        )
