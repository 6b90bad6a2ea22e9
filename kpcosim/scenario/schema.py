"""The tables and keys of a scenario file. `docs/scenarios.md` says what each one means."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, SerializeAsAny

from kpcosim import limits
from kpcosim.keys import (
    EdgeList,
    Gain,
    Interval,
    Names,
    NotNegative,
    NotNegativeValues,
    Positive,
    PositiveValues,
    Table,
    Values,
    between,
    one_of,
    whole,
)
from kpcosim.laws.kinds import KINDS
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.converters import ConverterName
from kpcosim.plants.fmu import PlantTable
from kpcosim.simulation.experiment import SimulationTable

FORMAT = 1


class _Kind(Table, extra="ignore"):
    kind: Annotated[str, one_of(*KINDS)]


def _of_its_kind(table: Any) -> Any:
    return KINDS[_Kind.model_validate(table).kind].model_validate(table)


def _switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class GridTable(Table):
    converter: ConverterName
    nodes: Annotated[int, whole(1, limits.NODES)]
    inductance: PositiveValues
    capacitance: PositiveValues
    resistance: NotNegativeValues | None = None
    source_voltage: PositiveValues | None = None
    load_conductance: NotNegativeValues | None = None
    load_current: Values | None = None
    load_power: Values | None = None
    lines: EdgeList = Field(default_factory=list)
    line_resistance: PositiveValues | None = None
    line_inductance: PositiveValues | None = None


class PortHamiltonianTable(Table):
    J: Gain
    R: Gain
    H: Gain
    B: Gain
    d: Values | None = None
    start: Values = 0.0


class SensorTable(Table):
    offset: Values | None = None
    noise: NotNegativeValues | None = None
    bits: Annotated[int, whole(1, 48)] | None = None
    resolution: PositiveValues | None = None
    range: Interval | None = None


class ActuatorTable(Table):
    resolution: PositiveValues | None = None
    limits: Interval | None = None


class PwmTable(Table):
    supply_voltage: PositiveValues | None = None
    carrier_periods: Annotated[int, whole(1, limits.CARRIER_PERIODS)] = 1


class SamplingTable(Table):
    period: Positive
    delay_periods: Annotated[float, between(0, limits.DELAY_PERIODS)] = 0.0
    loss_probability: Annotated[float, between(0, 1)] = 0.0
    seed: Annotated[int, whole(0, 2**63 - 1)] = 0
    sensors: dict[str, SensorTable] | None = None
    actuator: ActuatorTable | None = None
    pwm: Annotated[PwmTable | None, BeforeValidator(_switch)] = None


class EventTable(Table):
    """Its other keys name the signals that it sets, which depend on the plant."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Values]

    time: NotNegative


class ProfileTable(Table):
    file: str
    interpolation: Literal["hold", "linear"] = "hold"
    time_column: str | None = None
    columns: dict[str, Names] | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None


class ScenarioFile(Table):
    format: int = FORMAT
    title: str | None = None
    grid: GridTable | None = None
    port_hamiltonian: PortHamiltonianTable | None = None
    plant: PlantTable = PlantTable()
    controller: SerializeAsAny[Annotated[ControllerTable, BeforeValidator(_of_its_kind)]]
    sampling: SamplingTable
    simulation: SimulationTable
    events: list[EventTable] | None = None
    profiles: list[ProfileTable] | None = None
