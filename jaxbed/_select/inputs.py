"""The parameters that made each run of a table, and what an emulator then says of its columns."""

import dataclasses
import itertools
import warnings
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._base.arrays import Host, fresh_key
from .._base.text import counted, listed
from .._bounds.interval import Tolerance
from .._emulator.emulator import FEWEST_RUNS, MOST_PARAMETERS
from .._estimate.driver import score
from .._estimate.emulated.choice import campaign_for
from .._estimate.emulated.draws import check_draws
from .._estimate.emulated.question import Last
from .._estimate.uncertainty import uncertainties
from .._problem.forecast import Forecast
from .._problem.likelihoods import AbstractLikelihood
from .._problem.priors import Fitted, Prior
from .._problem.problem import Problem
from .._results.accuracy import AccuracyWarning
from .._results.types import Estimate, Uncertainty
from .._runtime.campaign import HeldOut
from .._runtime.runs import Runs
from .._tables.frames import as_table
from .._tables.table import Table

# A table's forecasts have no resolution. They are read to this share of their std afterwards, which
# hides 0.005 nats of each.
_RESOLUTION = 0.1

Scores = tuple[Estimate, Uncertainty | None]


def in_order_of(table: Table, inputs: Table, may_lack: bool = False) -> list[int]:
    """The rows of the `inputs`: first one for each run, and then those of runs that are gone.

    Only runs that were dropped as failed may be gone, unless the table `may_lack` others too.
    """
    members, own = table.members, inputs.members
    if not (table._is_labelled and inputs._is_labelled):
        if len(own) != len(members) + len(table._dropped):
            raise ValueError(
                f"The inputs have {len(own):,} rows, for {len(members) + len(table._dropped):,} "
                "runs. Give a row for each, in the same order; or give both a column of labels."
            )
        return np.argsort(np.isin(np.arange(len(own)), table._dropped_rows), kind="stable").tolist()
    if own == members:
        return list(range(len(own)))
    rows, known = {label: row for row, label in enumerate(own)}, {*members, *table._dropped}
    if len(rows) < len(own) or len(set(members)) < len(members):
        raise ValueError(
            "Labels repeat, and so cannot match inputs to runs. Give each run its own."
        )
    if lacking := [label for label in members if label not in rows]:
        raise ValueError(
            f"The inputs have no row for {counted(len(lacking), 'run')}: {listed(lacking, 4)}. "
            f"They have {listed(own, 4)}. Give the inputs of these runs, under the same labels."
        )
    if not may_lack and (gone := [label for label in own if label not in known]):
        raise ValueError(
            f"{counted(len(gone), 'member')} of the inputs had no outputs: {listed(gone, 4)}. If "
            "those runs failed, say so with --drop-failed, or give them a row of NaN."
        )
    return [rows.pop(label) for label in members] + list(rows.values())


