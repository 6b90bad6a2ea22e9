"""From the controller's command to the plant's input: resolution, limits, delay, hold or PWM."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kpcosim.base.signals import Layout, Limits, limited
from kpcosim.sampling.sensors import quantized
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array, Arrays, stack, trace

Switching = tuple[Array, Array]
"""For each input, a time as a fraction of the period, and the level from then on."""


@dataclass(frozen=True)
class Modulator:
    """Centre-aligned PWM between 0 and `high`.

    A sample falls in the middle of the off time, where an inductor's current is at its mean.
    """

    high: Array
    carrier_periods: int

    def switchings(self, command: Array, start: Array, end: Array) -> list[Switching]:
        """The edges while `command` holds, from `start` to `end`. Others collapse onto those."""
        duty = np.clip(command / self.high, 0, 1)
        return [
            (np.clip((cycle + 0.5 + side * duty / 2) / self.carrier_periods, start, end), level)
            for cycle in range(self.carrier_periods)
            for side, level in ((-1, self.high), (1, 0 * self.high))
        ]


@dataclass(frozen=True)
class Actuator:
    """A command takes effect `whole_delay + fraction` periods after its sample."""

    size: int
    whole_delay: int = 0
    fraction: Array | None = None
    resolution: Array | None = None
    limits: Limits | None = None
    modulator: Modulator | None = None

    @property
    def line(self) -> Layout:
        """The commands under way: `u_1` is one period old."""
        oldest = self.whole_delay + (self.fraction is not None)
        return Layout({f"u_{age}": self.size for age in range(1, oldest + 1)})

    def conditioned(self, command: Array) -> Array:
        if self.resolution is not None:
            command = quantized(command, self.resolution)
        return limited(command, self.limits)

    def step(self, line: Arrays, command: Array) -> tuple[Arrays, list[Switching]]:
        """The new delay line, and the input's course over this period, in time order."""
        by_age = [command, *(line[name] for name in self.line)]
        zero = np.zeros(self.size)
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

        def definition(actuator: Actuator, line: Arrays, command: Arrays) -> list[Array]:
            line, switchings = actuator.step(line, command["u"])
            times, levels = zip(*switchings, strict=True)
            ends = [*times[1:], 1]
            mean = sum(v * (end - t) for t, end, v in zip(times, ends, levels, strict=True))
            return [stack(self.line, line), np.concatenate(times), np.concatenate(levels), mean]

        tracer = partial(trace, self, definition, self.line, Layout({"u": self.size}))
        return traced_once(Actuator, self, tracer)
