"""Any data, followed by entries with Gaussian noise. That is how forecasts are read."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._base.arrays import Host, namespace
from .base import AbstractLikelihood, Working
from .gaussian import GaussianNoise


def with_entries(likelihood: AbstractLikelihood, outputs: int, stds: Host) -> AbstractLikelihood:
    """`likelihood` for the first `outputs`, and independent noise of `stds` for those after."""
    if isinstance(likelihood, GaussianNoise):
        return likelihood._followed_by(outputs, stds)
    return Beside(likelihood, GaussianNoise(std=stds), outputs, len(stds))


class Beside(AbstractLikelihood):
    first: AbstractLikelihood
    second: GaussianNoise
    # The outputs of each.
    size: int = eqx.field(static=True)
    added: int = eqx.field(static=True)

    def _parts(self, *arrays: Any) -> list[tuple[Any, ...]]:
        """Each likelihood with its own columns, of y or of the outputs."""
        own = (slice(None, -self.added), slice(-self.added, None))
        return [
            (likelihood, *(array[..., columns] for array in arrays))
            for likelihood, columns in zip((self.first, self.second), own, strict=True)
        ]

    def _each(self, method: str, *arrays: Any) -> Any:
        found = [getattr(likelihood, method)(*own) for likelihood, *own in self._parts(*arrays)]
        return namespace(*found).concatenate(found, axis=-1)

    def _log_prob(self, y: Any, outputs: Any) -> Any:
        return sum(likelihood._log_prob(*own) for likelihood, *own in self._parts(y, outputs))

    def _sample(self, random: np.random.Generator, outputs: Host) -> Host:
        return np.hstack(
            [likelihood._sample(random, own) for likelihood, own in self._parts(outputs)]
        )

    def _whiten(self, outputs: Any, vectors: Any) -> Any:
        parts = self._parts(outputs, vectors.mT)
        found = [likelihood._whiten(own, rows.mT) for likelihood, own, rows in parts]
        return namespace(*found).concatenate(found, axis=-2)

    def _residual(self, y: Any, outputs: Any) -> Any:
        return self._each("_residual", y, outputs)

    def _embedded(self, outputs: Any) -> Any:
        return self._each("_embedded", outputs)

    def _working(self, y: Any, outputs: Any, jacobian: Any) -> Working:
        parts = self._parts(y, outputs, jacobian.T)
        residuals, slopes, misfits = zip(
            *(likelihood._working(y, own, rows.T) for likelihood, y, own, rows in parts),
            strict=True,
        )
        xp = namespace(*slopes)
        return Working(xp.concatenate(residuals), xp.concatenate(slopes), sum(misfits))

    def _check(self, outputs: Host) -> None:
        self.first._check(outputs[:, : self.size])

    def _of_outputs(self, kept: list[int]) -> AbstractLikelihood:
        own, added = (
            [k for k in kept if k < self.size],
            [k - self.size for k in kept if k >= self.size],
        )
        first, stds = self.first._of_outputs(own), np.broadcast_to(self.second.std, self.added)
        return with_entries(first, len(own), stds[added]) if added else first

    def _plain(self) -> "Beside":
        return Beside(self.first._plain(), self.second, self.size, self.added)

    def _pair_work(self, outputs: int) -> float:
        return self.first._pair_work(self.size) + 2.0 * self.added

    @property
    def _is_exact(self) -> bool:
        return self.first._is_exact

    @property
    def _has_information(self) -> bool:
        return self.first._has_information

    @property
    def _has_scale(self) -> bool:
        return self.first._has_scale

    @property
    def _has_heavy_tails(self) -> bool:
        return self.first._has_heavy_tails
