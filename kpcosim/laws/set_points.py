"""From a reference to the input u* that holds it."""

from dataclasses import dataclass
from typing import ClassVar

from kpcosim.numerics.tracing import Column


@dataclass(frozen=True)
class GivenInput:
    reference: ClassVar[str] = "input_reference"

    def __call__(self, u_star: Column) -> Column:
        return u_star


@dataclass(frozen=True)
class BoostDuty:
    """u* = 1 − V_s/V*, whatever the loads."""

    reference: ClassVar[str] = "voltage_reference"
    Vs: Column

    def __call__(self, V_star: Column) -> Column:
        return 1 - self.Vs / V_star


@dataclass(frozen=True)
class BuckVoltage:
    """u* = V* + R I*, with I* the current that the first loads and the lines draw at V*."""

    reference: ClassVar[str] = "voltage_reference"
    R: Column
    admittance: Column
    G: Column
    Il: Column
    P: Column

    def __call__(self, V_star: Column) -> Column:
        I_star = self.G * V_star + self.Il + self.P / V_star + self.admittance @ V_star
        return V_star + self.R * I_star


SetPoint = GivenInput | BoostDuty | BuckVoltage
