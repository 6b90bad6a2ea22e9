"""How every study begins and ends."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from kpcosim.base.protocols import Controller, Progress
from kpcosim.errors import InputError, KpcosimError
from kpcosim.laws.law import Law
from kpcosim.report.files import FileInUseError, unused_path
from kpcosim.report.result import PathLike, Result
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.simulation.experiment import Experiment

AnyResult = TypeVar("AnyResult", bound=Result)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the `result` so far. If there is an `out`, that result is saved there."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def prepare(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None,
    progress: Progress,
    controller: Law | Controller | None = None,
) -> Experiment:
    """Find all that is wrong with a command's input before the work begins."""
    read = read_scenario(scenario, overrides, controller)
    if read.tables.plant.modelica or read.tables.plant.is_coupled:
        progress("building the plant", 0.0)
    return assemble(read)


def deliver(result: AnyResult, out: PathLike | None, force: bool, progress: Progress) -> AnyResult:
    """Save a result if there is a place for it, and let no trouble in it pass in silence."""
    if out is not None:
        progress("writing the report", 0.0)
        try:
            result.save(out, force=force)
        except (InputError, FileInUseError) as error:  # it came in the way during the work
            report = result.save(unused_path(Path(out, "new-result")))
            raise KpcosimError(f"{error}\nThe new result is in {report.parent}.") from error
    if result.record.interrupted:
        raise Interrupted(result)
    if result.status != "completed":
        warnings.warn(result.message, RuntimeWarning, stacklevel=3)
    return result
