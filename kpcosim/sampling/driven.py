"""The signals that controllers drive, put together from their outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpcosim.base.signals import Layout, Limits
from kpcosim.sampling.view import Tap
from kpcosim.tracing.methods import Array, Arrays


@dataclass(frozen=True)
class DrivenSignals:
    """`u`, and the signals between controllers. Each has an element for each converter."""

    size: int
    targets: tuple[Tap, ...]
    """Where the outputs of each controller go."""

    @property
    def between_controllers(self) -> Layout:
        return Layout({tap.signal: self.size for tap in self.targets if tap.signal != "u"})

    def assembled(self, outputs: Sequence[Array]) -> dict[str, Array]:
        """From the outputs of each controller. An element that none of them drives is 0."""
        pool = np.concatenate([np.zeros(1), *outputs])
        picks = {tap.signal: np.zeros(self.size, dtype=np.intp) for tap in self.targets}
        first = 1
        for tap in self.targets:
            count = len(tap.elements)
            picks[tap.signal][list(tap.elements)] = np.arange(first, first + count)
            first += count
        return {signal: pool[pick] for signal, pick in picks.items()}

    def outputs(self, signals: Arrays) -> list[Array]:
        """The other way round: those of each controller."""
        return [signals[tap.signal][list(tap.elements)] for tap in self.targets]

    def input_limits(self, limits: Sequence[Limits | None]) -> Limits | None:
        """Those of u, from those of each controller's outputs. None if there are none."""
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        found = None
        for tap, of_controller in zip(self.targets, limits, strict=True):
            if of_controller is not None and tap.signal == "u":
                lower[list(tap.elements)] = of_controller.lower
                upper[list(tap.elements)] = of_controller.upper
                found = Limits(lower, upper)
        return found
