"""The kinds of converter, averaged over a switching period. A new one is a class and its entry.

I is the coil's current, R its resistance, V the node's voltage, and Vs the source's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, ClassVar

import numpy as np

from kpcosim.base.keys import one_of
from kpcosim.tracing.methods import Array

_LEAST_VOLTAGE = 1e-6  # V: what a law divides by in place of a node's 0 V


class Converter(ABC):
    """Its Modelica parts are `<Name>Converter` and `Switched<Name>Converter`."""

    name: ClassVar[str]
    input_unit: ClassVar[str]
    needs_source: ClassVar[bool]
    """Whether its equations hold Vs. If not, Vs is NaN unless the scenario states it."""

    measured: ClassVar[tuple[str, ...]]
    passive_output: ClassVar[str]

    modelica_input: ClassVar[str]
    """What follows the name in the declaration of an array of its inputs."""

    modelica_resistance: ClassVar[float] = 0.0
    """In an FMU whose parameters are not set."""

    @abstractmethod
    def limits(self, Vs: float) -> tuple[float, float]:
        """What u cannot leave."""

    def acting(self, u: Array, Vs: Array) -> Array:
        """As much of u as a source of this voltage lets act."""
        return u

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
    def current_for(self, supplied: Array, V: Array, Vs: Array, R: Array) -> Array:
        """The I that supplies this current at rest. NaN if there is none."""

    @abstractmethod
    def z(self, I: Array, V: Array, dI: Array, dV: Array) -> Array:
        """The Krasovskii-passive output."""

    @abstractmethod
    def out_of_reach(self, V: float, Vs: float) -> str | None:
        """Why it cannot hold this voltage, if it cannot."""

    def resembles(self, u: float, step: float, V: Sequence[float]) -> bool:
        """Whether an unknown plant is of this kind. It rests at V under u, and after two steps."""
        return False


class Boost(Converter):
    """u is the duty ratio."""

    name = "boost"
    input_unit = "1"
    needs_source = True
    measured = ("I", "V")
    passive_output = "V* I − I* V"
    modelica_input = (
        '(each unit = "1", each min = 0, each max = 1, each start = 0)\n'
        '    "Duty ratio of each converter"'
    )

    def limits(self, Vs: float) -> tuple[float, float]:
        return 0.0, 1.0

    def coil_voltage(self, u: Array, V: Array, Vs: Array) -> Array:
        return Vs - (1 - u) * V

    def supplied(self, u: Array, I: Array) -> Array:
        return (1 - u) * I

    def input_for(self, coil_voltage: Array, V: Array, Vs: Array) -> Array:
        return 1 - (Vs - coil_voltage) / np.clip(V, _LEAST_VOLTAGE, None)

    def current_for(self, supplied: Array, V: Array, Vs: Array, R: Array) -> Array:
        """The smaller root of Vs I − R I² = the power, in the form that holds for R = 0."""
        power = supplied * V
        with np.errstate(invalid="ignore"):
            return 2 * power / (Vs + np.sqrt(Vs * Vs - 4 * R * power))

    def z(self, I: Array, V: Array, dI: Array, dV: Array) -> Array:
        return dI * V - I * dV

    def out_of_reach(self, V: float, Vs: float) -> str | None:
        if Vs > V:
            return (
                f"below its source of {Vs:g} V, and a boost converter only steps up. Write at "
                f"least {Vs:g}"
            )
        return None

    def resembles(self, u: float, step: float, V: Sequence[float]) -> bool:
        """V = Vs/(1 − u) has the slope V/(1 − u), which grows by 2 step/(1 − u) in a step."""
        if not 0 <= u < 1:
            return False
        slope = (V[1] - V[0]) / step
        growth = (V[2] - V[1]) / (V[1] - V[0]) - 1
        # The coil's resistance flattens the curve, so the ranges reach further down than up.
        has_slope = 0.5 < slope * (1 - u) / V[1] < 1.2
        return has_slope and growth > 0.5 * step / (1 - u)


class Buck(Converter):
    """u is the voltage before the filter."""

    name = "buck"
    input_unit = "V"
    needs_source = False
    measured = ("I",)
    passive_output = "I"
    modelica_input = (
        '(each unit = "V", each start = 380.0) "Mean switched voltage of each converter"'
    )
    modelica_resistance = 0.1

    def limits(self, Vs: float) -> tuple[float, float]:
        return (-math.inf, math.inf) if math.isnan(Vs) else (0.0, Vs)

    def acting(self, u: Array, Vs: Array) -> Array:
        return np.clip(u, 0, Vs)

    def coil_voltage(self, u: Array, V: Array, Vs: Array) -> Array:
        return u - V

    def supplied(self, u: Array, I: Array) -> Array:
        return I

    def input_for(self, coil_voltage: Array, V: Array, Vs: Array) -> Array:
        return V + coil_voltage

    def current_for(self, supplied: Array, V: Array, Vs: Array, R: Array) -> Array:
        return supplied

    def z(self, I: Array, V: Array, dI: Array, dV: Array) -> Array:
        return dI

    def out_of_reach(self, V: float, Vs: float) -> str | None:
        if Vs < V:
            return (
                f"above its source of {Vs:g} V, and a buck converter only steps down. Write at "
                f"most {Vs:g}"
            )
        return None

    def resembles(self, u: float, step: float, V: Sequence[float]) -> bool:
        """V = u, less what the coil takes, which may be up to 40%."""
        slope = (V[1] - V[0]) / step
        return 0.6 < slope < 1.2 and 0.6 * u < V[0] < 1.05 * u


CONVERTERS: dict[str, Converter] = {kind.name: kind for kind in (Boost(), Buck())}
ConverterName = Annotated[str, one_of(*CONVERTERS)]
