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
"""Up to this order a loop's poles are cheap enough to follow in strides that miss no band."""

STRIDE = 1.25
"""A larger loop is tried only at periods this factor apart."""

# A stride is a whole number of notches of 0.4%, counted from the loop's own period. So the scans
# of all sets of loads and of the surrogate meet at the same periods, and share the work there.
_WIDEST = 24
_NOTCH = 1.1 ** (1 / _WIDEST)
_WIDEST_BELOW = 4  # of those in one, below the loop's own period
_PHASE = 0.25  # radians by which a ringing mode may turn further in one stride
_APPROACH = 0.7  # of its distance from the unit circle, that a pole may move in one stride
_RINGS_FOR = 4.0  # time constants
_MOST_FURTHER_STRIDES = 4.0  # for which the poles are trusted to keep their pace
_LEAST_RADIUS = 0.5  # a smaller pole dies out within a few samples, and is no mode that rings

# The edge between a stable period and an unstable one.
_PRECISION = 1e-5  # of the period, for a small loop
_NEAR = 1.01  # for a large loop, the edge lies within this factor on either side
_SAME_POLE = 0.8  # of the leaving pole's distance from 1: within that, it is the same one before
_RADII = (0.1, 10)  # beyond which a pole's growth is far from linear in the period

# The way down to a stable period.
_OVERSAMPLING = 10  # samples in a radian of the fastest ringing, at which sampling does no harm
_DECADES_DOWN = 6  # below that, before the loop is called unstable at any period
_SAME_RATE = 0.05  # two rates of growth that are this near are one
_NO_GROWTH = 1e-9  # in a sample: less is round-off, and a shorter period would tell nothing
_STRIDE_DOWN = 3  # the factor between the periods that `bracket` tries below an unstable one
_STRIDES_DOWN = 5


def spaced_periods(period: float, shortest: float, longest: float, count: int) -> list[float]:
    """About so many, or fewer. A scan from `period` has tried those that it has passed."""
    first = _notch_below(shortest / period)
    last = _notch_below(longest / period)
    stride = _WIDEST * max(round((last - first) / _WIDEST / count), 1)
    return [*(period * _NOTCH**notch for notch in range(first, last, stride)), longest]


def _notch_below(ratio: float) -> int:
    """The last at which a widest stride ends."""
    return _WIDEST * math.floor(math.log(ratio, _NOTCH) / _WIDEST + 1e-9)