@dataclasses.dataclass
class Inputs:
    """`points` has a row for each run of the `table`, and then for each that failed."""

    table: Table
    points: Float[np.ndarray, "runs parameters"]
    # None if no emulator can be fitted.
    prior: Prior | None
    is_fitted: bool = False
    notes: tuple[str, ...] = ()
    # Of the design that was scored, with the names of its columns.
    held_out: tuple[HeldOut, list[str]] | None = None

    @staticmethod
    def of(table: Table, inputs: Table, prior: Prior | None, may_lack: bool = False) -> "Inputs":
        rows, names = in_order_of(table, inputs, may_lack), tuple(map(str, inputs.names))
        if inputs.failed().any():
            raise ValueError(f"In the inputs, {inputs.describe_failed()}. Give every parameter.")
        points = inputs.values[rows]
        if prior is None:
            varies = np.ptp(points, axis=0) > 0
            points, names = points[:, varies], tuple(itertools.compress(names, varies))
        unused = "The inputs were not used, so the answer is from the outputs alone."
        if not 0 < points.shape[1] <= MOST_PARAMETERS or len(table.values) < FEWEST_RUNS:
            cause = f"An emulator needs {FEWEST_RUNS} runs, and 1 to {MOST_PARAMETERS:,} parameters"
            return Inputs(table, points, None, notes=(f"{cause}. {unused}",))
        if prior is not None:
            named = names if isinstance(inputs.names[0], str) else ()
            rng, has_replicates = np.random.default_rng(0), table.replicates is not None
            check_draws(points, prior, rng, named, has_replicates=has_replicates)
            return Inputs(table, points, prior)
        with warnings.catch_warnings(
            record=True, action="always", category=AccuracyWarning
        ) as said:
            try:
                prior = Fitted(dict(zip(names, points.T, strict=True)))
            except ValueError as error:
                note = f"No prior can be fitted to the inputs, so state it. {error} {unused}"
                return Inputs(table, points, None, notes=(note,))
        return Inputs(table, points, prior, True, tuple(str(one.message) for one in said or ()))

    def without_failed(self, used: list[int]) -> Table:
        """Moves the points of runs that lack a `used` column to the end. Returns the other runs."""
        failed = np.append(
            self.table.failed(used), np.ones(len(self.points) - len(self.table.values), bool)
        )
        self.points = self.points[np.argsort(failed, kind="stable")]
        self.table = self.table.without_failed(used)
        return self.table

    def adds_to(self, estimate: Estimate, left: Uncertainty | None) -> bool:
        """Whether an emulator may give more than these answers from the outputs alone."""
        is_enough = estimate.converged and (left is None or left.converged)
        is_whole = len(self.points) == len(self.table.values)
        return (
            self.prior is not None
            and len(self.table.values) >= FEWEST_RUNS
            and not (is_enough and is_whole)
        )

    def outputs(self, columns: list[int]) -> Host:
        lost = np.full((len(self.points) - len(self.table.values), len(columns)), np.nan)
        return np.vstack([self.table.values[:, columns], lost])

    def _runs(self, columns: list[int], optimism: float) -> Runs:
        runs, replicates = Runs(self.points, self.outputs(columns)), self.table.replicates
        if replicates is not None:
            runs._replicates = np.resize(replicates, len(self.points))
        runs._made_the_prior, runs._optimism, runs._is_checked = self.is_fitted, optimism, True
        return runs

    def scored(
        self,
        designs: list[list[int]],
        forecasts: list[int],
        noise: AbstractLikelihood,
        plain: Scores,
        tolerance: Tolerance,
        rng: np.random.Generator,
        devices: Mesh | None,
        optimism: float = 0.0,
    ) -> tuple[int, Estimate, Uncertainty | None]:
        """Which of these sets of columns is best by what is sure of it, and its answers.

        `plain` are those of the first from the outputs alone, which stay where they are narrower.
        """
        assert self.prior is not None
        is_same = set(designs[0]) == set(designs[-1])
        designs, last = designs[-1:] if is_same else designs, len(designs) - 1
        columns = [*dict.fromkeys(k for design in designs for k in design), *forecasts]
        problem = Problem(self._runs(columns, optimism), self.prior, noise)
        campaign, places = (
            campaign_for(problem, rng, devices),
            [[columns.index(k) for k in own] for own in designs],
        )
        noises = [noise._of_outputs(own) for own in designs]
        options: Any = {"key": fresh_key(rng), "devices": devices, "campaign": campaign}
        best, left, target = None, None, None
        if forecasts:
            names = [str(self.table.names[k]) for k in forecasts]

            def at(resolution: Any) -> Forecast:
                return Forecast(Last(len(names)), resolution=resolution, names=names, solved=True)

            found = uncertainties(problem, places, target=at(1.0), noises=noises, **options)
            best = int(np.argmin([np.mean((one.upper / one.before) ** 2) for one in found]))
            left, places, noises = found[best], places[best : best + 1], noises[best : best + 1]
            target = at(_RESOLUTION * np.maximum(left.after, 1e-6 * left.before))
        estimates = score(
            problem, places, target=target, noises=noises, **tolerance._asdict(), **options
        ).estimates
        k = int(np.argmax([one.lower for one in estimates]))
        best, estimate = k if best is None else best, estimates[k]
        self.held_out = (
            campaign.held_out[k],
            [str(self.table.names[column]) for column in designs[best]],
        )
        if (is_same or not best) and len(self.points) == len(self.table.values):
            estimate = min(estimate, plain[0], key=lambda one: one.upper - one.lower)
            if left is not None and plain[1] is not None:
                left = min(
                    left,
                    plain[1],
                    key=lambda one: float(np.max((one.upper - one.lower) / one.before)),
                )
        return last if is_same else best, estimate, left


def as_inputs(
    points: Any, prior: Any, table: Table, weights: Any, replicates: Any
) -> Inputs | None:
    """From the arguments of `select`."""
    if points is None and prior is not None:
        raise ValueError("prior= is that of the runs' points=. Give both, or neither.")
    if points is None or isinstance(points, Inputs):
        return points
    if weights is not None:
        raise ValueError(
            "With points= the runs must be plain draws from the prior. Leave weights= out, or "
            "resample the runs by them."
        )
    if not (prior is None or isinstance(prior, Prior)):
        raise ValueError(f"prior must be one such as Uniform(low, high); got {prior!r:.60}.")
    if replicates is not None:
        if np.shape(replicates) != (len(table.values),):
            raise ValueError(
                f"replicates must give a label for each of the {len(table.values)} members."
            )
        table = dataclasses.replace(table, replicates=np.unique(replicates, return_inverse=True)[1])
    inputs = as_table(points)
    return Inputs.of(table, inputs.settled(range(len(inputs.names)), is_chosen=True), prior)
