"""The search for the first unstable period. Stability can be lost and regained as δ grows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kpcosim.analysis.linear.linear_loop import (
    ROUND_OFF,
    LinearLoop,
    Poles,
    SingleRateLoop,
    logarithm,
)
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.rest import NoDerivatives
from kpcosim.analysis.linear.state_space import Rule
from kpcosim.errors import SimulationError
from kpcosim.numerics.equilibrium import NoEquilibrium

FINE_STATES = 250
STRIDE = 1.25
"""A larger loop is tried only at periods this factor apart."""

# A stride is a whole number of notches of 0.4%, counted from the loop's own period. So the scans
# of all sets of loads and of the surrogate meet at the same periods, and share the work there.
_WIDEST = 24
_NOTCH = 1.1 ** (1 / _WIDEST)
_PHASE = 0.25  # radians by which a ringing mode may turn further in one stride
_APPROACH = 0.7  # of its distance from the unit circle, that a pole may move in one stride
_RINGS_FOR = 4.0  # time constants
_PRECISION = 1e-5
_NEAR = 1.01
_DECADES_DOWN = 6
_STRIDES_DOWN = 5


def spaced_periods(own: float, shortest: float, longest: float, count: int) -> list[float]:
    """About so many, or fewer. A scan from the period `own` has tried those that it has passed."""
    first = _notch_below(shortest / own)
    last = _notch_below(longest / own)
    stride = _WIDEST * max(round((last - first) / _WIDEST / count), 1)
    return [*(own * _NOTCH**notch for notch in range(first, last, stride)), longest]


def _notch_below(ratio: float) -> int:
    """The last at which a widest stride ends."""
    return _WIDEST * math.floor(math.log(ratio, _NOTCH) / _WIDEST + 1e-9)


class ScanEnded(SimulationError):
    """At a period at which the controller fails. That is no instability."""

    def __init__(self, reached: float, period: float, failure: NoDerivatives) -> None:
        super().__init__(f"the scan ends at a period of {period:.4g} s, where {failure}")
        self.reached = reached
        """The loop is stable up to this period."""


@dataclass
class PeriodScan:
    loads: LoadSet
    rule: Rule = "hold"
    progress: Callable[[float], None] = lambda fraction: None
    rates: dict[float, float] = field(default_factory=dict)
    """The decay rate at each period tried."""

    needs_its_period: bool = False
    """True for a law that is stable at its own period, and not at a much shorter one, or fails."""

    _poles: dict[float, Poles] = field(default_factory=dict)
    _failures: dict[float, NoDerivatives] = field(default_factory=dict)

    @cached_property
    def own(self) -> LinearLoop:
        """At the controller's own period."""
        return self._ruled(self.loads.loop())

    def poles(self, period: float) -> Poles:
        if period not in self._poles:
            try:
                loop = own = self.own
                if period != own.period:
                    loop = self._ruled(self.loads.at_period(period))
                    is_alike = loop.point is own.point and loop.order == own.order
                    if is_alike and isinstance(loop, SingleRateLoop):  # others have poles by now
                        loop = replace(loop, known_neutral=own.neutral_modes)
                self._poles[period] = loop.poles
                self.rates[period] = loop.decay_rate
            except NoEquilibrium as error:  # the law's gains depend on its period
                if isinstance(error, NoDerivatives):
                    self._failures[period] = error
                self._poles[period] = np.array([complex(math.inf)])
        return self._poles[period]

    def stable(self, period: float) -> bool:
        return bool((abs(self.poles(period)) < 1 + ROUND_OFF).all())

    def limit(
        self,
        longest: float,
        stride: float = STRIDE,
        expected: float | None = None,
        fine: int = FINE_STATES,
    ) -> float | None:
        """None if the loop is stable up to `longest`, and 0 if no period is short enough.

        Raises ScanEnded.
        """
        if self.own.order <= fine:
            found = self._first_unstable_period(longest)
        else:
            found = self._nearest_unstable_period(longest, stride, expected)
        for period, failure in sorted(self._failures.items()):
            if found is not None and (found == 0 or found / _NEAR <= period <= found * _NEAR**3):
                raise ScanEnded(found, period, failure)
        return found

    def _first_unstable_period(self, longest: float) -> float | None:
        """In strides in which no pole can leave the circle and return."""
        own = self.own
        poles = np.linalg.eigvals(own.point.plant.dense().A).astype(complex)
        shortest = self._stable_start(own, poles, longest)
        if shortest is None:
            return 0.0
        period = shortest
        sampled = self.poles(shortest)
        safe = 0.0
        notch = _notch_below(period / own.period)
        # Sampled this fast, the loop's poles are those of continuous time.
        poles = np.append(
            poles, logarithm(sampled[abs(sampled) > 0.5]) / (period * own.span / own.period)
        )
        while period < longest:
            self.progress(math.log(period / shortest) / math.log(longest / shortest))
            ringing = abs(poles.imag[-poles.real * period < _RINGS_FOR]).max(initial=1e-300)
            turning = _PHASE / ringing / period / (1 + own.delay)
            allowed = math.log1p(min(turning, safe)) / math.log(_NOTCH)
            notch += int(np.clip(allowed, 1, _WIDEST - notch % _WIDEST))
            ahead = min(own.period * _NOTCH**notch, longest)
            if not self.stable(ahead):
                return self._edge(period, ahead, _PRECISION)
            before = sampled
            sampled = self.poles(ahead)
            period, safe = ahead, (ahead / period - 1) * _further_strides(before, sampled)
        return None

    def _nearest_unstable_period(
        self, longest: float, stride: float, expected: float | None
    ) -> float | None:
        """In a few even strides from the loop's own period, or from a limit that is `expected`."""
        first = min(self.own.period, longest)
        found = None
        if expected and first < expected < longest / _NEAR and self.own.stable:
            first = expected * _NEAR
            found = bracket(self.stable, expected / _NEAR, first, _NEAR**2, self.progress)
        if (found := found or bracket(self.stable, first, longest, stride, self.progress)) is None:
            return None
        return found[0] and self._edge(found[0], found[1], _NEAR**2 - 1 + 1e-9)

    def _edge(self, good: float, bad: float, width: float) -> float:
        """Between two periods this near, the growth of the poles that leave is taken as linear."""
        stalled = False
        while True:
            outside = self.poles(bad)
            inside = self.poles(good)
            leaving = outside[abs(outside).argmax()]
            # The slowest mode would hide their approach.
            inside = inside[abs(inside - leaving) <= 0.8 * abs(leaving - 1)]
            radii = np.clip([abs(inside).max(initial=0.0), abs(leaving)], 0.1, 10)
            share = (1 + ROUND_OFF - radii[0]) / (radii[1] - radii[0]) if radii[0] < radii[1] else 1
            guess = float(good + share * (bad - good))
            before = bad - good
            if bad <= good * (1 + width):
                return guess
            # A little past the guess, so that the far end comes in.
            tried = guess * (1 + width / 3) ** (1 if share < 0.5 else -1)
            tried = math.sqrt(good * bad) if stalled else tried
            good, bad = (tried, bad) if self.stable(tried) else (good, tried)
            stalled = not stalled and bad - good > before / 2

    def _ruled(self, loop: LinearLoop) -> LinearLoop:
        return loop if self.rule == loop.rule else replace(loop, rule=self.rule)

    def _stable_start(self, own: LinearLoop, poles: Poles, longest: float) -> float | None:
        """A period below which nothing changes any more. None if the loop is unstable there."""
        # Sampling is no fault of modes that die out between samples, however fast they are.
        lively = abs(poles[abs(poles.imag) > abs(poles.real) / 2]).max(initial=1 / own.period)
        wanted = min(own.period, longest, 1 / lively) / 10 / (1 + own.delay)
        before = math.nan
        for _ in range(_DECADES_DOWN):
            period = float(own.period * _NOTCH ** _notch_below(wanted / own.period))
            if self.stable(period):
                return period
            per_sample = self.loads.experiment.controller.continuous is None
            if own.stable and (per_sample or period in self._failures):
                self.needs_its_period = True
                return min(own.period, longest)
            # What grows at the same rate at a tenth of the period does so in continuous time.
            rate = self.rates.get(period, math.nan)
            if math.isclose(rate, before, rel_tol=0.05) or abs(rate) * period < 1e-9:
                return None
            wanted = wanted / 10
            before = rate
        return None


def _further_strides(before: Poles, now: Poles) -> float:
    """How many more strides like the last the poles can go, at their pace, and stay inside.

    The slowest mode alone does not tell: a lightly damped one can leave the circle and return,
    within a few percent of the period, as it passes half the sampling frequency.
    """
    moved = abs(now[:, None] - before).min(axis=1, initial=np.inf)
    room = _APPROACH * (1 + ROUND_OFF - abs(now))
    return float((room / np.maximum(moved, 1e-300)).min(initial=4.0))


def bracket(
    stable: Callable[[float], bool],
    period: float,
    longest: float,
    stride: float,
    progress: Callable[[float], None],
    shortest: float = 0.0,
) -> tuple[float, float] | None:
    """A stable period and an unstable one above it. The first is 0 if none is short enough."""
    if not stable(period):
        for _ in range(_STRIDES_DOWN):
            if stable(period / 3):
                return period / 3, period
            if (period := period / 3) < 3 * shortest:
                break
        return 0.0, period
    first = period
    while period < longest:
        progress(math.log(period / first) / math.log(longest / first))
        ahead = min(period * stride, longest)
        if not stable(ahead):
            return period, ahead
        period = ahead
    return None
