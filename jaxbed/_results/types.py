"""What the drivers return."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._base.arrays import Host
from .._base.text import listed, printable
from .display import Shown, interval_text, lines_of, two_digits

# An interval narrower than this share of its value says no more than the two digits of that do.
_SHARP = 0.2
# More entries than this print as a few, and their range.
_MOST_SHOWN = 1000
# No value is shown within an interval whose ends are further apart than this factor.
_VAGUE = 3.0
_ROUNDS_SHOWN, _LOSSES_SHOWN = 5, 10
# The method of an answer from a Jacobian. Its interval is from zero to infinity.
LINEARISED = "linearised"


@dataclasses.dataclass(frozen=True)
class Estimate(Shown):
    """An expected information gain, in nats.

    Attributes:
        eig: The estimate. Where the interval is wide, use that: no value is printed there.
        entropy: That of the evidence. With a `Forecast` beyond the mixture's ceiling it is rough.
        stderr: The sampling error alone.
        lower: With `upper`, a 95% interval that covers sampling error and the estimator's bias.
        upper: Its upper end.
        converged: Whether the half-width met the tolerance.
        method: `linear`, `mixture`, `importance`, `nested`, `emulator` or `gaussian`; from a
            Jacobian `linearised`, which has no interval.
        evaluations: The model runs and derivative passes.
        warnings: What would help, and what else to know.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> found = jb.eig(line, [-2.0, 2.0], key=key)
        >>> found.converged and found.lower <= found.eig <= found.upper
        True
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

    @property
    def _has_a_value(self) -> bool:
        is_assumed = self.method in ("gaussian", LINEARISED)
        return self.converged or is_assumed or self.upper <= _VAGUE * self.lower

    def _rows(self) -> list[tuple[str, ...]]:
        if self.method == LINEARISED:
            value = ("EIG", f"{self.eig:.5g} nats if the model is linear, with no interval")
            return [value, *(("warning", message) for message in self.warnings)]
        return [
            (
                "EIG",
                f"{self.eig:.5g} nats" if self._has_a_value else "not known beyond its interval",
            ),
            ("95% interval", interval_text(self.lower, self.upper)),
            ("converged", "yes" if self.converged else "no"),
            ("method", self.method),
            ("model runs", f"{self.evaluations:,}"),
            *(("warning", message) for message in self.warnings),
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty(Shown):
    """How well each parameter or forecast is known now, and will be after a measurement.

    Attributes:
        names: Of the entries. The arrays have one for each.
        before: The prior standard deviation.
        after: The root of the posterior variance, averaged over the data that may come.
        lower: With `upper`, a 95% interval for `after` that covers sampling error and bias.
        upper: Its upper end.
        converged: Whether every half-width met the tolerance.
        method: `linear`, `mixture`, `importance` or `emulator`; for a small table `gaussian`.
        evaluations: The model runs and derivative passes.
        warnings: What else to know.

    Examples:
        >>> one = jb.Problem(lambda x, _: x, jb.Normal(0, std=4), jb.GaussianNoise(std=3))
        >>> print(jb.uncertainty(one, None, key=key).after.round(2))
        [2.4]
    """

    names: tuple[str, ...]
    before: Host
    after: Host
    lower: Host
    upper: Host
    converged: bool
    method: str
    evaluations: int
    warnings: tuple[str, ...] = ()

    def _lines(self, units: Sequence[str] = ()) -> list[str]:
        """An answer that is not known to the tolerance is given as its interval."""
        lines = []
        for k in self._shown:
            name = self.names[k]
            unit = f" {units[k]}" if units and units[k] else ""
            after = f"±{two_digits(self.after[k])}{unit} after"
            if self.method == LINEARISED:
                after += " if the model is linear"
            elif not self.converged and self.upper[k] - self.lower[k] > _SHARP * self.after[k]:
                ends = (
                    f"between ±{two_digits(self.lower[k])} and ±{two_digits(self.upper[k])}{unit}"
                )
                is_assumed = self.method == "gaussian"
                after = (
                    f"{after} if all is Gaussian, and else {ends}"
                    if is_assumed
                    else f"{ends} after"
                )
            lines.append(f"{name}: ±{two_digits(self.before[k])}{unit} now, {after}")
        return lines + self._left_out

    @property
    def _shown(self) -> list[int]:
        """Of very many, the first and the last."""
        every = list(range(len(self.names)))
        return every if len(every) <= _MOST_SHOWN else every[:3] + every[-3:]

    @property
    def _left_out(self) -> list[str]:
        if len(self.names) <= _MOST_SHOWN:
            return []
        now, after = (
            f"±{two_digits(own.min())} to ±{two_digits(own.max())}"
            for own in (self.before, self.after)
        )
        return [f"All {len(self.names):,} are in .before and .after: {now} now, {after} after"]

    def __str__(self) -> str:
        return "\n".join(map(printable, self._lines()))

    def _rows(self) -> list[tuple[str, ...]]:
        if self.method == LINEARISED:
            return [(line,) for line in self._lines()]
        is_shown = (
            (self.upper <= _VAGUE * self.lower) | self.converged | (self.method == "gaussian")
        )
        afters = np.where(is_shown, [f"{after:.3g}" for after in self.after], "not known").tolist()
        columns = self.names, self.before, afters, self.lower, self.upper
        rows: Any = ([own[k] for own in columns] for k in self._shown)
        return [
            ("", "std now", "std after", "95% interval of that"),
            *(
                (name, f"{before:.3g}", after, interval_text(lower, upper))
                for name, before, after, lower, upper in rows
            ),
            *((line,) for line in self._left_out),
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
        uncertainty: With `goal="variance"`, what the design leaves of the target. The criterion is
            then -½ log of the mean share of the variance that is left.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> best = jb.optimize(line, jb.Times(2, -2, 2), key=key)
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
    uncertainty: Uncertainty | None = None

    def _search_rows(self) -> list[tuple[str, ...]]:
        if not self.starts:
            return []
        best, runs = max(self.starts), self.search_evaluations
        agreed = sum(value >= best - 0.01 * abs(best) for value in self.starts)
        return [
            ("runs of the search", f"{runs:,}" if runs else "those of the estimate"),
            ("starts within 1% of the best", f"{agreed} of {len(self.starts)}"),
        ]

    def _rows(self) -> list[tuple[str, ...]]:
        leaves = jax.tree.leaves_with_path(self.design)
        names = (f"design{jax.tree_util.keystr(path)}" for path, _ in leaves)
        rows = [
            (name * (k == 0), text)
            for name, (_, leaf) in zip(names, leaves, strict=True)
            for k, text in enumerate(lines_of(leaf))
        ]
        left = self.uncertainty._rows() if self.uncertainty else []
        return [*rows, *left, *self._search_rows(), *self.estimate._rows()]


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison(Shown):
    """Designs scored on common nodes.

    Attributes:
        estimates: An `Estimate` for each design.
        difference: `difference[i, j]` is the EIG of design i less that of design j.
        lower: With `upper`, a 95% interval for each difference taken alone.
        upper: Its upper ends.

    Examples:
        >>> line = jb.Problem(
        ...     lambda x, t: x[0] + x[1] * t, jb.Normal([0, 0], std=2), jb.GaussianNoise(std=0.5)
        ... )
        >>> jb.compare(line, [[0.0, 1.0], [-2.0, 2.0]], key=key).best
        1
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
                    f"{e.eig:.5g}" if e._has_a_value else "not known",
                    interval_text(e.lower, e.upper),
                    "" if k == self.best else gap,
                )
                for k, (e, gap) in enumerate(zip(self.estimates, behind, strict=True))
            ),
        ]


@dataclasses.dataclass(frozen=True)
class Selection(Shown):
    """Measurements chosen from a table, in order of what each adds.

    Attributes:
        selected: The picks: column names, group names, or column indices for a bare array.
        columns: The indices of all their columns.
        gains: What each adds by the `criterion`: nats, or the share of the variance that it
            removes.
        runners_up: For each pick, the best others in its place, with what they would add.
        survival: The share of resampled ensembles that choose each again. Empty for a linear model.
        baseline: What the existing measurements give alone.
        cost: Of the picks.
        criterion: `mixture`, `gaussian`, `linear` or, with an emulator, `laplace`; followed by
            `variance` for that goal.
        estimate: The EIG of the existing measurements and the picks together.
        uncertainty: With a target, each forecast's std before and after those.
        present: For a linear model, each forecast's std with the existing measurements alone.
        losses: For a linear model, each existing measurement, what is lost by the `criterion`
            without it alone, and the forecasts' stds then. The picks are not counted on.
        spare: Those that can go together, up to 200: no forecast's std rises by over 1%, or
            without a target the gain falls by no more.

    Examples:
        >>> runs = np.random.default_rng(0).normal(size=(400, 1)) * [0.1, 1.0, 0.5]
        >>> picks = jb.select(runs, jb.GaussianNoise(std=1.0), 1, key=key, rtol=0.3)
        >>> picks.survival
        (1.0,)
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
    uncertainty: Uncertainty | None = None
    present: tuple[float, ...] = ()
    losses: tuple[tuple[str | int, float, tuple[float, ...]], ...] = ()
    spare: tuple[str | int, ...] = ()

    @property
    def _unit(self) -> str:
        return "share of the variance" if self.criterion.endswith("variance") else "nats"

    def _picks(self) -> list[tuple[str, ...]]:
        columns = {
            "pick": list(map(str, self.selected)),
            f"adds ({self._unit})": [f"{gain:.4g}" for gain in self.gains],
            "chosen again": [f"{share:.0%}" for share in self.survival],
            "runners-up": [", ".join(f"{n} ({g:.4g})" for n, g in own) for own in self.runners_up],
        }
        return list(zip(*([name, *own] for name, own in columns.items() if own), strict=True))

    def _forecasts(self) -> list[tuple[str, ...]]:
        if (left := self.uncertainty) is None or not self.present:
            return left._rows() if left else []
        rows = zip(left.names, left.before, self.present, left.after, strict=True)
        return [
            ("std of", "from the prior", "with the present network", "after the picks"),
            *((name, *(f"{std:#.6g}" for std in stds)) for name, *stds in rows),
        ]

    def _losses(self, most: int = _LOSSES_SHOWN, *, spare: bool = False) -> list[tuple[str, ...]]:
        """The cheapest of those that are `spare`, or of the others."""
        shown = [own for own in self.losses if (own[0] in self.spare) == spare][:most]
        title = "spare" if spare else "next to retire"
        rows = [(title, f"loses ({self._unit})", *["worst rise of a std"] * bool(self.present))]
        for name, loss, stds in shown:
            rise = [f"{max(np.divide(stds, self.present)) - 1:.2%}"] if stds else []
            rows.append((str(name), f"{round(loss, 9):.3g}", *rise))
        return rows * bool(shown)

    def _spare(self) -> list[tuple[str, ...]]:
        names = f": {listed(self.spare, 6)}" * bool(self.spare)
        text = f"{len(self.spare):,} of the {len(self.losses):,} present{names}"
        return [("can be retired together", text)] * bool(self.losses)

    def _rows(self) -> list[tuple[str, ...]]:
        retired = [*self._losses(), *self._spare()]
        return [*self._forecasts(), *self._picks(), *retired, *self.estimate._rows()]


@dataclasses.dataclass(frozen=True, eq=False)
class Rehearsal(Shown):
    """What a whole adaptive study is expected to gain, from simulated ones.

    Attributes:
        estimate: The gain of all rounds together, in nats.
        by_round: The gain so far after each round. It ends at that of the `estimate`.
        lower: With `upper`, a 95% interval for each of those taken alone.
        upper: Its upper ends.
        studies: How many were simulated.
        fixed: The same for designs that are chosen one after another before any data.
        random: And for designs at random.

    Examples:
        >>> coin = jb.Problem(lambda x, d: x, jb.Samples([0.1, 0.9]), jb.Bernoulli())
        >>> study = jb.Adaptive(coin, jb.Choice([0.0]), key=key)
        >>> jb.rehearse(study, 4, key=key, rtol=0.1).rounds_for(0.4)
        2
    """

    estimate: Estimate
    by_round: Host
    lower: Host
    upper: Host
    studies: int
    fixed: "Rehearsal | None" = None
    random: "Rehearsal | None" = None

    def rounds_for(self, nats: float) -> int | None:
        """The fewest rounds whose interval lies above this gain; None if these are too few."""
        return int(is_enough.argmax()) + 1 if (is_enough := self.lower >= nats).any() else None

    def _rows(self) -> list[tuple[str, ...]]:
        ways = {"adaptive": self, "fixed": self.fixed, "random": self.random}
        shown = {name: own for name, own in ways.items() if own is not None}
        rounds = np.unique(np.linspace(1, len(self.by_round), _ROUNDS_SHOWN).round().astype(int))
        return [
            ("after round", *(f"{name}, nats" for name in shown)),
            *(
                (
                    str(k),
                    *(interval_text(own.lower[k - 1], own.upper[k - 1]) for own in shown.values()),
                )
                for k in rounds
            ),
            ("studies", f"{self.studies:,}"),
            *self.estimate._rows(),
        ]


@dataclasses.dataclass(frozen=True)
class ErrorTerms(Shown):
    """The three errors of the paper's theorems for the EIG of a coarse model, in nats.

    `refine` names the largest.

    Attributes:
        eig: Of the coarse model.
        delta: δ_K, the root-mean-square distance of the coarse outputs from the fine ones, in units
            of the noise.
        model: The change of the EIG that this causes.
        nodes: The root-mean-square error due to M.
        rule: That due to N.

    Examples:
        >>> jb.ErrorTerms(eig=1.2, delta=0.3, model=0.05, nodes=0.01, rule=0.002).refine
        'model'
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
