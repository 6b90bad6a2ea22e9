"""`kpcosim.load_result`."""

import json
from pathlib import Path

from kpcosim.errors import InputError
from kpcosim.report.csv_files import read_csv
from kpcosim.report.ownership import SUMMARY
from kpcosim.report.result import PathLike, Result
from kpcosim.report.summary import RESULT_FORMAT
from kpcosim.studies.compare.result import CompareResult
from kpcosim.studies.export.result import ExportResult
from kpcosim.studies.export.ssp import PlantExportResult
from kpcosim.studies.impedance.result import ImpedanceResult
from kpcosim.studies.limit.result import LimitResult
from kpcosim.studies.margin.result import MarginResult
from kpcosim.studies.models.inspection import InspectResult
from kpcosim.studies.passivity.result import CheckResult
from kpcosim.studies.run.result import RunResult
from kpcosim.studies.sweep.result import SweepResult
from kpcosim.studies.tune.result import TuneResult

_MADE_AGAIN = (".png", ".html")  # from the tables, whenever a result is saved
_BY_COMMAND: dict[str, type[Result]] = {
    "run": RunResult,
    "compare": CompareResult,
    "tune": TuneResult,
    "margin": MarginResult,
    "impedance": ImpedanceResult,
    "check": CheckResult,
    "sweep": SweepResult,
    "limit": LimitResult,
    "inspect": InspectResult,
    "export": ExportResult,
    "export-plant": PlantExportResult,
}


def load_result(folder: PathLike) -> Result:
    """The result that `save` or a command has written to a folder. No code of it is run.

    Args:
        folder: The folder that holds `summary.json`.

    Returns:
        A result of the class that the command's function returns.

    Raises:
        InputError: The folder holds no whole result, or one from a newer format.

    Example:
        >>> kpcosim.load_result("results/boost").plot()
    """
    try:
        text = Path(folder, SUMMARY).read_bytes()
        summary = json.loads(text)
        if summary["format"] != RESULT_FORMAT:
            raise InputError(
                f"{folder}: has result format {summary['format']}, and this kpcosim reads "
                f"{RESULT_FORMAT}. Upgrade kpcosim."
            )
        summary.pop("checksums", None)
        kind = _BY_COMMAND[summary["command"]]
        paths = [Path(folder, Path(name).name) for name in summary.pop("files")]
        tables = {}
        attachments = {}
        for path in paths:
            if path.suffix == ".csv":
                tables[path.stem] = read_csv(path, kind.text_columns)
            elif path.suffix not in _MADE_AGAIN:
                attachments[path.name] = path.read_bytes()
        result = kind(kind.record_type.model_validate(summary), tables, attachments)
        if Path(folder, SUMMARY).read_bytes() != text:
            raise InputError(f"{folder}: another command has just saved there. Load it again.")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: holds no whole kpcosim result ({error}).") from error
    result.summary = summary  # as it was saved, whichever version wrote it
    return result
