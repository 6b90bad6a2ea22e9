"""From the controller's command to the plant's input: resolution, limits, delay, hold or PWM."""

from dataclasses import dataclass, replace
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

    With no `phase`, a sample falls in the middle of the off time, where an inductor's current is
    at its mean.
    """

    high: Array
    carrier_periods: int
    phase: Array | None = None
    """By which each carrier is late, as a share of its period from 0 to below 1."""

    def switchings(self, command: Array, start: Array, end: Array) -> list[Switching]:
        """The edges while `command` holds, from `start` to `end`. Others collapse onto those."""
        duty = np.clip(command / self.high, 0, 1)
        centres = [cycle + 0.5 for cycle in range(self.carrier_periods)]
        if self.phase is not None:  # the pulse before the sample may then reach past it
            centres = [centre + self.phase for centre in (-0.5, *centres)]
        switchings = []
        for centre in centres:
            rise = (centre - duty / 2) / self.carrier_periods
            fall = (centre + duty / 2) / self.carrier_periods
            switchings.append((np.clip(rise, start, end), self.high))
            switchings.append((np.clip(fall, start, end), 0 * self.high))
        return switchings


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
        oldest = self.whole_delay if self.fraction is None else self.whole_delay + 1
        return Layout({f"u_{age}": self.size for age in range(1, oldest + 1)})

    def for_outputs(self, outputs: list[int]) -> "Actuator":
        """The part that serves some of the commands."""

        def part(values: Array | None) -> Array:
            return None if values is None else values[outputs]

        limits = self.limits
        if limits:
            limits = Limits(part(limits.lower), part(limits.upper))
        modulator = self.modulator
        if modulator:
            modulator = replace(modulator, high=part(modulator.high), phase=part(modulator.phase))
        return replace(
            self,
            size=len(outputs),
            resolution=part(self.resolution),
            limits=limits,
            modulator=modulator,
        )

    def conditioned(self, command: Array) -> Array:
        if self.resolution is not None:
            command = quantized(command, self.resolution)
        return limited(command, self.limits)

    def step(self, line: Arrays, command: Array) -> tuple[Arrays, list[Switching]]:
        """The new delay line, and the input's course over this period, in time order."""
        by_age = [command, *(line[name] for name in self.line)]
        zero = np.zeros(self.size)
        arriving = by_age[self.whole_delay]
        # Each command that acts in this period, with the fractions of it from and until which.
        if self.fraction is None:
            spans = [(arriving, zero, zero + 1)]
        else:
            arrival = zero + self.fraction
            spans = [(by_age[-1], zero, arrival), (arriving, arrival, zero + 1)]

        switchings: list[Switching] = []
        if self.modulator:
            switchings.append((zero, zero))  # off, until the first pulse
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
            pieces = zip(times, ends, levels, strict=True)
            mean = sum(level * (end - start) for start, end, level in pieces)
            return [stack(self.line, line), np.concatenate(times), np.concatenate(levels), mean]

        tracer = partial(trace, self, definition, self.line, Layout({"u": self.size}))
        return traced_once(Actuator, self, tracer)
