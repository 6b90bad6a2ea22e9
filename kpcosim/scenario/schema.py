"""The tables and keys of a scenario file. `docs/scenarios.md` says what each one means."""

from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    SerializeAsAny,
    ValidationInfo,
    model_validator,
)

from kpcosim.base import limits
from kpcosim.base.keys import (
    EdgeList,
    Gain,
    Interval,
    NotNegative,
    NotNegativeValues,
    Positive,
    PositiveValues,
    Switches,
    Table,
    Values,
    between,
    one_of,
    one_or_list_of,
    switch_values,
    whole,
)
from kpcosim.base.quantities import BY_SIGNAL, by_signal, unit, unit_of
from kpcosim.laws.links import LINK_UP
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.converters import CONVERTERS
from kpcosim.plants.fmu import PlantTable
from kpcosim.plants.grid import BREAKERS
from kpcosim.scenario.kinds import KINDS
from kpcosim.scenario.profiles.table import ProfileTable
from kpcosim.scenario.requirements import RequirementsTable
from kpcosim.simulation.experiment import SimulationTable

FORMAT = 1
SWITCHES = (*BREAKERS, LINK_UP)
"""The signals that are 0 or 1."""


class _Kind(Table, extra="ignore"):
    kind: Annotated[str, one_of(*KINDS)]


def _of_its_kind(table: Any, info: ValidationInfo) -> Any:
    return KINDS[_Kind.model_validate(table).kind].model_validate(table, context=info.context)


def _period(period: Any, info: ValidationInfo) -> Any:
    if "frequency" not in info.data:  # it is wrong, and has its own message
        return period or 1.0
    frequency = info.data["frequency"]
    if period is None and frequency is None:
        raise ValueError("is missing. Add 'period = ...' or 'frequency = ...' to [sampling].")
    if period is not None and frequency is not None:
        raise ValueError("cannot stand beside sampling.frequency. Keep one of the two.")
    return 1 / frequency if frequency else period


def _switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class GridTable(Table):
    converter: Annotated[str | list[str], one_or_list_of(*CONVERTERS)]
    nodes: Annotated[int, whole(1, limits.NODES)]
    buses: Annotated[int, whole(0, limits.NODES)] | None = None
    inductance: Annotated[PositiveValues, unit("H")]
    capacitance: Annotated[PositiveValues, unit("F")]
    bus_capacitance: Annotated[PositiveValues, unit("F")] | None = None
    resistance: Annotated[NotNegativeValues, unit("Ohm")] | None = None
    source_voltage: Annotated[PositiveValues, unit("V")] | None = None
    load_conductance: Annotated[NotNegativeValues, unit("S")] | None = None
    load_current: Annotated[Values, unit("A")] | None = None
    load_power: Annotated[Values, unit("W")] | None = None
    minimum_load_voltage: Annotated[PositiveValues, unit("V")] | None = None
    lines: EdgeList = Field(default_factory=list)
    line_resistance: Annotated[PositiveValues, unit("Ohm")] | None = None
    line_inductance: Annotated[PositiveValues, unit("H")] | None = None
    line_closed: Switches | None = None
    converter_on: Switches | None = None
    breaker_time: Annotated[Positive, unit("s")] | None = None
    start: Annotated[str, one_of("rest", "zero")] | None = None

    def entries(self, key: str) -> int:
        """How many values a list under this key has."""
        if key.startswith(("line_", "bus_")):
            return len(self.lines) if key.startswith("line_") else self.buses or 0
        return self.nodes + (self.buses or 0) * ("load_" in key)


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
    resolution: Annotated[PositiveValues, unit_of("u")] | None = None
    limits: Annotated[Interval, unit_of("u")] | None = None


class PwmTable(Table):
    supply_voltage: Annotated[PositiveValues, unit("V")] | None = None
    carrier_periods: Annotated[int, whole(1, limits.CARRIER_PERIODS)] = 1


class LinksTable(Table):
    every: Annotated[int, whole(1, limits.LINK_PERIODS)] = 1
    delay_periods: Annotated[int, whole(0, limits.LINK_PERIODS)] = 0
    loss_probability: Annotated[float, between(0, 1), unit("1")] = 0.0


class SamplingTable(Table):
    frequency: Annotated[Positive, unit("Hz")] | None = Field(default=None, exclude=True)
    period: Annotated[
        Positive, unit("s"), BeforeValidator(_period), Field(default=None, validate_default=True)
    ]
    delay_periods: Annotated[float, between(0, limits.DELAY_PERIODS)] = 0.0
    loss_probability: Annotated[float, between(0, 1), unit("1")] = 0.0
    seed: Annotated[int, whole(0, 2**63 - 1)] = 0
    sensors: Annotated[dict[str, SensorTable], BY_SIGNAL] | None = None
    actuator: ActuatorTable | None = None
    pwm: Annotated[PwmTable | None, BeforeValidator(_switch)] = None
    links: LinksTable | None = None


class EventTable(Table):
    """Its other keys name the signals that it sets, which depend on the plant."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Values]

    time: Annotated[NotNegative, unit("s")]

    @model_validator(mode="before")
    @classmethod
    def _in_units(cls, table: Any, info: ValidationInfo) -> Any:
        if isinstance(table, dict):
            table = table | {name: switch_values(table[name]) for name in SWITCHES if name in table}
        return by_signal(table, info, besides=tuple(cls.model_fields))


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
    requirements: RequirementsTable | None = None
