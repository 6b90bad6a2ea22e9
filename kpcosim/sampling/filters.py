"""The first-order filters before the ADCs. They move in continuous time, as the plant does."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Indices, Layout, Vector


class LowPass(NamedTuple):
    """df/dt = ω (y − f), on one element y of an output. It starts at rest."""

    signal: str
    element: int
    bandwidth: float
    """In Hz."""

    @property
    def rate(self) -> float:
        """ω, in 1/s."""
        return math.tau * self.bandwidth

    def place(self, outputs: Layout) -> int:
        return int(outputs[self.signal].start) + self.element


class FilterBank:
    """The filters of all controllers on a plant. Those that are alike are one."""

    def __init__(self, filters: Iterable[LowPass], outputs: Layout) -> None:
        distinct = dict.fromkeys(each for each in filters if each.signal in outputs)
        self._numbers = {each: number for number, each in enumerate(distinct)}
        self.places: Indices = np.array([each.place(outputs) for each in distinct], dtype=np.intp)
        """Of each filter's input, among the outputs."""

        self.rates: Vector = np.array([each.rate for each in distinct])
        self.values: Vector = np.zeros(len(distinct))
        """What they put out. The running plant writes them here whenever it is read."""

    def __len__(self) -> int:
        return len(self._numbers)

    def numbers(self, filters: Iterable[LowPass]) -> Indices:
        """Where some of them lie in the bank."""
        found = [self._numbers[each] for each in filters if each in self._numbers]
        return np.array(found, dtype=np.intp)
