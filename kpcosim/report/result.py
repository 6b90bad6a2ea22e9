"""What every command returns."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from kpcosim.report import drawing, files
from kpcosim.report.charts import (
    Chart,
)
from kpcosim.report.console import as_text
from kpcosim.report.content import TextTable
from kpcosim.report.page import page
from kpcosim.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PathLike = str | os.PathLike[str]
Tables = dict[str, "DataFrame"]


class Result:
    """A summary and tables. Printed, it is the answer that the command line gives.

    A study's subclass names its type of summary, and gives `text_tables` and `charts`. These read
    only the record and the tables, so that a saved result can be loaded and shown again.
    """

    record_type: ClassVar[type[Summary]]
    record: Summary
    """The summary as a typed object."""

    summary: dict[str, Any]
    """What `summary.json` holds."""

    tables: Tables
    """What the CSV files hold, by the files' names."""

    def __init__(
        self, record: Summary, tables: Tables, attachments: dict[str, bytes] | None = None
    ) -> None:
        """`attachments` are further files by name, such as C sources and FMUs."""
        self.record, self.summary = record, record.model_dump()
        self.tables, self.attachments = tables, attachments or {}

    @property
    def status(self) -> str:
        """`completed`, `diverged` or `failed`."""
        return self.record.status

    @property
    def message(self) -> str:
        """What went wrong, or nothing."""
        return self.record.message

    @property
    def warnings(self) -> list[str]:
        return list(self.record.warnings)

    def text_tables(self) -> Iterable[TextTable]:
        """The tables of the console and the page."""
        return ()

    def charts(self) -> Iterable[Chart]:
        """The charts of the page, the PNG files and `plot`."""
        return ()

    def plot(self) -> dict[str, "Figure"]:
        """The report's figures by name, ready for `matplotlib.pyplot.show()`."""
        return {chart.name: drawing.pyplot_figure(chart) for chart in self.charts()}

    def save(self, folder: PathLike) -> Path:
        """Write the result's files in place of any earlier result's. Returns the report's path."""
        files.save(Path(folder), self.summary, self._write)
        return Path(folder, files.REPORT)

    def __repr__(self) -> str:
        return as_text(self.record.title, self.text_tables())

    def _write(self, folder: Path) -> None:
        for name, table in self.tables.items():
            with (folder / f"{name}.csv").open("wb") as file:
                file.writelines(files.csv_chunks(table))
        for name, data in self.attachments.items():
            (folder / name).write_bytes(data)
        images = {chart: drawing.png(chart) for chart in self.charts()}
        for chart, image in images.items():
            (folder / f"{chart.name}.png").write_bytes(image)
        text = page(self.record, list(self.text_tables()), images)
        (folder / files.REPORT).write_text(text, "utf-8", errors="replace")