def _stride(notch: int, allowed: float) -> int:
    """In notches: the first of the equal strides from this one to the end of a widest stride."""
    to_end = _WIDEST - notch % _WIDEST
    if allowed < to_end:
        return math.ceil(to_end / math.ceil(to_end / max(int(allowed), 1)))
    # Below its own period a loop is near to continuous time, where its poles move steadily.
    ends_below = max(-(notch + to_end) // _WIDEST, 0)
    further = min((allowed - to_end) // _WIDEST, ends_below, _WIDEST_BELOW - 1)
    return to_end + int(further) * _WIDEST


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
    def base_loop(self) -> LinearLoop:
        """At the controller's own period."""
        return self._ruled(self.loads.loop())

    def poles(self, period: float) -> Poles:
        if period not in self._poles:
            try:
                base = self.base_loop
                loop = base
                if period != base.period:
                    loop = self._ruled(self.loads.at_period(period))
                    is_alike = loop.point is base.point and loop.order == base.order
                    if is_alike and isinstance(loop, SingleRateLoop):  # others have poles by now
                        loop = replace(loop, known_neutral=base.neutral_modes)
                self._poles[period] = loop.poles
                self.rates[period] = loop.decay_rate
            except NoEquilibrium as error:  # the law's gains depend on its period
                if isinstance(error, NoDerivatives):
                    self._failures[period] = error
                self._poles[period] = np.array([complex(math.inf)])
        return self._poles[period]

    def stable(self, period: float) -> bool:
        return bool((abs(self.poles(period)) < 1 + ROUND_OFF).all())

    def is_coarse(self, fine: int = FINE_STATES) -> bool:
        """Whether the loop's poles cost too much for strides that miss no band."""
        return self.base_loop.order > fine or self.base_loop.costly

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
        if self.is_coarse(fine):
            found = self._nearest_unstable_period(longest, stride, expected)
        else:
            found = self._first_unstable_period(longest)
        if found is None:
            return None
        for period, failure in sorted(self._failures.items()):
            is_at_edge = found / _NEAR <= period <= found * _NEAR**3
            if found == 0 or is_at_edge:
                raise ScanEnded(found, period, failure)
        return found

    def _first_unstable_period(self, longest: float) -> float | None:
        """In strides in which no pole can leave the circle and return."""
        base = self.base_loop
        poles = np.linalg.eigvals(base.point.plant.dense().A).astype(complex)
        shortest = self._stable_start(base, poles, longest)
        if shortest is None:
            return 0.0
        period = shortest
        sampled = self.poles(shortest)
        safe_stride = 0.0  # as a share of the period
        notch = _notch_below(period / base.period)
        # Sampled this fast, the loop's poles are those of continuous time.
        cycle = period * base.span / base.period
        poles = np.append(poles, logarithm(sampled[abs(sampled) > _LEAST_RADIUS]) / cycle)
        while period < longest:
            self.progress(math.log(period / shortest) / math.log(longest / shortest))
            outlasts_sample = -poles.real * period < _RINGS_FOR
            fastest_ringing = abs(poles.imag[outlasts_sample]).max(initial=1e-300)
            turning_stride = _PHASE / fastest_ringing / period / (1 + base.delay)
            notches = math.log1p(min(turning_stride, safe_stride)) / math.log(_NOTCH)
            notch += _stride(notch, notches)
            ahead = min(base.period * _NOTCH**notch, longest)
            if not self.stable(ahead):
                return self._edge(period, ahead, _PRECISION)
            before = sampled
            sampled = self.poles(ahead)
            safe_stride = (ahead / period - 1) * _further_strides(before, sampled)
            period = ahead
        return None

    def _nearest_unstable_period(
        self, longest: float, stride: float, expected: float | None
    ) -> float | None:
        """In a few even strides from the loop's own period, or from a limit that is `expected`."""
        first = min(self.base_loop.period, longest)
        found = None
        if expected and first < expected < longest / _NEAR and self.base_loop.stable:
            first = expected * _NEAR
            found = bracket(self.stable, expected / _NEAR, first, _NEAR**2, self.progress)
        if found is None:
            found = bracket(self.stable, first, longest, stride, self.progress)
        if found is None:
            return None
        good, bad = found
        if good == 0:
            return 0.0
        return self._edge(good, bad, _NEAR**2 - 1 + 1e-9)

    def _edge(self, good: float, bad: float, width: float) -> float:
        """The period at which a pole leaves the unit circle, to the relative `width`.

        By regula falsi on that pole's radius, with a bisection after each step that has not halved
        the interval.
        """
        stalled = False
        while True:
            share = _crossing(self.poles(good), self.poles(bad))
            guess = float(good + share * (bad - good))
            if bad <= good * (1 + width):
                return guess
            if stalled:
                tried = math.sqrt(good * bad)
            else:  # a little past the guess, so that the far end comes in
                towards_far_end = 1 if share < 0.5 else -1
                tried = guess * (1 + width / 3) ** towards_far_end
            interval = bad - good
            if self.stable(tried):
                good = tried
            else:
                bad = tried
            stalled = not stalled and bad - good > interval / 2

    def _ruled(self, loop: LinearLoop) -> LinearLoop:
        return loop if self.rule == loop.rule else replace(loop, rule=self.rule)

    def _stable_start(self, base: LinearLoop, poles: Poles, longest: float) -> float | None:
        """A period below which nothing changes any more. None if the loop is unstable there."""
        # Sampling is no fault of modes that die out between samples, however fast they are.
        rings = abs(poles.imag) > abs(poles.real) / 2
        fastest = abs(poles[rings]).max(initial=1 / base.period)
        wanted = min(base.period, longest, 1 / fastest) / _OVERSAMPLING / (1 + base.delay)
        before = math.nan
        for _ in range(_DECADES_DOWN):
            period = float(base.period * _NOTCH ** _notch_below(wanted / base.period))
            if self.stable(period):
                return period
            control = self.loads.experiment.controller
            per_sample = control.continuous is None or control.jitter  # which would fill the period
            if base.stable and (per_sample or period in self._failures):
                self.needs_its_period = True
                return min(base.period, longest)
            # What grows at the same rate at a tenth of the period does so in continuous time.
            rate = self.rates.get(period, math.nan)
            if math.isclose(rate, before, rel_tol=_SAME_RATE) or abs(rate) * period < _NO_GROWTH:
                return None
            wanted = wanted / 10
            before = rate
        return None


def _crossing(inside: Poles, outside: Poles) -> float:
    """At which share of the way from a stable loop's poles to an unstable one's a radius is 1."""
    leaving = outside[abs(outside).argmax()]
    # The slowest mode would hide its approach.
    nearby = inside[abs(inside - leaving) <= _SAME_POLE * abs(leaving - 1)]
    before, after = np.clip([abs(nearby).max(initial=0.0), abs(leaving)], *_RADII)
    if before < after:
        return float((1 + ROUND_OFF - before) / (after - before))
    return 1.0


def _further_strides(before: Poles, now: Poles) -> float:
    """How many more strides like the last the poles can go, at their pace, and stay inside.

    The slowest mode alone does not tell: a lightly damped one can leave the circle and return,
    within a few percent of the period, as it passes half the sampling frequency.
    """
    moved = abs(now[:, None] - before).min(axis=1, initial=np.inf)
    room = _APPROACH * (1 + ROUND_OFF - abs(now))
    return float((room / np.maximum(moved, 1e-300)).min(initial=_MOST_FURTHER_STRIDES))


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
            shorter = period / _STRIDE_DOWN
            if stable(shorter):
                return shorter, period
            period = shorter
            if period < _STRIDE_DOWN * shortest:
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
