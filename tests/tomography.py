"""Cross-hole tomography: straight rays through a square grid, with answers by NumPy and SciPy."""

import itertools

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxbed as jb

STD, LENGTH, NOISE = 0.1, 0.2, 0.005


def rays(n, depths):
    """The cells that each ray crosses, and its length in each."""
    ends, lines = (np.arange(depths) + 0.5) / depths, np.linspace(0, 1, n + 1)
    cells, lengths = [], []
    for a, b in itertools.product(ends, ends):
        cuts = np.sort(np.append(lines, np.clip((lines - a) / (b - a or 1e-12), 0, 1)))
        x = (cuts[1:] + cuts[:-1]) / 2
        row, column = (np.minimum(n * own, n - 1).astype(int) for own in (a + (b - a) * x, x))
        cells.append(row * n + column)
        lengths.append(np.diff(cuts) * np.hypot(1, b - a))
    return np.array(cells), np.array(lengths)


class Tomography:
    """With an exponential covariance that wraps around, as a `root`; or a Matérn `precision`."""

    def __init__(self, n, kind, depths=14):
        self.n, self.kind, self.count = n, kind, depths**2
        self.cells, self.lengths = rays(n, depths)
        rows = np.arange(self.count).repeat(self.cells.shape[1])
        entries = self.lengths.ravel(), (rows, self.cells.ravel())
        self.matrix = sp.csr_array(entries, (self.count, n * n))
        gaps = np.minimum(np.arange(n), n - np.arange(n)) / n
        row = STD**2 * np.exp(-np.hypot(gaps[:, None], gaps) / LENGTH)
        self.spectrum = np.fft.rfft2(row).real.clip(0)
        # κ² - Δ, with edges that let nothing through.
        step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
        second, kappa = n**2 * step.T @ step, 2**0.5 / LENGTH
        operator = sp.kronsum(second, second) + kappa**2 * sp.eye_array(n * n)
        self.half = sp.csc_array(operator / (n * STD * kappa * (4 * np.pi) ** 0.5))

    def problem(self):
        n, cells, lengths = self.n, jnp.asarray(self.cells), jnp.asarray(self.lengths)
        roots = jnp.asarray(self.spectrum**0.5)

        def root(w):
            return jnp.fft.irfft2(roots * jnp.fft.rfft2(w.reshape(n, n)), (n, n)).ravel()

        def times(slowness, chosen):
            return jnp.sum(slowness[cells[chosen]] * lengths[chosen], axis=-1)

        given = root if self.kind == "root" else self.half @ self.half
        prior = jb.Normal(np.ones(n * n), **{self.kind: given})
        return jb.Problem(times, prior, jb.GaussianNoise(std=NOISE))

    def covariance_times(self, rows):
        if self.kind == "precision":
            solve = splu(self.half, "MMD_AT_PLUS_A").solve
            return solve(solve(rows.T)).T
        grids = np.fft.rfft2(rows.reshape(-1, self.n, self.n))
        return np.fft.irfft2(self.spectrum * grids, (self.n, self.n)).reshape(len(rows), -1)

    def exact(self, places):
        """The signal's covariance over the noise's, and the stds at `places` before and after."""
        units = (np.arange(self.n**2) == places[:, None]).astype(float)
        found = self.covariance_times(np.vstack([self.matrix.toarray() / NOISE, units]))
        across, before = found[: self.count], found[self.count :, places].diagonal()
        signal, across = self.matrix @ across.T / NOISE, across[:, places]
        taken = np.sum(across * np.linalg.solve(np.eye(self.count) + signal, across), axis=0)
        return signal, np.sqrt(before), np.sqrt(before - taken)


def gain_of(signal, chosen, each=1):
    rows = (each * np.asarray(chosen)[:, None] + np.arange(each)).ravel()
    return 0.5 * np.linalg.slogdet(np.eye(len(rows)) + signal[np.ix_(rows, rows)])[1]


def greedy_with_exchanges(gain, options, count):
    """The `gain` of greedy choice, and that after the best swap is made until none helps."""

    def best_with(others):
        return max(([*others, k] for k in range(options) if k not in others), key=gain)

    chosen = []
    for _ in range(count):
        chosen = best_with(chosen)
    greedy = value = gain(chosen)
    while True:
        chosen = max((best_with(chosen[:k] + chosen[k + 1 :]) for k in range(count)), key=gain)
        if (new := gain(chosen)) <= value + 1e-9:
            return greedy, value
        value = new
