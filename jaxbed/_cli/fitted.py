"""What the readings in hand have taught, in the file's own names and units."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Host
from .._estimate.tempering import systematic
from .._io.fit import Fit
from .._io.problem_file import Study
from .._io.readings import Readings
from .._io.results import as_csv
from .._nodes.stream import Stream
from .._runtime.forecasts import values_at
from .._runtime.sources import source_of
from .output import Rows

# So many draws of the posterior are solved. They place a quantile of 5% to about 1%.
_DRAWS = 512
# The median, and the ends of the central 90% and 95%.
_LEVELS = np.array([0.5, 0.05, 0.95, 0.025, 0.975])
# A reading is remarked on if it is so many of its own stds from the fit.
_FAR = 4.0


def spelt(values: Any, spread: float) -> list[str]:
    """Each to two digits of the `spread`, or of itself if it is smaller."""

    def one(value: float) -> str:
        own, last = (int(np.floor(np.log10(size or 1))) for size in (abs(value), spread))
        last = max(min(own, last) - 1, own - 11)
        return f"{value:.{max(-last, 0)}f}" if -5 < own < 7 else f"{value:.{own - last}e}"

    return list(map(one, np.ravel(values)))


@dataclasses.dataclass
class Fitted:
    study: Study
    readings: Readings
    fit: Fit
    # At the `_LEVELS`: of each uncertain number before the readings, and of those and then the
    # forecasts after them.
    before: Float[np.ndarray, "levels numbers"]
    after: Float[np.ndarray, "levels numbers+forecasts"]
    # Of the readings, in the units of their y.
    predicted: Float[np.ndarray, "draws readings"]
    # The draws, and their solutions.
    x: Host
    solutions: Any

    @staticmethod
    def of(study: Study) -> "Fitted | None":
        if study.fit is None or study.readings is None:
            return None
        posterior, (forward, prior) = (
            study.fit.posterior,
            (study.before.forward, study.before.prior),
        )
        points, weights = np.asarray(posterior.points), np.asarray(posterior.weights, float)
        source = source_of(forward, prior, study.readings.rows.places[:1], None)
        x = points[systematic(weights / weights.sum(), _DRAWS, 0.5)]
        solutions, columns = source.solutions(x), [place for _, place in study.solve.numbers]
        drawn = source.parameters(Stream(prior.dim, np.random.default_rng(0), 1).take(len(points)))
        after = np.quantile(points, _LEVELS, axis=0, weights=weights, method="inverted_cdf")[
            :, columns
        ]
        if study.forecasts is not None:
            values = values_at(study.forecasts, forward, x, solutions)
            after = np.hstack([after, np.quantile(values, _LEVELS, axis=0)])
        predicted = np.asarray(jax.jit(jax.vmap(study.readings.forward.of))(x, solutions))
        before = np.quantile(drawn[:, columns], _LEVELS, axis=0)
        return Fitted(study, study.readings, study.fit, before, after, predicted, x, solutions)

    @property
    def names(self) -> list[tuple[str, str]]:
        """Each with its unit, where the file gives one."""
        word, numbers = self.study.words.coefficient, self.study.solve.numbers
        own = [word + name[5:] if name.split()[0] == "field" else name for name, _ in numbers]
        if word == "transmissivity":
            own = ["recharge" + name[6:] if name.split()[0] == "source" else name for name in own]
        return [(name, "") for name in own] + [(f.name, f.unit) for f in self.study.spec.forecasts]

    @property
    def estimates(self) -> Rows:
        rows = [("given the readings", "best estimate", "90% interval", "90% interval before them")]
        for k, (name, unit) in enumerate(self.names):
            median, low, high = spelt(self.after[:3, k], np.ptp(self.after[1:3, k]))
            earlier = self.before[1:3, k] if k < self.before.shape[1] else None
            before = "" if earlier is None else " to ".join(f"{own:.3g}" for own in earlier)
            rows.append((name, f"{median} {unit}".strip(), f"{low} to {high}", before))
        return rows

    @property
    def misfits(self) -> Host:
        """Of the best estimates, in stds of each reading as the file states it."""
        readings = self.readings
        fitted = readings.within_limits(np.median(self.predicted, axis=0))
        return (readings.y - fitted) / np.sqrt(readings.covariance().diagonal())

    @property
    def fits(self) -> Float[np.ndarray, "3 readings"]:
        """The median and the central 90%, in the units of the table."""
        readings = self.readings
        ends = np.quantile(self.predicted, _LEVELS[:3], axis=0)
        return np.exp(ends, where=readings.is_logarithm, out=ends)

    def _records(self) -> list[dict[str, Any]]:
        readings = self.readings
        rows, places = readings.rows, self.study.frame.outward(readings.rows.places)
        columns = {"name": rows.names, **dict(zip("xyz", places.T, strict=False))}
        if np.isfinite(rows.times).any():
            columns["time"] = np.where(np.isnan(rows.times), None, rows.times)  # type: ignore[call-overload]
        columns |= {"quantity": rows.quantities, "value": rows.values, "std": rows.stds}
        columns |= dict(zip(("fitted", "low_90", "high_90"), self.fits, strict=True))
        lists = (own.tolist() for own in (*columns.values(), self.misfits))
        return [
            dict(zip([*columns, "misfit"], row, strict=True)) for row in zip(*lists, strict=True)
        ]

    @property
    def fields(self) -> dict[str, Any]:
        estimates = [
            {"name": name, "median": own[0], "interval_90": own[1:3], "interval_95": own[3:]}
            for (name, _), own in zip(self.names, self.after.T, strict=True)
        ]
        widening = self.fit.widening
        return {"estimates": estimates, "readings": self._records(), "noise_widened_by": widening}

    @property
    def files(self) -> dict[str, str | bytes]:
        records = self._records()
        return {"fit.csv": as_csv([tuple(records[0]), *(tuple(one.values()) for one in records)])}

    @property
    def tables(self) -> list[Rows]:
        return [self.estimates] * bool(self.names)

    @property
    def warnings(self) -> list[str]:
        fit, rows, misfits = self.fit, self.readings.rows, np.abs(self.misfits)
        worst = int(misfits.argmax())
        text = (
            f"The {rows.quantities[worst]} {rows.label(worst)} is "
            f"{misfits[worst]:.2g} of its standard deviations from the fit. Check it."
        )
        return [*fit.warnings, *[text] * bool(misfits[worst] > _FAR * fit.widening)]
