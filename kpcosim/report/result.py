"""What every command returns."""

import html
import os
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from kpcosim.errors import InputError, suggestion
from kpcosim.report import drawing, files, raster
from kpcosim.report.charts import Chart
from kpcosim.report.console import as_text
from kpcosim.report.content import Sketch, Statement, TextTable
from kpcosim.report.csv_files import csv_chunks
from kpcosim.report.latex import latex_table
from kpcosim.report.ownership import REPORT
from kpcosim.report.page import page
from kpcosim.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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

    def draw(
        self,
        name: str,
        ax: "Axes | Sequence[Axes]",
        *,
        panel: int | None = None,
        annotations: bool = True,
    ) -> list["Axes"]:
        """Draw one of the report's charts into your own Matplotlib axes, in your style.

        Args:
            name: The chart's name, which is that of its PNG file.
            ax: One for each of its panels, or one subplot, which is then divided among them.
            panel: Draw only this one, counted from 0.
            annotations: False leaves out the marks of events, limits, peaks and margins.

        Returns:
            The axes of the panels. Call `legend()` on one for a legend.

        Raises:
            InputError: There is no such chart or panel, or the number of axes is wrong.

        Example:
            `result.draw("voltages", matplotlib.pyplot.gca())`
        """
        return drawing.draw_into(drawing.part_of(self._chart(name), panel, annotations), ax)

    def save_figure(
        self,
        name: str,
        path: PathLike,
        *,
        width: float = 3.5,
        height: float | None = None,
        panel: int | None = None,
        annotations: bool = True,
    ) -> Path:
        """Save one of the report's charts for a paper, with text of 8 points.

        Args:
            name: The chart's name, which is that of its PNG file.
            path: The file, which is replaced. It ends in `.pdf`, `.svg` or `.png`.
            width: In inches. The default is a column of an IEEE journal.
            height: In inches. By default it follows from the panels and the legend.
            panel: Draw only this one, counted from 0.
            annotations: False leaves out the marks of events, limits, peaks and margins.

        Returns:
            The path.

        Raises:
            InputError: There is no such chart, panel or format, or the file cannot be written.

        Example:
            `result.save_figure("voltages", "voltages.pdf")`
        """
        chart = drawing.part_of(self._chart(name), panel, annotations)
        drawing.save(chart, Path(path), width, height)
        return Path(path)

    def latex(self) -> dict[str, str]:
        """The report's tables by their titles, each as a LaTeX `table` that needs no package."""
        return {table.title: latex_table(table) for table in self.text_tables() if table.rows}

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
        framed = html.escape(self._page(dict.fromkeys(self.charts())).decode())
        look = 'style="width: 100%; height: 40rem; resize: vertical; border: 1px solid #ccc"'
        return f'{answer}<iframe sandbox="allow-scripts" {look} srcdoc="{framed}"></iframe>'

    def _chart(self, name: str) -> Chart:
        charts = {chart.name: chart for chart in self.charts()}
        if name not in charts:
            raise InputError(
                f"This result has no chart '{name}'.{suggestion(name, charts)} "
                f"It has {', '.join(charts) or 'none'}."
            )
        return charts[name]

    def _page(self, images: Mapping[Chart, bytes | None]) -> bytes:
        tables = list(self.text_tables())
        return page(self.record, list(self.answer()), tables, images, list(self.sketches()))

    def _write(self, folder: Path) -> None:
        for name, table in self.tables.items():
            with (folder / f"{name}.csv").open("wb") as file:
                file.writelines(csv_chunks(table))
        for name, data in self.attachments.items():
            (folder / name).write_bytes(data)
        images = {chart: raster.png(chart) for chart in self.charts()}
        for chart, image in images.items():
            (folder / f"{chart.name}.png").write_bytes(image)
        (folder / REPORT).write_bytes(self._page(images))
