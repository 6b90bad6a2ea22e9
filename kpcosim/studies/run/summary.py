"""The `summary.json` of `kpcosim run`. `docs/results.md` explains each key."""

from kpcosim.analysis.figures.inputs import InputKind, kinds_of
from kpcosim.analysis.figures.settling import Unrest
from kpcosim.analysis.requirements import Requirement
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.base.records import Real
from kpcosim.report.summary import Summary
from kpcosim.simulation.supply import LostSupply
from kpcosim.studies.margin.summary import SamplingMargin
from kpcosim.studies.passivity.summary import PassivityInRun
from kpcosim.studies.provenance import FmuIdentity, RunEnd, StatedScenario


class RunFigures(RunEnd):
    signal: str | None
    approximate: bool
    error_estimate: dict[str, Real] | None
    engine: str
    rows: int
    merits: dict[str, float | None]
    unrest: Unrest | None = None
    notes: list[str] = []  # noqa: RUF012
    """What limits the meaning of its figures."""


class RunSummary(Summary):
    command: str = "run"
    stability: Stability | None = None
    requirements: list[Requirement] = []  # noqa: RUF012
    runs: dict[str, RunFigures]
    left_out: dict[str, str]
    gaps: dict[str, dict[str, Real]]
    gap_notes: list[str] = []  # noqa: RUF012
    margin: SamplingMargin | None
    passivity: PassivityInRun | None
    controller: str | None
    python_loop_reason: str | None
    fmu: FmuIdentity | None
    units: dict[str, str]
    references: dict[str, list[float]]
    event_times: list[float]
    lost_supply: list[LostSupply] = []  # noqa: RUF012
    scenario: StatedScenario

    @property
    def period(self) -> float:
        return self.scenario.sampling.period

    @property
    def controller_label(self) -> str:
        table = self.scenario.controller
        predicts = table.realization == "predictive"
        how = f", predictive ({table.predictor or 'grid'} predictor)" * predicts
        return self.controller or f"{table.kind} law{how}"

    @property
    def input_kinds(self) -> dict[str, InputKind]:
        """Empty unless u has more than one unit."""
        grid = self.scenario.grid
        return kinds_of(grid.converter) if grid else {}

    def unit_of(self, signal: str, element: int) -> str:
        """The element counts from 0."""
        kinds = self.input_kinds if signal == "u" else {}
        own = (name for name, kind in kinds.items() if element in kind.elements)
        return self.units.get(next(own, signal), "")

    def run_label(self, name: str) -> str:
        return f"{name} (approximate)" if self.runs[name].approximate else name
