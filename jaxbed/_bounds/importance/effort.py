"""What importance sampling spends on one datum, and what to try when that is not enough."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import power_of_two_below
from ..._problem.likelihoods import AbstractLikelihood

# Bounds this many nats apart for one datum show that its proposal failed. Weights that far apart
# show that its shape is wrong.
FAILURE = 2.0
_MOST_STARTS, _MOST_RIDGE_STEPS, _MOST_DRAWS, _MOST_COPIES = 64, 6, 2**14, 16
_ON_A_RIDGE = 2
# With fewer, all the draws of some data are wide ones or come from the prior, and miss.
_AMONG_WIDE_DRAWS = 8
# The heaviest of this many noise levels from the prior lies within a std or two of any posterior.
_PILOT_DRAWS = 8
# With fewer, all the draws of a datum may lie beyond a limit of detection. That only widens the
# bounds.
_DRAWS_FOR_HEAVY_TAILS = 64
# Wide draws give the weights about this variance of their own. A Gaussian that leaves less is
# better without them.
_VARIANCE_OF_WIDE_DRAWS = 0.1
# In more dimensions than this, some direction is poorly seen however many outputs there are.
FEW_DIMENSIONS = 8
# Posteriors count as curved if more than this share of them have uneven weights.
_CURVED_SHARE = 0.1
# Among this many draws some weights are always uneven. If the gap is then under this many nats,
# the proposal fits, and only more draws will narrow it.
_MANY_DRAWS, _SMALL_GAP = 32, 0.1


class Effort(NamedTuple):
    starts: int  # of Gauss-Newton; with 0 the proposal is the prior
    ridge_steps: int  # at most
    draws: int
    # Those that centre the proposal first, where a noise level is unknown.
    pilot_draws: int = 0
    # Draws of u for each v. They share its Jacobians.
    copies: int = 1
    # Whether ridge steps keep the mode's Jacobian, and so take one run each.
    is_chord: bool = False
    # Whether the proposal has no wide draws.
    is_thin: bool = False
    # Whether the draws, and the truth, come in antithetic pairs. Not with copies.
    is_paired: bool = False

    @property
    def kin(self) -> int:
        """The points that are drawn together."""
        return self.copies + self.is_paired

    @property
    def is_rough(self) -> bool:
        """Whether a mode need only be near, since the steps along the ridge put it right."""
        return self.starts == 1 and self.ridge_steps > 0

    def runs(self, jacobian_runs: int, node_runs: int, iterations: float, steps: float) -> float:
        """For one evidence. `node_runs` is above one after earlier data."""
        draws, truths = (
            self.draws + self.pilot_draws,
            (2 if self.pilot_draws else 1) * (1 + self.is_paired),
        )
        steps = (
            min(steps, self.ridge_steps)
            * (draws + truths)
            / (jacobian_runs if self.is_chord else 1)
        )
        jacobians = self.starts * (iterations + steps)
        return jacobians * jacobian_runs + (self.copies * (draws + truths) - truths) * node_runs


def _for_a_noise_level(dim: int, has_target: bool) -> Effort:
    """It is drawn as widely as its prior, so the ridge is far from the mode, and takes more steps.

    All that the data see then moves with u, whose many dimensions need several draws for each
    level. A target's gain has the gaps of two evidences, which more draws close for less than
    more steps do.
    """
    if dim > FEW_DIMENSIONS:
        return Effort(1, 3, 16, _PILOT_DRAWS, min(power_of_two_below(dim / 2), _MOST_COPIES))
    return Effort(1, 1, 64, _PILOT_DRAWS) if has_target else Effort(1, 2, 16, _PILOT_DRAWS)


def first_efforts(
    dim: int, rows: int, has_target: bool, likelihood: AbstractLikelihood
) -> list[Effort]:
    """For data of so many `rows`. The best first, then what a smaller budget allows.

    A draw on a ridge takes a Jacobian, and two of them do what dozens from a Gaussian do. So few
    get thin tails: a datum with none in the middle has a poor upper bound. The gain about a target
    is a small difference, in which wide draws are mostly noise, so it tries without them too. Its
    draws come in antithetic pairs, which cancel the skewness of a nearly Gaussian posterior.
    """
    efforts, has_ridge = [], dim > min(rows, FEW_DIMENSIONS)
    if likelihood._has_scale:
        efforts.append(_for_a_noise_level(dim, has_target))
    if likelihood._has_heavy_tails:
        efforts.append(Effort(1, 1, 8) if has_ridge else Effort(1, 0, _DRAWS_FOR_HEAVY_TAILS))
    plain = (
        Effort(1, 1, _ON_A_RIDGE, is_thin=True, is_paired=has_target)
        if has_ridge
        else Effort(1, 0, 8, is_thin=has_target, is_paired=has_target)
    )
    return [*efforts, plain]


def harder_efforts(
    effort: Effort,
    dim: int,
    gaps: Float[np.ndarray, " data"],
    unevenness: Float[np.ndarray, " data"],
    has_heavy_tails: bool,
) -> Iterator[Effort]:
    """Ever harder ones, against what kept the bounds of these data apart.

    Draws of even weight fit the mode that was found, so a failure beside them is a mode that was
    not. So is a failure among data that mostly go well. Uneven weights for many show a poor shape.
    More draws help in either case, but slowly. They alone mend the uneven weights of a noise level
    that is drawn as widely as its prior.
    """
    starts, ridge_steps, draws, pilot_draws, copies, is_chord, is_thin, is_paired = effort
    # Outliers make modes of their own, so there a few failures say nothing of the shape.
    usual_gap = np.median(gaps) if has_heavy_tails else gaps.mean()
    fits = draws >= _MANY_DRAWS and usual_gap < _SMALL_GAP
    is_curved = dim > 1 and not fits and float(np.mean(unevenness > FAILURE)) > _CURVED_SHARE
    is_missed = (gaps > FAILURE) & ((unevenness < FAILURE) | (not is_curved))
    lacks_modes = gaps[is_missed].sum() > max(gaps.sum() / 2, 0)
    # A ridge that some draws missed looks like any other failure, and is the cheapest to mend.
    may_follow = is_curved or (ridge_steps > 0 and bool(gaps.max() > FAILURE))
    may_follow &= not pilot_draws and starts > 0 and ridge_steps < _MOST_RIDGE_STEPS
    # Otherwise the gap is about the variance of the weights over their count.
    is_thin &= may_follow or bool(draws * gaps.mean() < _VARIANCE_OF_WIDE_DRAWS)
    if is_chord and not lacks_modes:
        yield effort._replace(is_chord=False)
    while True:
        if may_follow and ridge_steps < _MOST_RIDGE_STEPS and (ridge_steps or not lacks_modes):
            ridge_steps, draws = _MOST_RIDGE_STEPS, _ON_A_RIDGE if is_thin else draws
        elif lacks_modes and 0 < starts < _MOST_STARTS:
            starts, draws = 4 * starts, draws if ridge_steps else 2 * draws
        elif draws < _MOST_DRAWS:
            draws *= 4
        else:
            return
        draws = draws if is_thin else max(draws, _AMONG_WIDE_DRAWS)
        # A pilot and copies are for one mode.
        single = (pilot_draws, copies) if starts == 1 else (0, 1)
        yield Effort(starts, ridge_steps, draws, *single, False, is_thin, is_paired)
