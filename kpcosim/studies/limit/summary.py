"""The `summary.json` of `kpcosim limit`."""

from kpcosim.analysis.requirements import Requirement
from kpcosim.analysis.verdict.stability import Stability
from kpcosim.base.records import Record
from kpcosim.report.summary import Summary
from kpcosim.simulation.outcome import Status
from kpcosim.simulation.supply import LostLoad
from kpcosim.studies.provenance import StatedScenario


class TriedValue(Record):
    value: float
    passes: bool
    cause: str
    """Why it fails, or nothing."""

    status: Status
    """That of its run. `failed` also for a value that the scenario refuses."""

    stability: Stability | None = None
    requirements: list[Requirement] = []  # noqa: RUF012
    merits: dict[str, float | None] = {}  # noqa: RUF012
    meanings: dict[str, str] = {}  # noqa: RUF012
    """What each figure is that does not have its usual meaning."""

    lost_loads: list[LostLoad] = []  # noqa: RUF012
    warnings: list[str] = []  # noqa: RUF012
    command: str
    """What repeats it."""


class PassingChange(Record):
    """Two neighbouring values, of which one passes and the other fails."""

    passing: TriedValue
    failing: TriedValue


class LimitSummary(Summary):
    command: str = "limit"
    key: str
    unit: str
    low: float
    high: float
    limit: float | None
    """The last value that passes, from the end that passes. None unless exactly one end does."""

    cause: str | None
    """Why the next value fails."""

    low_passes: bool | None
    high_passes: bool | None
    """None if the command ended before it."""

    monotone: bool
    """False if passing changes more than once on the values that were tried."""

    changes: list[PassingChange]
    """The limit's comes first."""

    trials: list[TriedValue]
    """In the order of their values."""

    units: dict[str, str]
    scenario: StatedScenario
    """At one valid value: the limit, if there is one."""
