"""Where a law meets a plant: what its input is, and which output is passive with that input."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from kpcosim.base.signals import Limits, Vector
from kpcosim.plants.converters import Converter
from kpcosim.tracing.methods import Array, Arrays


@dataclass(frozen=True)
class Port:
    """Of a plant that is no converter, and has an output y for each input."""

    reference: ClassVar[str] = "input_reference"

    size: int
    y: str = field(default="y", kw_only=True)
    """The output that flows: the one that a consensus law shares."""

    @property
    def watched(self) -> tuple[str, ...]:
        """The outputs that must settle, the regulated one first."""
        return (self.y,)

    @property
    def measured(self) -> tuple[str, ...]:
        """The outputs that z is made of."""
        return (self.y,)

    @property
    def passive_output(self) -> str:
        """The signal whose rate is z, near an equilibrium."""
        return self.y

    @property
    def input_unit(self) -> str | None:
        return None

    @property
    def limits(self) -> Limits | None:
        """What u cannot leave, by its nature."""
        return None

    @property
    def resistance(self) -> Vector:
        return np.zeros(self.size)

    @property
    def is_linear(self) -> bool:
        """Whether z is ẏ."""
        return self.measured == (self.y,)

    def z(self, samples: Arrays, slopes: Arrays) -> Array:
        """The Krasovskii-passive output. Its elements lie along the first axis."""
        return slopes[self.y]


@dataclass(frozen=True)
class Converters(Port):
    """A converter at each input. Each method asks each node's own kind.

    A V that is passed may go on with the voltages of buses.
    """

    reference = "voltage_reference"

    y: str = field(default="I", kw_only=True)
    kinds: tuple[Converter, ...]
    source_voltage: Vector
    """NaN where it is not known."""

    coil_resistance: Vector

    @property
    def watched(self) -> tuple[str, ...]:
        return ("V", "I")

    @property
    def measured(self) -> tuple[str, ...]:
        return max((kind.measured for kind in set(self.kinds)), key=len)

    @property
    def passive_output(self) -> str:
        return ", or ".join(dict.fromkeys(kind.passive_output for kind in self.kinds))

    @property
    def input_unit(self) -> str | None:
        units = {kind.input_unit for kind in self.kinds}
        return units.pop() if len(units) == 1 else None

    @property
    def limits(self) -> Limits | None:
        lower, upper = np.transpose(
            [kind.limits(Vs) for kind, Vs in zip(self.kinds, self.source_voltage, strict=True)]
        )
        return Limits(lower, upper) if np.isfinite(upper).any() else None

    @property
    def resistance(self) -> Vector:
        return self.coil_resistance

    @property
    def has_source(self) -> bool:
        return not np.isnan(self.source_voltage).any()

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(kind.name for kind in self.kinds))

    def z(self, samples: Arrays, slopes: Arrays) -> Array:
        if self.is_linear:
            return slopes["I"]
        return self._each(lambda kind: kind.z, samples["I"], samples["V"], slopes["I"], slopes["V"])

    def out_of_reach(self, V: Vector) -> tuple[int, str] | None:
        """The first converter, from 0, that cannot hold its voltage, and why not."""
        for i, (kind, Vs) in enumerate(zip(self.kinds, self.source_voltage, strict=True)):
            if reason := kind.out_of_reach(V[i], Vs):
                return i, reason
        return None

    def acting(self, u: Array) -> Array:
        return self._each(lambda kind: kind.acting, u, self.source_voltage)

    def coil_voltage(self, u: Array, V: Array) -> Array:
        return self._each(lambda kind: kind.coil_voltage, u, V, self.source_voltage)

    def supplied(self, u: Array, I: Array) -> Array:
        return self._each(lambda kind: kind.supplied, u, I)

    def input_for(self, coil_voltage: Array, V: Array) -> Array:
        return self._each(lambda kind: kind.input_for, coil_voltage, V, self.source_voltage)

    def current_for(self, supplied: Array, V: Array) -> Array:
        Vs = self.source_voltage
        R = self.coil_resistance
        return self._each(lambda kind: kind.current_for, supplied, V, Vs, R)

    def _each(self, method: Callable[[Converter], Callable[..., Array]], *arrays: Array) -> Array:
        """Each kind's method on the elements of its own nodes, joined in the nodes' order."""
        kinds = list(dict.fromkeys(self.kinds))
        if len(kinds) == 1:
            without_buses = [a if len(a) == self.size else a[: self.size] for a in arrays]
            return method(kinds[0])(*without_buses)
        groups = []
        parts = []
        for kind in kinds:
            nodes = np.flatnonzero([each is kind for each in self.kinds])
            groups.append(nodes)
            parts.append(method(kind)(*(array[nodes] for array in arrays)))
        return np.concatenate(parts)[np.argsort(np.concatenate(groups))]
