"""The kinds of converter, averaged over a switching period. A new one is a class and its entry.

I is the coil's current, V the node's voltage, and Vs the source's.
"""

import math
from abc import ABC, abstractmethod
from typing import Annotated, ClassVar

from kpcosim.keys import one_of
from kpcosim.numerics.tracing import Array


class Converter(ABC):
    name: ClassVar[str]
    input_unit: ClassVar[str]
    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    parameters: ClassVar[tuple[str, ...]]
    """The keys of `[grid]` that it has besides its inductance and capacitance."""

    measured: ClassVar[tuple[str, ...]]
    passive_output: ClassVar[str]

    @abstractmethod
    def coil_voltage(self, u: Array, V: Array, Vs: Array) -> Array:
        """L İ + R I"""

    @abstractmethod
    def supplied(self, u: Array, I: Array) -> Array:
        """The current into the node."""

    @abstractmethod
    def input_for(self, coil_voltage: Array, V: Array, Vs: Array) -> Array:
        """The u that puts this voltage across the coil."""

    @abstractmethod
    def current_for(self, supplied: Array, V: Array, Vs: Array) -> Array:
        """The I that supplies this current at rest."""

    @abstractmethod
    def z(self, I: Array, V: Array, dI: Array, dV: Array) -> Array:
        """The Krasovskii-passive output."""

    def out_of_reach(self, V: float, Vs: float) -> str | None:
        """Why it cannot hold this voltage, if it cannot."""
        return None


class Boost(Converter):
    """u is the duty ratio."""

    name = "boost"
    input_unit = "1"
    limits = (0.0, 1.0)
    parameters = ("source_voltage",)
    measured = ("I", "V")
    passive_output = "V* I − I* V"

    def coil_voltage(self, u: Array, V: Array, Vs: Array) -> Array:
        return Vs - (1 - u) * V

    def supplied(self, u: Array, I: Array) -> Array:
        return (1 - u) * I

    def input_for(self, coil_voltage: Array, V: Array, Vs: Array) -> Array:
        return 1 - (Vs - coil_voltage) / V

    def current_for(self, supplied: Array, V: Array, Vs: Array) -> Array:
        return supplied * V / Vs

    def z(self, I: Array, V: Array, dI: Array, dV: Array) -> Array:
        return dI * V - I * dV

    def out_of_reach(self, V: float, Vs: float) -> str | None:
        reason = (
            f"below its source of {Vs:g} V, and a boost converter only steps up. Write at least "
            f"{Vs:g}"
        )
        return reason if Vs > V else None


class Buck(Converter):
    """u is the voltage before the filter."""

    name = "buck"
    input_unit = "V"
    parameters = ("resistance",)
    measured = ("I",)
    passive_output = "I"

    def coil_voltage(self, u: Array, V: Array, Vs: Array) -> Array:
        return u - V

    def supplied(self, u: Array, I: Array) -> Array:
        return I

    def input_for(self, coil_voltage: Array, V: Array, Vs: Array) -> Array:
        return V + coil_voltage

    def current_for(self, supplied: Array, V: Array, Vs: Array) -> Array:
        return supplied

    def z(self, I: Array, V: Array, dI: Array, dV: Array) -> Array:
        return dI


CONVERTERS: dict[str, Converter] = {kind.name: kind for kind in (Boost(), Buck())}
ConverterName = Annotated[str, one_of(*CONVERTERS)]
