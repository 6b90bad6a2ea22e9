"""The search for gains, in decades from the written ones.

The decay rate is the least of several modes' rates, so it has ridges and no gradient. A spread of
points finds the region, and the simplex method of Nelder and Mead climbs from the best of them.

The spread covers seven decades each way. The best three points each start a climb, and more climbs
follow from the best point while they gain. Both stages only rank their points, so a trial may end
once it is worse than the best few of its stage. After each stage the best point's score is checked.
"""

from bisect import insort
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.studies.tune.trials import FRAGILE, NO_BAR, UNSTABLE, Score

_REACH = 7.0  # decades, of the spread: the written gains may be a mere guess
_FARTHEST = 12.0  # decades, of any point
_SPREAD_POINTS = 64  # for each gain
_STARTS = 3  # of climbs, since the best point of the spread may lie on a lower hill
_APART = 0.5  # decades: two starts that are nearer would climb the same hill
_STEPS = 45  # of one climb, for each gain
_LEAST_STEPS = 8  # the same, however low the effort is
_PRECISION = 1e-3  # decades, at which a climb ends
_PROGRESS = 0.01  # of the score, that a climb must gain to be followed by another
_WORTH = 0.15  # decades: the least way back for which that much of the score is given up
_SPARE_PLACES = 2  # for good points that a simplex has passed over for a better one
_SIZES = (1.0, 0.3, 0.5, 0.1, 0.2, 0.05)  # decades: of the first simplex of each climb


class _GoodEnough(Exception):
    pass


