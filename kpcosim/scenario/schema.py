"""The tables and keys of a scenario file. `docs/scenarios.md` says what each one means."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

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
    RelativeErrors,
    Table,
    Values,
    between,
    dotted,
    whole,
)

FORMAT = 1


def _switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class GridTable(Table):
    converter: Literal["boost", "buck"]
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


class PlantTable(Table):
    fmu: str | None = None
    modelica: str | None = None
    model: str | None = None
    libraries: list[str] | None = None
    backend: Literal["auto", "openmodelica", "embedded"] = "auto"
    interface: Literal["auto", "cs", "me"] = "auto"
    substeps: Annotated[int, whole(1, limits.SUBSTEPS)] = 1
    check_steps: bool = True
    timeout: Positive = 30.0
    signals: dict[str, Names] | None = None
    parameters: Annotated[dict[str, Any], BeforeValidator(dotted)] | None = None

    @property
    def foreign(self) -> bool:
        """True for a user's own plant, false for one that is built from the nominal model."""
        return self.fmu is not None or self.modelica is not None


class ControllerTable(Table):
    kind: Literal["stabilizing", "consensus"]
    realization: Literal["shifted", "predictive"] = "shifted"
    converter: Literal["boost", "buck"] | None = None
    voltage_reference: PositiveValues | None = None
    input_reference: Values | None = None
    input_limits: Interval | None = None
    source_voltage: PositiveValues | None = None
    resistance: NotNegativeValues | None = None
    K1: Gain | None = None
    K2: Gain | None = None
    links: EdgeList | None = None
    M: Gain | None = None
    K: Gain | None = None
    tracking_time: Positive | None = None
    predictor: Literal["grid", "node"] | None = None
    inductance_error: RelativeErrors | None = None
    capacitance_error: RelativeErrors | None = None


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


class SimulationTable(Table):
    stop_time: Positive
    record_interval: Positive | None = None
    record_detail: NotNegative = 0.0
    tolerance: Annotated[float, between(1e-12, 1e-3)] = 1e-8
    surrogate: Literal["midpoint", "euler"] = "midpoint"
    engine: Literal["auto", "compiled", "python"] = "auto"
    bounds: dict[str, Interval] | None = None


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
    controller: ControllerTable
    sampling: SamplingTable
    simulation: SimulationTable
    events: list[EventTable] | None = None
    profiles: list[ProfileTable] | None = None
