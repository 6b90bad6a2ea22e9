"""When a processor samples."""

from dataclasses import dataclass

_SAME_INSTANT = 1e-9  # of a period: far above the round-off of a time, and far below any design


@dataclass(frozen=True)
class SampleClock:
    """Sample k is at `offset + k * period * (1 + drift)` seconds, for k = 0, 1, ….

    A law computes with the nominal `period`, since a processor does not know its own drift.
    """

    period: float
    offset: float = 0.0
    drift: float = 0.0

    @property
    def true_period(self) -> float:
        return self.period * (1 + self.drift)

    def time(self, k: int) -> float:
        """From the count, and never a running sum, so that no error builds up."""
        return self.offset + k * self.true_period

    def rescaled(self, old: float, new: float) -> "SampleClock":
        """With its period and offset changed in the ratio of two periods."""
        return SampleClock(self.period / old * new, self.offset / old * new, self.drift)

    def keeps_step_with(self, period: float) -> bool:
        """Whether each of its samples is at a multiple of this period."""
        counts = (self.true_period / period, self.offset / period)
        return all(abs(count - round(count)) < _SAME_INSTANT for count in counts)
