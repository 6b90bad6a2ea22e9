"""The `summary.json` of `kpcosim check`. `docs/passivity.md` explains each key."""

from typing import Literal

from pydantic import Field

from kpcosim.analysis.dissipation.balance import BalanceFigures
from kpcosim.base.records import Real, Record
from kpcosim.plants.metric import WrittenMetric
from kpcosim.report.summary import Summary
from kpcosim.studies.provenance import FmuIdentity, RunEnd, StatedScenario


class BalancedRun(BalanceFigures, RunEnd):
    """A run, and what the dissipation identity comes to along it."""


class LeastConductance(Record):
    """Where G − P/V² is least."""

    least: Real
    node: int
    time: float


class LoadFailure(Record):
    node: int
    start: float
    end: float
    least: Real


class LoadCondition(Record):
    run: str
    holds: bool
    along_run: LeastConductance
    at_equilibria: LeastConductance | None
    failing_nodes: list[int]
    failures: list[LoadFailure]


class PointPassivity(Record):
    """Of the linearization under one set of loads. If there is none, `reason` says why."""

    time: float = 0.0
    passive: bool | None
    reason: str
    states: int | None = None
    bands: list[list[float | None]] = Field(default_factory=list)
    """From and to, in Hz. An upper end of None is infinity."""

    exact_bands: bool | None = None
    unstable_poles: list[list[float]] = Field(default_factory=list)
    hidden_unstable_poles: list[list[float]] = Field(default_factory=list)
    method: str | None = None
    timed: bool = False


class LinearPassivity(Record):
    passive: bool | None
    output: str
    points: list[PointPassivity]


class MetricPoint(Record):
    time: float
    at_rest: bool
    x: list[float]
    u: list[float]


class MetricSearch(Record):
    outcome: Literal["stated", "found", "none exists", "none found", "not searched"]
    reason: str = ""
    """Why there is no metric."""

    metric: WrittenMetric | None = None
    states: list[str] = Field(default_factory=list)
    states_are_mapped: bool = False
    is_audited: bool = False
    """Whether the storage function of the runs is that of the scenario's metric."""

    points: int = 0
    evidence: str = ""
    misfit: str | None = None
    """Where the scenario's own metric fails."""

    misfit_point: MetricPoint | None = None
    witnesses: list[MetricPoint] = Field(default_factory=list)
    metric_at_rest: WrittenMetric | None = None
    """One that fits at the equilibria, where none fits the run too."""

    obstacle: str | None = None
    """Why the stabilizing law cannot use a metric of this plant."""


class Passivity(Record):
    passive: bool | None
    strictly_passive: bool | None
    reason: str
    basis: str
    warnings: list[str]
    samples: int
    samples_checked: int
    runs: dict[str, BalancedRun]
    left_out: dict[str, str]
    load_condition: LoadCondition | None
    linearization: LinearPassivity | None
    metric: WrittenMetric | None = None
    metric_search: MetricSearch | None = None


class PassivityInRun(Passivity):
    """`kpcosim run` looks only at the first samples."""

    until: float | None


class CheckSummary(Passivity, Summary):
    command: str = "check"
    fmu: FmuIdentity | None
    event_times: list[float]
    scenario: StatedScenario
