"""All that stands between a plant and its controller."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KeyProblem
from kpcosim.sampling.actuator import Actuator
from kpcosim.sampling.sensors import Sensor, Sensors


@dataclass(frozen=True)
class Hardware:
    """By default it is ideal."""

    chains: tuple[Sensor, ...] = ()
    loss_probability: float = 0.0
    seed: int = 0
    actuator: Actuator | None = None

    @property
    def ideal(self) -> bool:
        return not (self.chains or self.loss_probability or self.actuator)

    @property
    def keeps_the_rest(self) -> bool:
        """Whether the loop rests where it would without it: true of a delay and of limits."""
        own = self.actuator
        shapes = own is not None and (own.resolution is not None or own.modulator is not None)
        return not (self.chains or self.loss_probability or shapes)

    @property
    def delay(self) -> float:
        """In periods."""
        return self.actuator.whole_delay + (self.actuator.fraction or 0.0) if self.actuator else 0.0

    def linear(self) -> "Hardware":
        """Its delay alone."""
        own = self.actuator
        return Hardware(actuator=own and Actuator(own.size, own.whole_delay, own.fraction))

    def sensors(self, outputs: Layout) -> Sensors | None:
        if self.chains or self.loss_probability:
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
            if span and name in first and (i := span.first_outside(first[name])) is not None:
                yield (
                    f"sampling.sensors.{name}.range: {name}[{i + 1}] starts at "
                    f"{first[name][i]:.6g}, outside {span.of(i)}, so the controller cannot see it."
                )
