"""What the drivers return."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._base.arrays import Host, brief
from .display import Shown, interval_text


@dataclasses.dataclass(frozen=True)
class Estimate(Shown):
    """An expected information gain, in nats.

    `[lower, upper]` is a 95% interval that covers sampling error and the estimator's bias;
    `stderr` is the sampling error alone. `converged` says that the half-width met the tolerance.
    `entropy` is that of the evidence, and `evaluations` counts model runs and derivative passes.
    """

    eig: float
    entropy: float
    stderr: float
    lower: float
    upper: float
    converged: bool
    method: str
    evaluations: int
    warnings: tuple[str, ...] = ()

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            ("EIG", f"{self.eig:.5g} nats"),
            ("95% interval", interval_text(self.lower, self.upper)),
            ("converged", "yes" if self.converged else "no"),
            ("method", self.method),
            ("model runs", f"{self.evaluations:,}"),
            *(("warning", message) for message in self.warnings),
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum(Shown):
    """The best design found, with its EIG from nodes that the search never saw.

    Attributes:
        design: Laid out as the space is.
        estimate: Its EIG, with any warnings of the search among its own.
        history: The `criterion` at designs on the way to it, each better than those before.
        path: Those designs, along a leading axis.
        criterion: What the search climbed: `mixture`, `linear`, `gaussian` or `laplace`.
        search_evaluations: The model runs and derivative passes of the search, without those of
            the estimate.
        starts: The criterion that each start reached, on common nodes.

    Examples:
        >>> best = jb.optimize(problem, jb.Times(2, 0, 10), key=key)
        >>> bool(best.history[-1] > best.history[0])
        True
    """

    design: Any
    estimate: Estimate
    history: Host
    path: Any = dataclasses.field(repr=False)
    criterion: str
    search_evaluations: int = 0
    starts: tuple[float, ...] = ()

    def _search_rows(self) -> list[tuple[str, ...]]:
        if not self.starts:
            return []
        best = max(self.starts)
        agreed = sum(value >= best - 0.01 * abs(best) for value in self.starts)
        return [
            ("runs of the search", f"{self.search_evaluations:,}"),
            ("starts within 1% of the best", f"{agreed} of {len(self.starts)}"),
        ]

    def _rows(self) -> list[tuple[str, ...]]:
        leaves = jax.tree.leaves_with_path(self.design)
        names = (f"design{jax.tree_util.keystr(path)}" for path, _ in leaves)
        rows = [(name, brief(leaf)) for name, (_, leaf) in zip(names, leaves, strict=True)]
        return [*rows, *self._search_rows(), *self.estimate._rows()]


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison(Shown):
    """Designs scored on common nodes.

    `difference[i, j]` is the EIG of design i less that of design j, and `lower` and `upper` bound
    it at 95%, each pair taken alone.
    """

    estimates: tuple[Estimate, ...]
    difference: Host
    lower: Host
    upper: Host

    @property
    def best(self) -> int:
        """The index of the highest estimate. See `lower[best]` for whether its lead is clear."""
        return int(np.argmax([estimate.eig for estimate in self.estimates]))

    def _rows(self) -> list[tuple[str, ...]]:
        behind = map(interval_text, self.lower[self.best], self.upper[self.best])
        return [
            ("design", "EIG", "95% interval", "behind the best by"),
            *(
                (
                    str(k),
                    f"{e.eig:.5g}",
                    interval_text(e.lower, e.upper),
                    "" if k == self.best else gap,
                )
                for k, (e, gap) in enumerate(zip(self.estimates, behind, strict=True))
            ),
        ]


@dataclasses.dataclass(frozen=True)
class Selection(Shown):
    """Measurements chosen from a table, in order of what each adds.

    `selected` names the picks: column names, group names, or column indices for a bare array.
    `columns` are the indices of all their columns. For each pick, `gains` is what it adds by the
    `criterion`, `runners_up` are the best others in its place with what they would add, and
    `survival` is the share of resampled ensembles that choose it again. `baseline` is what the
    existing measurements give alone; `estimate` is for them and the picks together.
    """

    selected: tuple[str | int, ...]
    columns: tuple[int, ...]
    gains: tuple[float, ...]
    runners_up: tuple[tuple[tuple[str | int, float], ...], ...]
    survival: tuple[float, ...]
    baseline: float
    cost: float
    criterion: str
    estimate: Estimate

    def _picks(self) -> list[tuple[str, ...]]:
        rows = zip(self.selected, self.gains, self.survival, self.runners_up, strict=True)
        return [
            ("pick", "adds (nats)", "chosen again", "runners-up"),
            *(
                (
                    str(name),
                    f"{gain:.4g}",
                    f"{share:.0%}",
                    ", ".join(f"{n} ({g:.4g})" for n, g in others),
                )
                for name, gain, share, others in rows
            ),
        ]

    def _rows(self) -> list[tuple[str, ...]]:
        return [*self._picks(), *self.estimate._rows()]


@dataclasses.dataclass(frozen=True)
class ErrorTerms(Shown):
    """The three errors of the paper's theorems for the EIG of a coarse model, in nats.

    `delta` is δ_K, the root-mean-square distance of the coarse outputs from the fine ones in
    units of the noise, and `model` the change of the EIG that it causes. `nodes` and `rule` are
    the root-mean-square errors due to M and to N. `refine` names the largest of the three.
    """

    eig: float
    delta: float
    model: float
    nodes: float
    rule: float

    @property
    def refine(self) -> str:
        return max(("model", "nodes", "rule"), key=lambda name: getattr(self, name))

    def _rows(self) -> list[tuple[str, ...]]:
        values = [(name, f"{value:.3g}") for name, value in dataclasses.asdict(self).items()]
        return [*values, ("refine", self.refine)]
