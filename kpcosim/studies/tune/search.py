"""The search for gains, in decades from the written ones.

The decay rate is the least of several modes' rates, so it has ridges and no gradient. A spread of
points finds the region, and the simplex method of Nelder and Mead climbs from the best of them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.studies.tune.trials import FRAGILE, UNSTABLE, Score

_REACH, _FARTHEST = 7.0, 12.0  # decades: of the spread, and of any point
_SPREAD_POINTS = 64  # for each gain
_STARTS = 3
_STEPS = 45  # of one climb, for each gain
_PROGRESS = 0.01  # of the score, that a climb must gain to be followed by another
_WORTH = 0.15  # decades: the least way back for which that much of the score is given up
_SIZES = (1.0, 0.3, 0.5, 0.1, 0.2, 0.05)  # decades: of the first simplex of each climb


class _GoodEnough(Exception):
    pass


@dataclass
class GainSearch:
    score: Callable[[Vector], Score]
    size: int
    seed: int
    effort: float = 1.0
    """Less where a score takes a simulation."""

    content: bool = False
    """True to stop at the first gains that meet the requirements."""

    progress: Callable[[float], None] = lambda fraction: None
    tried: dict[tuple[float, ...], Score] = field(default_factory=dict)

    @property
    def best(self) -> tuple[Vector, Score]:
        point = min(self.tried, key=self.tried.__getitem__)
        return np.array(point), self.tried[point]

    def ranked(self, count: int) -> list[Vector]:
        """The best points that lie apart."""
        chosen: list[Vector] = []
        for point in map(np.array, sorted(self.tried, key=self.tried.__getitem__)):
            if len(chosen) < count and all(abs(point - other).max() > 0.5 for other in chosen):
                chosen.append(point)
        return chosen

    def widely(self) -> None:
        with suppress(_GoodEnough):
            for point in self._spread():
                self._cost(point)
            # Later points may have shown that the best has a frozen mode.
            while (found := self.score(point := self.best[0])) != self.best[1]:
                self.tried[tuple(point.tolist())] = found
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
                if self.best[1].rank < UNSTABLE:
                    break
            self.near(self.ranked(1))

    def near(self, starts: list[Vector]) -> None:
        with suppress(_GoodEnough):
            for point in starts:
                self._cost(point)
            for point in starts:
                self._climb(point, _SIZES[0] if len(starts) > 1 else _SIZES[1])
            idle = 0
            for size in _SIZES[1:]:
                point, before = self.best
                self._climb(point, size)
                _, after = self.best
                gained = before.value - after.value > _PROGRESS * abs(before.value)
                idle = 0 if gained or after.rank < before.rank else idle + 1
                if idle == (2 if self.effort >= 1 else 1):
                    break

    def simplified(self) -> Vector:
        """The best point, with each gain as near to its written value as costs next to nothing."""
        point, score = self.best
        for i in np.flatnonzero(point):
            shares = [0.0, *(s for s in (0.25, 0.5, 0.75) if (1 - s) * abs(point[i]) > _WORTH)]
            for share in shares:
                other = np.where(np.arange(self.size) == i, share * point, point)
                found = self.score(other)
                loss = found.value - score.value
                if found.rank == score.rank and loss <= _PROGRESS * abs(score.value):
                    point = other
                    break
        return point

    def _spread(self) -> list[Vector]:
        from scipy.stats import qmc

        count = round(self.effort * _SPREAD_POINTS * self.size)
        spread = 2 * qmc.Halton(self.size, seed=self.seed).random(count) - 1
        # Half of them near the written gains, which may be almost right.
        spread *= np.where(np.arange(count) % 2, _REACH, _REACH / 3)[:, None]
        return [np.zeros(self.size), *spread]

    def _climb(self, start: Vector, size: float) -> None:
        from scipy.optimize import minimize

        random = np.random.default_rng([self.seed, len(self.tried)])
        turn = np.linalg.qr(random.normal(size=(self.size, self.size)))[0]
        options = {
            "initial_simplex": np.vstack([start, start + size * turn]),
            "maxfev": max(round(self.effort * _STEPS), 8) * self.size,
            "xatol": 1e-3,
            "fatol": np.inf,
        }
        minimize(self._cost, start, method="Nelder-Mead", options=options)  # type: ignore[call-overload]

    def _cost(self, point: Vector) -> float:
        key = tuple(point.clip(-_FARTHEST, _FARTHEST).tolist())
        if key not in self.tried:
            self.tried[key] = self.score(np.array(key))
            expected = self.effort * self.size * (_SPREAD_POINTS + _STEPS * (_STARTS + 3))
            self.progress(min(len(self.tried) / expected, 0.99))
        if self.content and self.tried[key].rank <= FRAGILE:
            raise _GoodEnough
        return self.tried[key].cost
