"""What a program and its loop exchange between steps, in memory that a child process can share."""

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.host.isolation import Allocator


class ControlPanel:
    def __init__(self, outputs: Layout, channels: Layout, zeros: Allocator) -> None:
        self.outputs = outputs
        self.channels = channels
        self.parts = Layout(
            {
                "outputs": outputs.size,
                "values": channels.size,
                "commands": channels.size,
                "means": channels.size,
                "measured": outputs.size + 1,
            }
        )
        """Of `signals`: the plant's outputs, and then the arrays of the loop's `Board`."""

        self._signals = zeros((self.parts.size,))
        self._manual = zeros((channels.size,))
        self.manual[:] = np.nan

    @property
    def signals(self) -> Vector:
        """The loop writes them all after a step, and reads the values again before the next."""
        return self._signals.array

    @property
    def manual(self) -> Vector:
        """For each channel, the program's command in place of a controller's, or NaN."""
        return self._manual.array

    def part(self, name: str) -> Vector:
        return self.signals[self.parts[name]]
