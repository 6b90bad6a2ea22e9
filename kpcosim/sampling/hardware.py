"""All that stands between a plant and its controllers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KeyProblem
from kpcosim.sampling.actuator import Actuator, Modulator
from kpcosim.sampling.driven import DrivenSignals
from kpcosim.sampling.filters import FilterBank, LowPass
from kpcosim.sampling.sensors import Sensor, Sensors


@dataclass(frozen=True)
class Hardware:
    """That of one controller. By default it is ideal."""

    chains: tuple[Sensor, ...] = ()
    loss_probability: float = 0.0
    seed: int = 0
    actuator: Actuator | None = None
    filters: tuple[LowPass, ...] = ()
    """Before the `chains`."""

    bank: FilterBank | None = None
    """In a run, where its filters are among those of all controllers."""

    @property
    def ideal(self) -> bool:
        return not (self.filters or self.chains or self.loss_probability or self.actuator)

    @property
    def delay(self) -> float:
        """In periods."""
        if self.actuator is None:
            return 0.0
        return self.actuator.whole_delay + (self.actuator.fraction or 0.0)

    def linear(self) -> "Hardware":
        """Its filters and its delay alone."""
        delay = None
        if self.actuator:
            delay = Actuator(self.actuator.size, self.actuator.whole_delay, self.actuator.fraction)
        return Hardware(actuator=delay, filters=self.filters)

    def for_outputs(self, outputs: tuple[int, ...]) -> "Hardware":
        """The part that serves some of the controller's outputs."""
        if self.actuator is None or len(outputs) == self.actuator.size:
            return self
        return replace(self, actuator=self.actuator.for_outputs(list(outputs)))

    def sensors(self, outputs: Layout) -> Sensors | None:
        if self.filters or self.chains or self.loss_probability:
            return Sensors(outputs, self.chains, self.loss_probability, self.seed)
        return None

    def ranges(self) -> dict[str, Limits]:
        """What bounds the input on its way to the plant, by key."""
        actuator = self.actuator
        ranges = {}
        if actuator and actuator.limits:
            ranges["sampling.actuator.limits"] = actuator.limits
        if actuator and actuator.modulator:
            ranges["sampling.pwm"] = Limits(0 * actuator.modulator.high, actuator.modulator.high)
        return ranges

    def reachable(self, limits: Limits | None) -> Limits | None:
        """A law's limits, narrowed to what the hardware can put out, lest it wind up."""
        for key, further in self.ranges().items():
            if limits is not None:
                lower = np.fmax(limits.lower, further.lower)
                upper = np.fmin(limits.upper, further.upper)
                further = Limits(lower, upper)
            if (further.lower >= further.upper).any():
                raise KeyProblem(key, "leaves no room inside the input's other limits. Widen it.")
            limits = further
        return limits

    def blind_sensors(self, first: Mapping[str, Vector]) -> Iterator[str]:
        """A warning for each sensor that is saturated from the start."""
        for chain in self.chains:
            name = chain.signal
            span = chain.range
            if span is None or name not in first:
                continue
            i = span.first_outside(first[name])
            if i is not None:
                yield (
                    f"sampling.sensors.{name}.range: {name}[{i + 1}] starts at "
                    f"{first[name][i]:.6g}, outside {span.of(i)}, so the controller cannot see it."
                )


@dataclass(frozen=True)
class HardwareInLoop:
    """What the hardware of all controllers comes to."""

    driven: DrivenSignals
    parts: tuple[Hardware, ...]
    """That of each controller."""

    @property
    def ideal(self) -> bool:
        return all(part.ideal for part in self.parts)

    @property
    def chains(self) -> list[Sensor]:
        return [chain for part in self.parts for chain in part.chains]

    @property
    def filters(self) -> list[LowPass]:
        return [each for part in self.parts for each in part.filters]

    @property
    def loss_probability(self) -> float:
        """The largest."""
        return max(part.loss_probability for part in self.parts)

    @property
    def delay(self) -> float:
        """The longest on the way to the plant, in periods of its own clock."""
        pairs = zip(self.driven.targets, self.parts, strict=True)
        return max(part.delay for target, part in pairs if target.signal == "u")

    @property
    def resolution(self) -> Vector | None:
        """Of each input, with 0 for one that has none. None if no input has one."""
        steps = [part.actuator.resolution if part.actuator else None for part in self.parts]
        if all(step is None for step in steps):
            return None
        outputs = [
            np.zeros(len(target.elements)) if step is None else step
            for target, step in zip(self.driven.targets, steps, strict=True)
        ]
        return np.asarray(self.driven.assembled(outputs)["u"])

    @property
    def modulators(self) -> list[Modulator]:
        actuators = [part.actuator for part in self.parts if part.actuator]
        return [actuator.modulator for actuator in actuators if actuator.modulator]

    @property
    def pulse_heights(self) -> Vector:
        """Of each input, with 0 for one that has no PWM."""
        heights = []
        for target, part in zip(self.driven.targets, self.parts, strict=True):
            modulator = part.actuator.modulator if part.actuator else None
            heights.append(modulator.high if modulator else np.zeros(len(target.elements)))
        return np.asarray(self.driven.assembled(heights)["u"])

    @property
    def keeps_the_rest(self) -> bool:
        """Whether the loop rests where it would without it: true of filters, delays, limits."""
        shapes_input = self.resolution is not None or self.modulators
        return not (self.chains or self.loss_probability or shapes_input)

    def ranges(self) -> dict[str, Limits]:
        """What bounds u on its way to the plant, by key."""
        of_parts = [part.ranges() for part in self.parts]
        found = {}
        for key in dict.fromkeys(key for ranges in of_parts for key in ranges):
            limits = self.driven.input_limits([ranges.get(key) for ranges in of_parts])
            if limits:
                found[key] = limits
        return found

    def blind_sensors(self, first: Mapping[str, Vector]) -> list[str]:
        warnings = (text for part in self.parts for text in part.blind_sensors(first))
        return list(dict.fromkeys(warnings))
