"""How a run ends: at rest, in a swing that rounding keeps up, in a wide one, or on a limit."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpcosim.analysis.measured.bench import LEAST_SCALE, Bench
from kpcosim.analysis.measured.ring_down import command_signal, commands, last_quarter
from kpcosim.base.signals import Matrix, Vector
from kpcosim.simulation.simulation import Trajectory

_SOLVER_NOISE = 100  # times the solver's tolerance, since its errors add up over the steps
_ROUND_OFF = 1e-9  # of u, within which it is on its limit
_FAR_OFF = 0.2  # of the regulated output: more than a working loop lets a load step move it

# A swing that is locked to the samples.
_LOCKED_ROWS = 8  # after which it repeats: longer cycles lock only in a very narrow range of gains
_REPEATS = 1e-3  # of its span

# A swing that is no mere rounding, from peak to peak.
_WIDE_OUTPUT = 0.02  # of the regulated output: five counts of an 8-bit converter
_WIDE_INPUT = 0.3  # of u
_FEW_COUNTS = 4  # which rounding alone can keep up, however coarse a count is
_MANY_COUNTS = 6  # from here on rounding changes a sine's gain by less than 7%
_HUNTING = 1.5  # counts of u: a coarse PWM goes to and fro between two neighbouring values


@dataclass(frozen=True)
class Swing:
    """In the last quarter of a run that has completed."""

    bench: Bench
    run: Trajectory

    @cached_property
    def spans(self) -> dict[str, float]:
        """Of each output, the widest over its elements. 0 where it is only the solver's noise."""
        experiment = self.bench.experiment
        spans = {}
        for name in experiment.plant.outputs:
            last = last_quarter(self.run.signal(name))
            noise = _SOLVER_NOISE * experiment.settings.tolerance * (1 + abs(last).max())
            span = float(_span_about_trend(last).max())
            spans[name] = span if span > noise else 0.0
        return spans

    @property
    def is_wide(self) -> bool:
        """Whether it reaches a limit of u, or is too large to be one of rounding."""
        regulated = self.bench.regulated
        span = self.spans[regulated]
        if span <= _FEW_COUNTS * self.bench.count(regulated):
            return False
        size = self._size(regulated, self.run.names(regulated))
        u = last_quarter(commands(self.run))
        u_size = self._size("u", self.run.names(command_signal(self.run)))
        is_wide_input = _span_about_trend(u).max() > _WIDE_INPUT * u_size
        return span > _WIDE_OUTPUT * size or is_wide_input or self._touches_limit

    @property
    def may_be_ripple(self) -> bool:
        """Whether a switch inside the plant may force it, on a clock of its own.

        An unstable loop can lock to its samples or to a limit, and then keeps its phase too.
        """
        if not self.bench.experiment.plant.foreign or self._touches_limit:
            return False
        output = last_quarter(self.run.signal(self.bench.regulated))
        gaps = [abs(output[lag:] - output[:-lag]).max() for lag in range(1, _LOCKED_ROWS + 1)]
        return bool(min(gaps) > _REPEATS * np.ptp(output, axis=0).max())

    @property
    def _touches_limit(self) -> bool:
        u = last_quarter(commands(self.run))
        return self._passes_limit(raised=u.max(axis=0), lowered=u.min(axis=0))

    @property
    def is_many_counts(self) -> bool:
        """Whether rounding cannot explain it. False where it is not known what a count is."""
        bench = self.bench
        u_span = np.ptp(last_quarter(commands(self.run)), axis=0).max()
        if u_span < _HUNTING * bench.count("u"):
            return False
        return 0 < _MANY_COUNTS * bench.count(bench.regulated) < self.spans[bench.regulated]

    @property
    def is_saturated(self) -> bool:
        """Whether u stays on a limit, where the loop is open."""
        u = last_quarter(commands(self.run))
        return self._passes_limit(raised=u.min(axis=0), lowered=u.max(axis=0))

    def _size(self, signal: str, columns: list[str]) -> float:
        """Beside which a swing is wide. Infinite where the signal has none to go by."""
        if self.bench.rests_at_zero(signal, columns):
            return math.inf
        return max(map(self.bench.level, columns))

    def _passes_limit(self, raised: Vector, lowered: Vector) -> bool:
        """Whether one of these values of u does so, once it is moved that way by its round-off."""
        round_off = _ROUND_OFF * (1 + abs(raised))
        moved = (raised + round_off, lowered - round_off)
        return any(self.bench.experiment.beyond_limits(u, self.bench.signals) for u in moved)


def has_run_away(bench: Bench, run: Trajectory) -> bool:
    """Of a run that has failed: whether the regulated output was far off, and going farther.

    A model often ends in an assertion where the circuit would collapse.
    """
    output = run.signal(bench.regulated)
    if len(output) < 4:
        return False
    wanted = bench.wanted(run)
    distances = abs(output - wanted).max(axis=1)
    earlier = distances[: len(distances) // 2].max()
    size = max(float(np.max(abs(wanted))), LEAST_SCALE)
    return bool(last_quarter(distances).max() > max(2 * earlier, _FAR_OFF * size))


def _span_about_trend(signals: Matrix) -> Vector:
    """About the least-squares line, if that is less. So a slow drift is no swing."""
    line = np.linspace(-1, 1, len(signals))[:, None]
    trend = line * (line * signals).sum(axis=0) / (line**2).sum()
    return np.asarray(np.minimum(np.ptp(signals - trend, axis=0), np.ptp(signals, axis=0)))
