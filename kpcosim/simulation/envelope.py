"""The lowest and highest value of each signal in each stretch of a run, in a fixed memory."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kpcosim.base.signals import Layout, Matrix, Vector, read_only
from kpcosim.host.isolation import Allocator, Memory

DEVIATION = "V - voltage_reference"
"""A signal of the envelope, beside the outputs and u, where there is a V*."""

_EVEN_BINS = 200
_NARROW = 100  # columns
_GROWTH = 1.008  # of the time since the last change, in one bin: a settling time errs by half
_SHORTEST = 1e-6  # of the time from the last change to the end


@lru_cache(maxsize=1)
def bin_edges(stop_time: float, last_change: float, cuts: tuple[float, ...]) -> Vector:
    """From 0 to infinity. They depend on no period, so all runs of an experiment share them."""
    count = math.ceil(-math.log(_SHORTEST) / math.log(_GROWTH))
    settling = last_change + (stop_time - last_change) * _GROWTH ** -np.arange(1.0, count)
    even = np.arange(_EVEN_BINS) * (stop_time / _EVEN_BINS)
    edges = np.unique(np.concatenate([even, settling, [last_change], cuts]))
    return read_only(np.append(edges[edges <= stop_time], np.inf))


@dataclass(frozen=True)
class Envelope:
    """Of the straight lines through the points that it was given.

    Bin i is the time from `edges[i]` to the next edge. A jump at an edge belongs to the later bin.
    """

    signals: Layout
    edges: Vector
    _table: Memory
    _tip: Memory

    @classmethod
    def empty(cls, signals: Layout, edges: Vector, zeros: Allocator) -> "Envelope":
        table = zeros((len(edges) - 1, 2, signals.size))
        return cls(signals, edges, table, zeros((2 + signals.size,)))

    @property
    def table(self) -> Matrix:
        """By bin, lowest or highest, and column."""
        return self._table.array

    @property
    def tip(self) -> Vector:
        """The number of bins begun, then the time and the values of the last point."""
        return self._tip.array

    @property
    def bins(self) -> int:
        return int(self.tip[0])

    @cached_property
    def starts(self) -> Vector:
        return self.edges[: self.bins]

    @cached_property
    def ends(self) -> Vector:
        return np.minimum(self.edges[1 : self.bins + 1], self.tip[1:2])

    def lowest(self, signal: str) -> Matrix:
        """A row for each bin."""
        return self._finished[:, 0, self.signals[signal]]

    def highest(self, signal: str) -> Matrix:
        return self._finished[:, 1, self.signals[signal]]

    @cached_property
    def _finished(self) -> Matrix:
        """NumPy reduces a long, narrow table many times faster if it is stored by columns."""
        table = self.table[: self.bins]
        return np.asfortranarray(table) if self.signals.size <= _NARROW else table

    def last(self, signal: str) -> Vector:
        return self.tip[2:][self.signals[signal]]
