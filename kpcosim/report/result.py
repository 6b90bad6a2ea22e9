"""What every command returns."""

import html
import os
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from kpcosim.report import drawing, files
from kpcosim.report.charts import Chart
from kpcosim.report.console import as_text
from kpcosim.report.content import Sketch, Statement, TextTable
from kpcosim.report.csv_files import csv_chunks
from kpcosim.report.ownership import REPORT
from kpcosim.report.page import page
from kpcosim.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PathLike = str | os.PathLike[str]
Tables = dict[str, "DataFrame"]


def frame(data: Any, columns: Any = None, dtype: type | None = None) -> "DataFrame":
    """pandas is slow to import, and a sweep's workers never need it."""
    import pandas as pd

    return pd.DataFrame(data, columns=columns, dtype=dtype, copy=False)


class Result:
    """A summary and tables. Printed, it is the answer that the command line gives.

    A study's subclass names its type of summary and its files, and gives `answer`, `text_tables`
    and `charts`. These read only the record and the tables, so that a saved result can be loaded
    and shown again.
    """

    record_type: ClassVar[type[Summary]]
    file_patterns: ClassVar[str] = ""
    """With spaces between. They match each file that it may save, but the summary and the page."""

    text_columns: ClassVar[tuple[str, ...]] = ()
    """Those of its tables in which an empty cell is an empty text, not a missing number."""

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
        self.record = record
        self.summary = record.model_dump()
        self.tables = tables
        self.attachments = attachments or {}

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

    @property
    def requirements_met(self) -> bool | None:
        """None if there are no requirements. False makes the command line exit 3."""
        return None

    def answer(self) -> Iterable[Statement]:
        """The few plain sentences that the console and the page open with."""
        return ()

    def text_tables(self) -> Iterable[TextTable]:
        """The tables of the console and the page."""
        return ()

    def charts(self) -> Iterable[Chart]:
        """The charts of the page, the PNG files and `plot`."""
        return ()

    def sketches(self) -> Iterable[Sketch]:
        """The diagrams of the page."""
        return ()

    def plot(self) -> dict[str, "Figure"]:
        """The report's figures by name, ready for `matplotlib.pyplot.show()`."""
        return {chart.name: drawing.pyplot_figure(chart) for chart in self.charts()}

    def save(self, folder: PathLike, *, force: bool = False) -> Path:
        """Write the result's files in place of any earlier result's. Other files stay.

        Args:
            folder: Where to write. It is made if need be.
            force: Also replace files that kpcosim did not write, or that were edited since.

        Returns:
            The path of the report.

        Raises:
            InputError: Without `force`, such a file is in the way. Nothing has been changed.
            KpcosimError: A file cannot be written or replaced. The earlier result is whole.

        Example:
            `kpcosim.run("boost").save("results/boost")`
        """
        files.save(Path(folder), self.summary, self._write, force)
        return Path(folder, REPORT)

    @classmethod
    def check_folder(
        cls,
        out: PathLike | None,
        force: bool,
        *,
        also: Iterable[str] = (),
        unused: Container[str] = (),
    ) -> None:
        """Raise before the work what `save` would raise after it.

        `also` adds to the class's `file_patterns`, and `unused` names some that do not apply.
        """
        if out is not None:
            possible = (*cls.file_patterns.split(), *also, REPORT)
            patterns = [pattern for pattern in possible if pattern not in unused]
            files.check_replaceable(Path(out), patterns, force)

    def __repr__(self) -> str:
        return as_text(self.record.title, self.answer(), self.text_tables())

    def _repr_html_(self) -> str:
        """In a notebook: the answer, and the page in a frame that keeps its styles to itself."""
        answer = "".join(f"<p>{html.escape(statement.text)}</p>" for statement in self.answer())
        framed = html.escape(self._page(dict.fromkeys(self.charts())))
        look = 'style="width: 100%; height: 40rem; resize: vertical; border: 1px solid #ccc"'
        return f'{answer}<iframe sandbox="allow-scripts" {look} srcdoc="{framed}"></iframe>'

    def _page(self, images: Mapping[Chart, bytes | None]) -> str:
        tables = list(self.text_tables())
        return page(self.record, list(self.answer()), tables, images, list(self.sketches()))

    def _write(self, folder: Path) -> None:
        for name, table in self.tables.items():
            with (folder / f"{name}.csv").open("wb") as file:
                file.writelines(csv_chunks(table))
        for name, data in self.attachments.items():
            (folder / name).write_bytes(data)
        images = {chart: drawing.png(chart) for chart in self.charts()}
        for chart, image in images.items():
            (folder / f"{chart.name}.png").write_bytes(image)
        (folder / REPORT).write_text(self._page(images), "utf-8", errors="replace")
