"""From the controller's command to the plant's input: resolution, limits, delay, hold or PWM."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from kpcosim.laws.law import Limits, limited
from kpcosim.numerics.kernel import Kernel
from kpcosim.numerics.tracing import Column, Columns, clip, stack, trace
from kpcosim.sampling.sensors import quantized
from kpcosim.signals import Layout

Switching = tuple[Column, Column]
"""For each input, a time as a fraction of the period, and the level from then on."""


@dataclass(frozen=True)
class Modulator:
    """Centre-aligned PWM between 0 and `high`.

    A sample falls in the middle of the off time, where an inductor's current is at its mean.
    """

    high: Column
    carrier_periods: int

    def switchings(self, command: Column, start: Column, end: Column) -> list[Switching]:
        """The edges while `command` holds, from `start` to `end`. Others collapse onto those."""
        duty = clip(command / self.high, 0, 1)
        return [
            (clip((cycle + 0.5 + side * duty / 2) / self.carrier_periods, start, end), level)
            for cycle in range(self.carrier_periods)
            for side, level in ((-1, self.high), (1, 0 * self.high))
        ]


@dataclass(frozen=True)
class Actuator:
    """A command takes effect `whole_delay + fraction` periods after its sample."""

    size: int
    whole_delay: int = 0
    fraction: Column | None = None
    resolution: Column | None = None
    limits: Limits | None = None
    modulator: Modulator | None = None

    @property
    def line(self) -> Layout:
        """The commands under way: `u_1` is one period old."""
        oldest = self.whole_delay + (self.fraction is not None)
        return Layout({f"u_{age}": self.size for age in range(1, oldest + 1)})

    def conditioned(self, command: Column) -> Column:
        if self.resolution is not None:
            command = quantized(command, self.resolution)
        return limited(command, self.limits)

    def step(self, line: Columns, command: Column) -> tuple[Columns, list[Switching]]:
        """The new delay line, and the input's course over this period, in time order."""
        by_age = [command, *(line[name] for name in self.line)]
        zero = ca.DM.zeros(self.size)
        spans = [(by_age[self.whole_delay], zero, zero + 1)]
        if self.fraction is not None:
            arrival = zero + self.fraction
            spans = [(by_age[-1], zero, arrival), (by_age[self.whole_delay], arrival, zero + 1)]

        switchings: list[Switching] = [(zero, zero)] if self.modulator else []
        for value, start, end in spans:
            if self.modulator:
                switchings += self.modulator.switchings(self.conditioned(value), start, end)
            else:
                switchings.append((start, self.conditioned(value)))
        return dict(zip(self.line, by_age, strict=False)), switchings

    @cached_property
    def kernel(self) -> Kernel:
        """(line, command) -> (line, times, levels, mean), with a row of inputs a switching."""

        def definition(actuator: Actuator, line: Columns, command: Columns) -> list[Column]:
            line, switchings = actuator.step(line, command["u"])
            times, levels = zip(*switchings, strict=True)
            ends = [*times[1:], 1]
            mean = sum(v * (end - t) for t, end, v in zip(times, ends, levels, strict=True))
            return [stack(self.line, line), ca.vertcat(*times), ca.vertcat(*levels), mean]

        return trace(self, definition, self.line, Layout({"u": self.size}))
