"""A Gaussian mixture in centred, whitened coordinates. Works on NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import matmul, namespace
from .._problem.likelihoods import AbstractLikelihood, GaussianNoise, only_gaussian
from .._problem.likelihoods.gaussian import LOG_2PI


class Mixture(NamedTuple):
    means: Any  # (nodes, d)
    weights: Any  # (nodes,), summing to one
    # Each component's covariance root, (nodes, d) or (nodes, d, d); None if all are the identity.
    roots: Any
    centre: Any
    # y -> (y - centre) * whitener, or @ whitener for a matrix.
    whitener: Any
    log_scale: Any

    def whiten(self, y: Any) -> Any:
        return _apply(y - self.centre[None], self.whitener)

    @property
    def log_dets(self) -> Any:
        """Of each component's root."""
        xp = namespace(self.means)
        if self.roots is None:
            return xp.zeros_like(self.weights)
        return xp.log(_diagonal(self.roots, self.roots.ndim == 3)).sum(-1)

    @property
    def inverse_roots(self) -> Any:
        if self.roots is None:
            return None
        return (
            1 / self.roots if self.roots.ndim == 2 else namespace(self.roots).linalg.inv(self.roots)
        )

    @property
    def noise_entropy(self) -> Any:
        """The likelihood's entropy, averaged over the components, in the units of y."""
        standard = 0.5 * self.means.shape[1] * (1 + LOG_2PI)
        return standard + self.log_scale + (self.weights * self.log_dets).sum()

    @property
    def covariance(self) -> Any:
        """Of the whitened evidence."""
        xp, weights = namespace(self.means), self.weights[:, None]
        signal = matmul(self.means.T, weights * self.means)
        if self.roots is None:
            return signal + xp.eye(len(signal), dtype=signal.dtype)
        if self.roots.ndim == 2:
            return signal + xp.diag((weights * self.roots**2).sum(0))
        return signal + (weights[..., None] * matmul(self.roots, self.roots.mT)).sum(0)

    def colour(self, index: Any, noise: Any) -> Any:
        """Standard normal rows `noise` as noise of the components `index`."""
        if self.roots is None:
            return noise
        roots = self.roots[index]
        return roots * noise if roots.ndim == 2 else (roots * noise[:, None]).sum(-1)


def build_mixture(outputs: Any, noise: AbstractLikelihood, weights: Any) -> Mixture:
    noise = only_gaussian(noise, "A Gaussian mixture", "Use eig or eig_objective.")
    if isinstance(outputs, np.ndarray):
        noise._check(outputs)
    xp = namespace(outputs)
    weights = weights.astype(outputs.dtype)
    # Differences from one row are exact where a large offset would spoil the mean's sum.
    rough = outputs - outputs[:1]
    centre = outputs[0] + (weights[:, None] * rough).sum(0)
    root, full = noise._root(outputs)
    roots = None
    if noise.relative is not None:
        root, roots = xp.exp((weights[:, None] * xp.log(_diagonal(root, full))).sum(0)), root
        roots, full = roots / (root[None, :, None] if full else root[None]), False
    whitener = xp.linalg.inv(root).T if full else 1 / root
    means = _apply(outputs - centre[None], whitener)
    return Mixture(means, weights, roots, centre, whitener, xp.log(_diagonal(root, full)).sum())


def in_its_coordinates(outputs: Any, likelihood: AbstractLikelihood) -> Any:
    """The outputs as `gaussian_mixture` takes them."""
    return outputs if isinstance(likelihood, GaussianNoise) else likelihood._embedded(outputs)


def gaussian_mixture(outputs: Any, likelihood: AbstractLikelihood, weights: Any) -> Mixture:
    """The mixture itself for Gaussian noise. For other data a Gaussian one that has its shape."""
    if isinstance(likelihood, GaussianNoise):
        return build_mixture(outputs, likelihood, weights)
    if isinstance(outputs, np.ndarray):
        likelihood._check(outputs)
    return build_mixture(likelihood._embedded(outputs), GaussianNoise(std=1.0), weights)


def _diagonal(root: Any, full: bool) -> Any:
    return root.diagonal(axis1=-2, axis2=-1) if full else root


def _apply(rows: Any, whitener: Any) -> Any:
    return rows * whitener[None] if whitener.ndim == 1 else matmul(rows, whitener)
