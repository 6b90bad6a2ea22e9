"""When a processor samples."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Vector

MOST_JITTER = 0.4999
"""Of a period that a study has shortened. At a half, two samples could meet."""

_SAME_INSTANT = 1e-9  # of a period: far above the round-off of a time, and far below any design


@dataclass(frozen=True)
class Jitter:
    """Each sample but the first is late by a draw of its own, uniform within ±`bound` seconds."""

    bound: float
    seed: int = 0
    stream: int = 0
    """The number of its clock, since each clock draws for itself."""

    def lateness(self, first: int, count: int) -> Vector:
        """In seconds, of so many samples from number `first` on. A draw depends on no other."""
        bits = np.random.PCG64([self.seed, zlib.crc32(b"(jitter)"), self.stream])
        late = self.bound * np.random.Generator(bits.advance(first)).uniform(-1, 1, count)
        if first == 0:
            late[:1] = 0.0  # it could come before the run
        return late


@dataclass(frozen=True)
class SampleClock:
    """Sample k is due at `offset + k * period * (1 + drift)` seconds, for k = 0, 1, ….

    A law computes with the nominal `period`, since a processor knows neither its own drift nor
    its jitter.
    """

    period: float
    offset: float = 0.0
    drift: float = 0.0
    jitter: Jitter | None = None

    @property
    def true_period(self) -> float:
        return self.period * (1 + self.drift)

    @property
    def jitter_bound(self) -> float:
        return self.jitter.bound if self.jitter else 0.0

    def due(self, k: int) -> float:
        """From the count, and never a running sum, so that no error builds up."""
        return self.offset + k * self.true_period

    def time(self, k: int) -> float:
        """At which sample k comes."""
        if self.jitter is None:
            return self.due(k)
        return self.due(k) + float(self.jitter.lateness(k, 1)[0])

    def rescaled(self, old: float, new: float) -> "SampleClock":
        """With its period and offset changed in the ratio of two periods.

        The jitter is the processor's, so it keeps its seconds as far as half a period holds them.
        """
        clock = SampleClock(self.period / old * new, self.offset / old * new, self.drift)
        if self.jitter is None:
            return clock
        bound = min(self.jitter.bound, MOST_JITTER * clock.true_period)
        return replace(clock, jitter=replace(self.jitter, bound=bound))

    def keeps_step_with(self, period: float) -> bool:
        """Whether each of its samples is at a multiple of this period."""
        if self.jitter:
            return False
        counts = (self.true_period / period, self.offset / period)
        return all(abs(count - round(count)) < _SAME_INSTANT for count in counts)
