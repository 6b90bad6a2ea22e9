"""`kpcosim.export`."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast, get_args

from kpcosim.errors import InputError
from kpcosim.report.files import write_csv
from kpcosim.report.findings import Progress, no_progress
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.studies.export.findings import Precision, Target, export_controller
from kpcosim.studies.results import ExportResult, PathLike
from kpcosim.studies.run.study import deliver, prepare
from kpcosim.toolchain.controller.c_source import VECTORS

if TYPE_CHECKING:
    from pandas import DataFrame


def export(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    to: str,
    precision: str = "double",
    out: PathLike,
    progress: Progress | None = None,
) -> ExportResult:
    """Write a scenario's controller as C or as an FMU, and replay the simulation through it.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        to: `c` for a header and a source in C99, or `fmu` for an FMI 2.0 co-simulation FMU.
        precision: `double` or `single`. A warning in the result says if single is not enough.
        out: The folder to write, in place of any earlier result in it.
        progress: Is called with what is being done, and the fraction of it that is done.

    A simulation that diverges or fails gives a result with that status, and a RuntimeWarning.
    """
    for name, value, kind in (("to", to, Target), ("precision", precision, Precision)):
        if value not in get_args(kind):
            choices = " or ".join(map(repr, get_args(kind)))
            raise InputError(f"{name} is {value!r}. Write {choices}.")
    progress = progress or no_progress
    setup = prepare(scenario, overrides, out, progress)
    findings = export_controller(
        setup, cast(Target, to), cast(Precision, precision), _as_csv, progress
    )
    findings.summary["paths"] = [str(Path(out, name)) for name in (*findings.attachments, VECTORS)]
    result = ExportResult(findings)
    deliver(result, out, progress)
    return result


def _as_csv(table: "DataFrame") -> bytes:
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as scratch:
        write_csv(table, path := Path(scratch, VECTORS))
        return path.read_bytes()
