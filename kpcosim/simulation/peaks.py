"""What the peak detector follows in a run, and what it has found."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Layout, Vector
from kpcosim.host.isolation import Allocator, Memory
from kpcosim.simulation.envelope import Envelope


@dataclass(frozen=True)
class Detection:
    """What a detector follows, and how."""

    signals: Layout
    """The outputs, then u unless it is one of them, then any `DEVIATION`."""

    edges: Vector
    supplied: NDArray[np.bool_]
    """For each bin, whether each entry of V has a supply."""

    running: NDArray[np.bool_]
    """For each bin, whether each input's converter runs."""

    watched: NDArray[np.intc]
    """The columns whose curvature sets the steps."""

    groups: NDArray[np.intc]
    """Watched columns with the same number share one range. It is less than their count."""

    sources: NDArray[np.intc]
    """The output behind each watched column."""

    regulated: NDArray[np.intc]
    """The output behind each element of `DEVIATION`, if there is that."""

    last_change: float
    may_split: bool = True
    """False for a plant whose steps must stay as they are."""

    every_period: bool = False
    """True where the period is no sampling period."""

    pwm: bool = False
    may_ripple: bool = False
    """Then the samples get an envelope of their own."""


@dataclass(frozen=True)
class Peaks:
    """What a detector has found so far, in memory that outlives a child process."""

    detection: Detection
    envelope: Envelope
    at_samples: Envelope | None
    _tallies: Memory

    @classmethod
    def empty(cls, detection: Detection, zeros: Allocator) -> "Peaks":
        signals = detection.signals
        edges = detection.edges
        at_samples = Envelope.empty(signals, edges, zeros) if detection.may_ripple else None
        tallies = zeros((1 + len(detection.watched),))
        return cls(detection, Envelope.empty(signals, edges, zeros), at_samples, tallies)

    @property
    def tallies(self) -> Vector:
        """`most_looks`, then `bends`."""
        return self._tallies.array

    @property
    def most_looks(self) -> int:
        """Into any one period."""
        return int(self.tallies[0])

    @property
    def bends(self) -> Vector:
        """The largest second difference of each watched column's samples."""
        return self.tallies[1:]
