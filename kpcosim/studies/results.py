"""What the commands return."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kpcosim.report import content, drawing, files
from kpcosim.report.console import as_text
from kpcosim.report.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PathLike = str | os.PathLike[str]


class Result:
    """A summary and tables. Printed, it is the answer that the command line gives."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return self._findings.summary

    @property
    def tables(self) -> dict[str, "DataFrame"]:
        """What the CSV files hold, by the files' names."""
        return self._findings.tables

    @property
    def status(self) -> str:
        """`completed`, `diverged` or `failed`."""
        return str(self.summary["status"])

    @property
    def message(self) -> str:
        """What went wrong, or nothing."""
        return str(self.summary.get("message", ""))

    @property
    def warnings(self) -> list[str]:
        return list(self.summary.get("warnings", ()))

    def plot(self) -> dict[str, "Figure"]:
        """The report's figures by name, ready for `matplotlib.pyplot.show()`."""
        return {chart.name: drawing.interactive(chart) for chart in content.charts(self._findings)}

    def save(self, folder: PathLike) -> Path:
        """Write the result's files in place of any earlier result's. Returns the report's path."""
        files.save(self._findings, Path(folder))
        return Path(folder, files.REPORT)

    def __repr__(self) -> str:
        return as_text(self._findings)

    def _table(self, name: str) -> "DataFrame":
        if name not in self.tables:
            reason = self.summary.get("left_out", {}).get(name, "It was not asked for.")
            raise AttributeError(f"This result has no '{name}' table. {reason}")
        return self.tables[name]


class RunResult(Result):
    """The runs of a scenario. A run that was left out raises AttributeError with the reason."""

    @property
    def sampled(self) -> "DataFrame":
        return self._table("sampled")

    @property
    def continuous(self) -> "DataFrame":
        return self._table("continuous")

    @property
    def surrogate(self) -> "DataFrame":
        return self._table("surrogate")

    @property
    def merits(self) -> "DataFrame":
        """The figures of merit, a column for each run."""
        return _frame({name: run["merits"] for name, run in self.summary["runs"].items()})

    @property
    def gaps(self) -> "DataFrame":
        """The largest difference from the sampled run by signal, a column for each other run."""
        return _frame(self.summary["gaps"])


class MarginResult(Result):
    @property
    def first_unstable_period(self) -> float | None:
        """In seconds, the least over the scenario's sets of loads. None if none was found."""
        period = self.summary["first_unstable_period"]
        return None if period is None else float(period)

    @property
    def decay(self) -> "DataFrame":
        """The decay rate against the period."""
        return self._table("decay")


class CheckResult(Result):
    @property
    def passive(self) -> bool | None:
        """Whether the plant is Krasovskii passive where it was checked. None if that is unknown."""
        verdict = self.summary["passive"]
        return None if verdict is None else bool(verdict)


class SweepResult(Result):
    @property
    def cases(self) -> "DataFrame":
        """A row for each case: what `sweep.csv` holds."""
        return self._table("sweep")


class InspectResult(Result):
    @property
    def variables(self) -> "DataFrame":
        return self._table("variables")

    @property
    def runnable(self) -> bool:
        """Whether the FMU can run on this machine."""
        return bool(self.summary["runnable"])


class ExportResult(Result):
    @property
    def paths(self) -> list[Path]:
        """The files that were written."""
        return [Path(path) for path in self.summary["paths"]]


_KINDS: dict[str, type[Result]] = {
    "run": RunResult,
    "margin": MarginResult,
    "check": CheckResult,
    "sweep": SweepResult,
    "inspect": InspectResult,
    "export": ExportResult,
}


def load_result(folder: PathLike) -> Result:
    """The result that `save` or a command has written to a folder."""
    findings = files.load(Path(folder))
    return _KINDS[findings.summary["command"]](findings)


def _frame(columns: dict[str, Any]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, dtype=float)
