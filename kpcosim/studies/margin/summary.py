"""The `summary.json` of `kpcosim margin`. `docs/results.md` explains each key."""

from typing import Any

from kpcosim.records import Record
from kpcosim.report.summary import Summary
from kpcosim.studies.provenance import FmuIdentity


class SurrogateMargin(Record):
    first_unstable_period: float | None
    decay_rate: float | None


class LoadSetMargin(Record):
    time: float
    first_unstable_period: float | None
    decay_rate: float | None
    continuous_decay_rate: float | None
    neutral_modes: int | None
    surrogate: SurrogateMargin | None
    reason: str | None
    """Why the true plant has no answer."""


class SamplingMargin(Record):
    """The summary of `kpcosim run` has this part too."""

    first_unstable_period: float | None
    period: float
    ratio: float | None
    max_period: float
    surrogate_first_unstable_period: float | None
    method: str | None
    local: bool = True
    delay_periods: float
    effects_left_out: list[str]
    load_sets: list[LoadSetMargin]


class MarginSummary(SamplingMargin, Summary):
    command: str = "margin"
    fmu: FmuIdentity | None
    scenario: dict[str, Any]
