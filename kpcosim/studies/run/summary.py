"""The `summary.json` of `kpcosim run`. `docs/results.md` explains each key."""

from typing import Any

from pydantic import SerializerFunctionWrapHandler, model_serializer

from kpcosim.analysis.figures.inputs import InputKind, kinds_of
from kpcosim.analysis.figures.merits import BY_THE_LAW, FROM_FINAL_VALUE, WEIGHTED_MEAN
from kpcosim.analysis.figures.settling import Unrest
from kpcosim.analysis.requirements import Requirement
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.base.records import Real, Record
from kpcosim.base.signals import Role, role_of, signal_with
from kpcosim.plants.state_equations import STATE
from kpcosim.report.summary import Summary
from kpcosim.simulation.regulation import REFERENCE
from kpcosim.simulation.supply import LostLoad, LostSupply
from kpcosim.studies.margin.summary import SamplingMargin
from kpcosim.studies.passivity.summary import PassivityInRun
from kpcosim.studies.provenance import FmuIdentity, RunEnd, StatedScenario, StateVariable
from kpcosim.studies.run.controllers import ControllerRecord


class _KeptAsSaved(Record):
    """An older result gains none of the later keys when it is read, since it cannot tell them."""

    @model_serializer(mode="wrap")
    def _without_later_keys(self, serialize: SerializerFunctionWrapHandler) -> Any:
        absent = {"controllers", "meanings", "lost_loads", "analyses", "states"}
        absent -= self.model_fields_set
        return {key: value for key, value in serialize(self).items() if key not in absent}


class RunFigures(RunEnd, _KeptAsSaved):
    signal: str | None
    approximate: bool
    error_estimate: dict[str, Real] | None
    engine: str
    rows: int
    merits: dict[str, float | None]
    meanings: dict[str, str] | None = None
    """What each figure is that does not have its usual meaning. None in an older result."""

    unrest: Unrest | None = None
    notes: list[str] = []  # noqa: RUF012
    """What limits the meaning of its figures."""


class RunSummary(Summary, _KeptAsSaved):
    command: str = "run"
    analyses: bool = True
    """False if only the rows and the figures of merit were asked for."""

    stability: Stability | None = None
    requirements: list[Requirement] = []  # noqa: RUF012
    runs: dict[str, RunFigures]
    left_out: dict[str, str]
    gaps: dict[str, dict[str, Real]]
    gap_notes: list[str] = []  # noqa: RUF012
    margin: SamplingMargin | None
    passivity: PassivityInRun | None
    controller: str | None
    controllers: list[ControllerRecord] = []  # noqa: RUF012
    """Empty for one controller on one clock."""

    python_loop_reason: str | None
    fmu: FmuIdentity | None
    units: dict[str, str]
    states: list[StateVariable] = []  # noqa: RUF012
    """What each element of x is, if the scenario maps x."""

    references: dict[str, list[float]]
    event_times: list[float]
    lost_supply: list[LostSupply] = []  # noqa: RUF012
    lost_loads: list[LostLoad] = []  # noqa: RUF012
    scenario: StatedScenario

    @property
    def period(self) -> float:
        return self.scenario.shortest_period

    @property
    def upset(self) -> bool:
        """Whether the first run diverges or keeps swinging."""
        first = next(iter(self.runs.values()), None)
        if first is None:
            return False
        return first.status == "diverged" or bool(first.unrest and first.unrest.kind == "swing")

    @property
    def controller_label(self) -> str:
        table = self.scenario.controller
        if self.controller:
            return self.controller
        if table is None:
            return ", ".join(self.scenario.controller_tables)
        if table.realization == "predictive":
            return f"{table.kind} law, predictive ({table.predictor or 'grid'} predictor)"
        return f"{table.kind} law"

    @property
    def input_kinds(self) -> dict[str, InputKind]:
        """Empty unless u has more than one unit."""
        grid = self.scenario.grid
        return kinds_of(grid.converter) if grid else {}

    def unit_of(self, signal: str, element: int) -> str:
        """The element counts from 0."""
        if signal == STATE and self.states:
            return self.states[element].unit
        if role_of(signal) is Role.INPUT:
            for name, kind in self.input_kinds.items():
                if element in kind.elements:
                    return self.units.get(name, "")
        return self.units.get(signal, "")

    def is_memory(self, signal: str) -> bool:
        """Whether it is an entry of a controller's memory, as `controller.xi` is."""
        owner, dot, _ = signal.partition(".")
        is_recorded = bool(dot and self.scenario.simulation.record_memory)
        return is_recorded and owner in ("controller", *self.scenario.controller_tables)

    def meanings_of(self, run: RunFigures) -> dict[str, str]:
        """A run's `meanings`. Those of an older result follow from its scenario."""
        if run.meanings is not None:
            return run.meanings
        if REFERENCE not in self.references or not signal_with(Role.VOLTAGE, self.units):
            meanings = dict.fromkeys(("peak_deviation", "overshoot"), FROM_FINAL_VALUE.qualifier)
            return meanings | {"regulation_error": BY_THE_LAW.qualifier}
        # Of the laws that were shipped then, the one with links regulates a mean.
        if not self.controller and self.scenario.plant_controller.link_count():
            return {"regulation_error": WEIGHTED_MEAN.qualifier}
        return {}

    def run_label(self, name: str) -> str:
        return f"{name} (approximate)" if self.runs[name].approximate else name
