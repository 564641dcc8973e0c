"""What the generated problems differ in. A new feature is a new level here."""

from typing import NamedTuple

import numpy as np

from . import data, priors


class Levels(NamedTuple):
    prior: str
    data: str
    gain: str
    question: str
    earlier: int
    precision: str
    scale: str
    model: str


FACTORS = Levels(
    prior=[*priors.FAMILIES, "fitted", "on a simplex", priors.MANY],
    data=list(data.KINDS),
    gain=["low, by quadrature", "high, by a hidden linear model"],
    question=["all of x", "an index", "a forecast", "a std"],
    earlier=[0, 1, 50],
    precision=["float32", "float64"],
    scale=["plain", "offsets", "units"],
    model=["compiled", "black box"],
)
# The share of the problems that have a high gain.
_HIGH = 0.25
# A seed keeps its problem, so a level that is added is drawn only from a higher seed on.
_FIRST_SEEDS = {"on a simplex": 50_000, "a std from the model": 50_000, priors.MANY: 60_000}


def levels_of(seed):
    """A linear model can hide only behind a smooth prior and Gaussian noise."""
    rng = np.random.default_rng([seed, 0])
    choices = FACTORS._replace(prior=FACTORS.prior[:-1], gain=FACTORS.gain[:1])
    if rng.random() < _HIGH:
        choices = FACTORS._replace(
            prior=[*priors.INVERTIBLE, priors.MANY], data=data.GAUSSIAN, gain=FACTORS.gain[1:]
        )
    known = ([level for level in own if seed >= _FIRST_SEEDS.get(level, 0)] for own in choices)
    levels = Levels(*(own[rng.integers(len(own))] for own in known))
    # Under a precision, `condition` refuses a black box.
    is_refused = levels.prior == priors.MANY and levels.earlier
    return levels._replace(model=FACTORS.model[0]) if is_refused else levels


class Scale(NamedTuple):
    """A number s is stated as `offset + unit * s`."""

    offset: float = 0.0
    unit: float = 1.0

    @staticmethod
    def of(levels, rng):
        """An offset leaves four digits in float32, and ten in float64."""
        if levels.scale == "offsets":
            digits = 2.5 if levels.precision == "float32" else 5.5
            return Scale(offset=float(np.round(10 ** rng.uniform(digits - 1, digits))))
        return Scale(unit=10 ** rng.uniform(-8, 8)) if levels.scale == "units" else Scale()

    def stated(self, standard):
        return self.offset + self.unit * standard

    def standard(self, stated):
        return (stated - self.offset) / self.unit
