"""`kpcosim.margin`."""

from collections.abc import Mapping
from typing import Any

from kpcosim.report.findings import Progress, no_progress
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.studies.margin.findings import margin_study
from kpcosim.studies.results import MarginResult, PathLike
from kpcosim.studies.run.study import deliver, prepare


def margin(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    max_period: float | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> MarginResult:
    """Find the first sampling period at which the loop is unstable, for each set of loads.

    `max_period` is the longest period to try, in seconds. By default it is the slowest time
    constant of the continuous loop, and at least 100 periods. The rest is as in `run`.
    """
    progress = progress or no_progress
    result = MarginResult(
        margin_study(prepare(scenario, overrides, out, progress), max_period, progress)
    )
    deliver(result, out, progress)
    return result