@dataclass
class GainSearch:
    score: Callable[[Vector, Score], Score]
    """Of a point. One that is worse than the given bar need not be exact."""

    size: int
    seed: int
    effort: float = 1.0
    """Less where a score takes a simulation."""

    stops_when_met: bool = False
    """True to stop at the first gains that meet the requirements."""

    progress: Callable[[float], None] = lambda fraction: None
    sharpen: Callable[[Vector], bool] = lambda point: False
    """Checks the score of a point. True if it was wrong, and scores are better from now on."""

    unbeatable: Score | None = None
    """A score that ends the search, since no point can have a better one."""

    tried: dict[tuple[float, ...], Score] = field(default_factory=dict)
    _stage: list[Score] = field(default_factory=list)
    """The scores of this spread or climb, the best first."""

    _checked: set[tuple[float, ...]] = field(default_factory=set)

    @property
    def best(self) -> tuple[Vector, Score]:
        point = min(self.tried, key=self.tried.__getitem__)
        return np.array(point), self.tried[point]

    def ranked(self, count: int) -> list[Vector]:
        """The best points that lie apart."""
        chosen: list[Vector] = []
        for point in map(np.array, sorted(self.tried, key=self.tried.__getitem__)):
            if all(abs(point - other).max() > _APART for other in chosen):
                chosen.append(point)
            if len(chosen) == count:
                break
        return chosen

    def widely(self) -> None:
        """From the best points of the whole spread."""
        with suppress(_GoodEnough):
            for point in self._spread():
                self._cost(point)
            self._confirm(_STARTS)
            self.near(self.ranked(_STARTS))

    def cautiously(self) -> None:
        """From the stable gains that are nearest to the written ones.

        A simulation does not show a mode that a tiny gain has frozen, so such gains would look
        best of all. A climb does not get there, since it first meets the mode as a slow one.
        """
        together = np.outer(np.arange(-_REACH, _REACH), np.ones(self.size))
        with suppress(_GoodEnough):
            for point in sorted([*self._spread(), *together], key=lambda p: abs(p).max()):
                self._cost(point)
                _, score = self.best
                if score.rank < UNSTABLE:
                    break
            self.near(self.ranked(1))

    def near(self, starts: list[Vector]) -> None:
        """A climb from each start, and more from the best point while they make progress."""
        with suppress(_GoodEnough):
            for point in starts:
                self._cost(point)
            for point in starts:
                self._climb(point, _SIZES[0] if len(starts) > 1 else _SIZES[1])
            patience = 2 if self.effort >= 1 else 1  # climbs in a row without progress
            idle = 0
            for size in _SIZES[1:]:
                point, before = self.best
                self._climb(point, size)
                _, after = self.best
                gained = before.value - after.value > _PROGRESS * abs(before.value)
                idle = 0 if gained or after.rank < before.rank else idle + 1
                if idle == patience:
                    break

    def simplified(self) -> Vector:
        """The best point, with each gain as near to its written value as costs next to nothing."""
        while True:
            point = self._nearest_to_written()
            if not self._sharpened_at(point):
                return point
            self._confirm(1)

    def _confirm(self, count: int) -> None:
        """Score the best points again, until they stay the best and the first passes its check.

        Scores change when they are sharpened, or when later points show a mode to be frozen.
        """
        while True:
            points = self.ranked(count)
            again = {tuple(point.tolist()): self.score(point, NO_BAR) for point in points}
            is_same = all(self.tried[key] == score for key, score in again.items())
            self.tried |= again
            if is_same and not self._sharpened_at(points[0]):
                return

    def _sharpened_at(self, point: Vector) -> bool:
        key = tuple(point.tolist())
        if key in self._checked:
            return False
        if self.sharpen(point):
            return True
        self._checked.add(key)
        return False

    def _nearest_to_written(self) -> Vector:
        point, score = self.best
        bar = Score(score.rank, score.value + 2 * _PROGRESS * abs(score.value))
        for i in np.flatnonzero(point):
            shares = [0.0, *(s for s in (0.25, 0.5, 0.75) if (1 - s) * abs(point[i]) > _WORTH)]
            for share in shares:
                other = np.where(np.arange(self.size) == i, share * point, point)
                found = self.score(other, bar)
                loss = found.value - score.value
                if found.rank == score.rank and loss <= _PROGRESS * abs(score.value):
                    point = other
                    break
        return point

    def _spread(self) -> list[Vector]:
        """The written gains, and a Halton sequence of points about them."""
        from scipy.stats import qmc

        count = round(self.effort * _SPREAD_POINTS * self.size)
        spread = 2 * qmc.Halton(self.size, seed=self.seed).random(count) - 1
        # Half of them near the written gains, which may be almost right.
        spread *= np.where(np.arange(count) % 2, _REACH, _REACH / 3)[:, None]
        return [np.zeros(self.size), *spread]

    def _climb(self, start: Vector, size: float) -> None:
        """From a simplex of `size` decades, turned at random so as not to stall on one ridge."""
        from scipy.optimize import minimize

        random = np.random.default_rng([self.seed, len(self.tried)])
        rotation = np.linalg.qr(random.normal(size=(self.size, self.size)))[0]
        options = {
            "initial_simplex": np.vstack([start, start + size * rotation]),
            "maxfev": max(round(self.effort * _STEPS), _LEAST_STEPS) * self.size,
            "xatol": _PRECISION,
            "fatol": np.inf,
        }
        self._stage = []
        minimize(self._cost, start, method="Nelder-Mead", options=options)  # type: ignore[call-overload]
        self._confirm(1)

    @property
    def _bar(self) -> Score:
        """No point that is worse stays in a simplex, which has the best size + 1 or nearly so."""
        place = self.size + 1 + _SPARE_PLACES
        return self._stage[place - 1] if len(self._stage) >= place else NO_BAR

    def _cost(self, point: Vector) -> float:
        key = tuple(point.clip(-_FARTHEST, _FARTHEST).tolist())
        if key not in self.tried:
            self.tried[key] = self.score(np.array(key), self._bar)
            insort(self._stage, self.tried[key])
            expected = self.effort * self.size * (_SPREAD_POINTS + _STEPS * (_STARTS + 3))
            self.progress(min(len(self.tried) / expected, 0.99))
        if self.stops_when_met and self.tried[key].rank <= FRAGILE:
            raise _GoodEnough
        if self.tried[key] == self.unbeatable:
            raise _GoodEnough
        return self.tried[key].cost
