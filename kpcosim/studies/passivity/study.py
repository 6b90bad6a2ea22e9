"""`kpcosim.check`."""

from collections.abc import Mapping
from typing import Any

from kpcosim.report.findings import Progress, no_progress
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.studies.passivity.findings import passivity
from kpcosim.studies.results import CheckResult, PathLike
from kpcosim.studies.run.study import deliver, prepare


def check(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> CheckResult:
    """Check that the plant is Krasovskii passive, and what sampling does to that.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        out: A folder to save the result in. Nothing is written without one.
        progress: Is called with what is being done, and the fraction of it that is done.

    A plant that is not passive is an answer, not a failure: see the result's `passive`. A run
    that diverges or fails gives a result with that status, and a RuntimeWarning.
    """
    progress = progress or no_progress
    result = CheckResult(passivity(prepare(scenario, overrides, out, progress), progress))
    deliver(result, out, progress)
    return result
