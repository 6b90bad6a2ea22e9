"""The tables and keys of a scenario file. `docs/scenarios.md` says what each one means."""

import math
from typing import Annotated, Any

import numpy as np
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
    NotNegative,
    NotNegativeValues,
    Positive,
    PositiveValues,
    Switches,
    Table,
    Values,
    dotted,
    one_of,
    one_or_list_of,
    switch_values,
    whole,
)
from kpcosim.base.quantities import BY_SIGNAL, by_signal, unit
from kpcosim.coupling.table import PartsTable
from kpcosim.errors import KeyProblem
from kpcosim.laws.links import LINK_UP
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.converters import CONVERTERS
from kpcosim.plants.grid import BREAKERS
from kpcosim.sampling.clocks import MOST_JITTER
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


def _one_or_several(controller: Any, info: ValidationInfo) -> Any:
    if "controllers" not in info.data:  # it is wrong, and has its own message
        return controller
    if controller is None and not info.data["controllers"]:
        raise ValueError("is missing. Add a [controller] table.")
    if controller is not None and info.data["controllers"]:
        raise ValueError("cannot stand beside [controllers]. Write it as [controllers.NAME] too.")
    return controller


AnyControllerTable = SerializeAsAny[Annotated[ControllerTable, BeforeValidator(_of_its_kind)]]


InitialTable = Annotated[dict[str, Values], BY_SIGNAL, BeforeValidator(dotted)]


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
        buses = self.buses or 0
        if key.startswith("line_"):
            return len(self.lines)
        if key.startswith("bus_"):
            return buses
        return self.nodes + buses if "load_" in key else self.nodes


class PortHamiltonianTable(Table):
    J: Gain
    R: Gain
    H: Gain
    B: Gain
    d: Values | None = None
    start: Values = 0.0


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
    plant: PartsTable = PartsTable()
    controllers: dict[str, AnyControllerTable] | None = None
    controller: Annotated[
        AnyControllerTable | None, BeforeValidator(_one_or_several), Field(validate_default=True)
    ] = None
    sampling: SamplingTable = SamplingTable()
    simulation: SimulationTable
    initial: InitialTable | None = None
    events: list[EventTable] | None = None
    profiles: list[ProfileTable] | None = None
    requirements: RequirementsTable | None = None

    def check_periods(self) -> None:
        """Raises KeyProblem if a controller has no period."""
        for name, table in self.controller_tables.items():
            if self.sampling.period or (table.sampling and table.sampling.period):
                continue
            if "sampling" not in self.model_fields_set and not name:
                raise KeyProblem("sampling", "is missing. Add a [sampling] table.")
            remedy = "is missing. Add 'period = ...' or 'frequency = ...' to [sampling]"
            if name:
                remedy += f", or to [controllers.{name}.sampling]"
            raise KeyProblem("sampling.period", f"{remedy}.")

    @property
    def controller_tables(self) -> dict[str, ControllerTable]:
        """By name. That of `[controller]` is empty."""
        return {"": self.controller} if self.controller else dict(self.controllers or {})

    @property
    def plant_controller(self) -> ControllerTable:
        """The one whose keys tell what kind of plant this is, where there is no nominal model."""
        tables = [t for t in self.controller_tables.values() if t.drives in (None, "u")]
        table = min(
            tables or self.controller_tables.values(),
            key=lambda each: (each.converter is None, not each.knows_its_signals),
        )
        if table.nodes is None:
            return table
        # Its list of sources is of its own nodes, and so may be its kind of converter in a grid.
        converter = None if self.grid else table.converter
        return table.model_copy(update={"source_voltage": None, "converter": converter})

    def periods_of(self, table: ControllerTable) -> list[float]:
        """Those of one controller: one value, or one for each of its nodes."""
        if table.sampling and table.sampling.period:
            return list(np.ravel(table.sampling.period).tolist())
        shared: list[float] = np.ravel(self.sampling.period or ()).tolist()
        nodes = [node for node in table.nodes or () if 1 <= node <= len(shared)]
        return [shared[node - 1] for node in nodes] or shared

    @property
    def shortest_period(self) -> float:
        return min(min(self.periods_of(table)) for table in self.controller_tables.values())

    def at_period(self, period: float) -> dict[str, Any]:
        """The overrides that scale all periods and offsets, so that this is the shortest.

        A jitter stays as it is, unless it no longer fits.
        """
        samplings = {"sampling": self.sampling}
        for name, table in self.controller_tables.items():
            if table.sampling:
                key = f"controllers.{name}" if name else "controller"
                samplings[f"{key}.sampling"] = table.sampling
        shortest = self.shortest_period
        overrides = {}
        for key, sampling in samplings.items():
            for name in ("period", "offset"):
                if value := getattr(sampling, name):
                    overrides[f"{key}.{name}"] = (np.array(value) / shortest * period).tolist()
            most = MOST_JITTER * self._least_true_period(sampling) / shortest * period
            if sampling.jitter and np.max(sampling.jitter) > most and period < shortest:
                overrides[f"{key}.jitter"] = np.minimum(sampling.jitter, most).tolist()
        return overrides

    def _least_true_period(self, sampling: SamplingTable) -> float:
        """With its drift, of the controllers that take their jitter from this table."""
        periods = [math.inf]
        for table in self.controller_tables.values():
            own = table.sampling or self.sampling
            source = self.sampling if own.jitter is None else own
            drift = self.sampling.drift if own.drift is None else own.drift
            if source is sampling:
                periods.append(min(self.periods_of(table)) * (1 + float(np.min(drift or 0.0))))
        return min(periods)
