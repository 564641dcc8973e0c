"""The search under one criterion: screen, exchange, climb, race the finalists, and close in."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Host
from .._runtime.progress import progress
from .climb import Climber, ModelRaised, Units
from .exchange import FEWEST_MOVES, Exchange, reach_within
from .feasible import Feasible
from .scorer import Scorer
from .spaces.base import with_entries

# The sweeps of exchanges before a climb, and the share of near moves in those.
_OPENING_SWEEPS, _OPENING_NEAR = 2, 0.3
# Without a climb the near moves must do its work, in as many sweeps as it takes.
_MOST_SWEEPS, _CLOSING_NEAR = 12, 0.6
# The most rounds of exchange and climb that follow the race.
_CLOSING_ROUNDS = 3
# On renewed nodes: the turns that confirm a move, and those of each heat of a race, after which
# the worse half drops out.
_REPEATS, _HEATS = 4, (2, 4, 12)
# A rise by less than this share of the criterion is none; one by this much is worth a warning.
_SETTLED, _RISING = 2e-4, 5e-3
# The first step of a climb, and the share of the criterion's spread that it may change. A
# coordinate for which it changes more gets steps that are shorter by a factor, down to a millionth.
_FIRST_STEP, _TOLERATED, _SHORTER, _RUNGS = 0.04, 0.05, 4.0, 8
# The steps of a climb that only polishes, beside those of a first one.
POLISH = 0.1
# Designs count as one if no coordinate differs by more.
_SAME = 0.02
# Starts that lie closer in every coordinate would mostly end at one design.
_APART = 0.1
# The most designs of a path that are scored for its history.
_HISTORY = 24


class Found(NamedTuple):
    """`path` leads to the best point, which has this `value` on fresh nodes."""

    path: list[Host]
    value: float
    # What each start reached, on common nodes.
    starts: tuple[float, ...]
    is_rising: bool = False

    @property
    def best(self) -> Host:
        return self.path[-1]


@dataclasses.dataclass
class Explorer:
    """`allowance` is the count of designs that exchanges may score; with none, there are none."""

    space: Feasible
    scorer: Scorer
    # The same criterion on fresh nodes. It is built only if finalists differ.
    make_judge: Callable[[], Scorer]
    climber: Climber | None
    steps: int
    allowance: float
    rng: np.random.Generator
    # The best of the random designs, and its lead over their median.
    top: float = 0.0
    spread: float = 1.0
    is_smooth: bool = True
    failure: str | None = None
    # Whether every design was screened. The best then only need racing.
    is_exhaustive: bool = False

    def __post_init__(self) -> None:
        self.exchange = Exchange(self.space, self.score, self.rng, self.allowance)

    @property
    def is_renewed(self) -> bool:
        return bool(self.scorer.criterion.block)

    @property
    def apart(self) -> float:
        """How far starts should lie from each other."""
        return 0.0 if self.is_exhaustive else _APART

    def score(self, points: Host, turns: Any = 0, scorer: Scorer | None = None) -> Host:
        if not len(points):
            return np.zeros(0)
        if self.climber and not self.allowance and not self.is_renewed and scorer is None:
            values = self.climber.screen(points)
        else:
            values = (scorer or self.scorer)(self.space.chart.decode(points), turns)
        return np.where(np.isfinite(values), values, -np.inf)

    def screen(self, points: Host) -> Float[np.ndarray, " points"]:
        values = self.score(points)
        if len(finite := values[np.isfinite(values)]):
            self.top = float(finite.max())
            spread = max(self.top - float(np.median(finite)), 1e-2 * abs(self.top))
            self.spread = max(spread, 1e-30) if spread else 1.0
        return values

    def _has_risen(self, gain: Any, share: float) -> Any:
        return gain > share * abs(self.top)

    def opened(self, paths: list[list[Host]], share: float) -> tuple[list[list[Host]], int]:
        """After exchanges on this `share` of the allowance, and how many of the first had them."""
        members, designs = max(self.space.members, 1), share * self.exchange.allowance
        sweeps = _OPENING_SWEEPS if self.climber else 2 * _OPENING_SWEEPS
        # With few members, exchanges would take every start to one design, and leave none to climb.
        most = min(len(paths), members) if self.climber else len(paths)
        count = int(np.clip(designs / (members * sweeps * FEWEST_MOVES), 1, most))
        reach = reach_within(designs / (members * sweeps * count), _OPENING_NEAR)
        kept, self.exchange.allowance = self.exchange.allowance - designs, designs
        paths, moving = [list(path) for path in paths], list(range(count))
        with progress("Exchanging", sweeps) as advance:
            for _ in range(sweeps):
                swept = self.exchange.sweep(np.array([paths[k][-1] for k in moving]), reach)
                for k, path in zip(moving, swept.paths, strict=True):
                    paths[k] += path[1:]
                moving = np.compress(self._has_risen(swept.gains, _SETTLED), moving).tolist()
                advance(1)
                if not moving or not swept.is_whole:
                    break
        self.exchange.allowance += kept
        return paths, count

    def _widths(self, point: Host) -> Host:
        """How far each coordinate may step, found by trial: a Box says nothing of the scale."""
        widths, open_ = np.ones(len(point)), np.flatnonzero(self.space.chart.is_smooth)
        (own,) = self.score(point[None])
        for _ in range(_RUNGS):
            steps = _FIRST_STEP * widths * np.where(point < 0.5, 1, -1)
            tried = np.vstack([with_entries(point, k, point[[k]] + steps[k]) for k in open_])
            tried, is_feasible = self.space.settle(tried)
            changes = np.abs(self.score(tried[is_feasible]) - own)
            if not len(open_ := open_[is_feasible][changes > _TOLERATED * self.spread]):
                break
            widths[open_] /= _SHORTER
        return widths

    def climbed(self, paths: list[list[Host]], probed: int, width: float = 1.0) -> list[list[Host]]:
        """The `probed` first starts may lie on narrow peaks."""
        assert self.climber is not None
        points = np.array([path[-1] for path in paths])
        widths = np.full(points.shape, width)
        for k in range(probed if self.allowance else 0):
            widths[k] = np.minimum(self._widths(points[k]), width)
        self.exchange.turn += self.steps
        units = Units(widths, self.top, self.spread)
        try:
            ascents = self.climber.ascend(points, self.steps, units, self.exchange.turn)
        except ModelRaised as error:
            self.failure = str(error)
            return paths
        self.is_smooth &= any(ascent.is_smooth for ascent in ascents)
        ends = np.array(
            [(one.points or path)[-1] for one, path in zip(ascents, paths, strict=True)]
        )
        # The device and the host may round a constraint differently.
        is_kept = self.space.excess(ends) <= 0
        return [
            path + ascent.points[1:] * bool(kept)
            for path, ascent, kept in zip(paths, ascents, is_kept, strict=True)
        ]

    def race(self, points: Host) -> tuple[int, float, Host]:
        """The winner on common fresh nodes, its value, and everyone's in the first heat."""
        judge = self.make_judge() if self.is_renewed else None
        values = self.score(points, 0, judge)[:, None]
        if not self.is_renewed:
            close = points[values[:, 0] >= values.max() - _TOLERATED * self.spread]
            if (
                np.ptp(close, axis=0).max() > _SAME
                and (judge := self.make_judge()) is not self.scorer
            ):
                values = self.score(points, 0, judge)[:, None]
            return int(values.argmax()), float(values.max()), values[:, 0]
        alive, first = np.arange(len(points)), None
        for heat in _HEATS[: 1 if len(points) == 1 else None]:
            turns = np.tile(values.shape[1] + np.arange(heat), len(alive))
            more = self.score(points[alive].repeat(heat, axis=0), turns, judge)
            values = np.hstack([values, more.reshape(-1, heat)])
            first = values.mean(axis=1) if first is None else first
            order = np.argsort(-values.mean(axis=1), kind="stable")[: max(len(alive) // 2, 2)]
            alive, values = alive[order], values[order]
        assert first is not None
        return int(alive[0]), float(values[0].mean()), first

    def run(self, starts: list[list[Host]], exchanged: int = 0, width: float = 1.0) -> Found:
        """The first `exchanged` starts need no opening exchanges."""
        opened, count = starts[exchanged:], 0
        if opened and self.allowance and not self.is_exhaustive:
            opened, count = self.opened(opened, 0.5)
        opened = starts[:exchanged] + opened
        climbed = self.climbed(opened, exchanged + count, width) if self.climber else opened
        # A noisy climb can end below its start.
        finalists = climbed + opened[: exchanged + count] * (self.is_renewed and bool(self.climber))
        winner, value, values = self.race(np.array([path[-1] for path in finalists]))
        reached = values[: len(climbed)].copy()
        reached[: len(values) - len(climbed)] = np.maximum(
            reached[: len(values) - len(climbed)], values[len(climbed) :]
        )
        found = Found(finalists[winner], value, tuple(reached.tolist()))
        is_open = self.allowance and self.space.members and not self.is_exhaustive
        return self._closed_in(found) if is_open else found

    def _closed_in(self, found: Found) -> Found:
        rounds = _CLOSING_ROUNDS if self.climber else _MOST_SWEEPS
        repeats, members = _REPEATS * self.is_renewed, self.space.members
        near = _OPENING_NEAR if self.climber else _CLOSING_NEAR
        path, value, gain, idle = list(found.path), found.value, math.inf, 0
        with progress("Closing in", rounds) as advance:
            for left in range(rounds, 0, -1):
                designs = self.exchange.allowance / (members * min(left, _CLOSING_ROUNDS))
                swept = self.exchange.sweep(path[-1][None], reach_within(designs, near), repeats)
                path, value = path + swept.paths[0][1:], value + swept.gains[0]
                if not swept.is_whole:
                    # With a climb behind it, a sweep that was cut short and found nothing will do.
                    gain = swept.gains[0] if self.climber else max(gain, swept.gains[0])
                    break
                gain = swept.gains[0]
                advance(1)
                idle = 0 if self._has_risen(gain, _SETTLED) else idle + 1
                # Random moves can miss by chance what a climb would not.
                if idle >= (1 if self.climber else 2):
                    break
                if self.climber:
                    rivals = [path, *self.climbed([path], 1, 0.25)]
                    winner, value, _ = self.race(np.array([own[-1] for own in rivals]))
                    path = rivals[winner]
        return Found(path, value, found.starts, bool(self._has_risen(gain, _RISING)))

    def history(self, path: list[Host]) -> tuple[Host, Host]:
        """The points of a path that beat all before them on one set of nodes, and their values."""
        # Most of the rise comes early, so the picks are closer together there.
        picks = np.unique(np.round((len(path) - 1) * np.linspace(0, 1, _HISTORY) ** 2).astype(int))
        points = np.array(path)[picks]
        values = self.score(points)
        is_kept = (values >= np.maximum.accumulate(values)) & (values <= values[-1])
        is_kept &= np.isfinite(values)
        is_kept[-1] = True
        return points[is_kept], values[is_kept]


def beside_exchanges(starts: int, is_renewed: bool) -> int:
    """The most designs that the race and the history score, in a search without a climb."""
    heats = sum(heat * max(starts >> k, 2) for k, heat in enumerate(_HEATS)) if starts > 1 else 2
    return _HISTORY + starts + heats * is_renewed


def diverse(points: Host, values: Host, count: int, apart: float) -> Host:
    """The best points, passing over those that lie close to a better one."""
    chosen: list[Host] = []
    order = np.argsort(-values, kind="stable")
    ranked = points[order[np.isfinite(values[order])]]
    for point in ranked:
        if len(chosen) == count:
            break
        if all(np.abs(point - other).max() > apart for other in chosen):
            chosen.append(point)
    return np.vstack([np.reshape(chosen, (-1, points.shape[1])), ranked])[:count]
