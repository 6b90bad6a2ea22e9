"""The `summary.json` of `kpcosim sweep`."""

from typing import Any

from kpcosim.analysis.requirements import Requirement
from kpcosim.base.records import Record
from kpcosim.report.summary import Summary
from kpcosim.studies.provenance import FmuIdentity, StatedScenario


class OrderFit(Record):
    order: float
    standard_error: float | None
    gap_at_shortest: float
    shortest_period: float
    longest_period: float
    points: int

    def label(self) -> str:
        error = self.standard_error or 0.0
        shows_in_two_decimals = error >= 0.005
        return f"{self.order:.2f} ± {error:.2f}" if shows_in_two_decimals else f"{self.order:.2f}"


class PeriodCurve(Record):
    """Of the cases that differ in δ alone."""

    values: dict[str, Any]
    cases: list[int]
    events_between_samples: list[int]
    completed_past_margin: list[int]
    first_unstable_period: float | None
    max_period: float | None
    orders: dict[str, dict[str, OrderFit | None]]
    """By run and signal."""


class WorstCase(Record):
    case: int
    requirements: list[Requirement]
    command: str
    """What repeats it."""

    values: dict[str, Any] = {}  # noqa: RUF012
    """Of each key that is listed or drawn."""


class RequirementTally(Record):
    passed: int
    share: float
    """Of the cases that are done."""

    missed: dict[str, int]
    """For each requirement, how many of the cases that ran do not meet it."""

    worst: WorstCase | None


class SweepSummary(Summary):
    command: str = "sweep"
    cases: int
    counts: dict[str, int]
    stability_counts: dict[str, int] | None = None
    """How many cases are stable, unstable and unknown."""

    requirements: RequirementTally | None = None
    outage_time: float | None = None
    """When each outage begins, in a sweep of outages."""

    meanings: dict[str, str] = {}  # noqa: RUF012
    """What each figure of the first run is that does not have its usual meaning."""

    resumed: int
    curves: list[PeriodCurve]
    runs: list[str]
    lists: dict[str, list[Any]]
    tolerances: dict[str, float]
    draws: int | None
    seed: int | None
    units: dict[str, str]
    fmus: list[FmuIdentity]
    scenario: StatedScenario
