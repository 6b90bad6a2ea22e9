"""The cells of a delimited text file, each with its line."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.keys import counted, shown
from kpcosim.base.signals import Matrix
from kpcosim.errors import InputError
from kpcosim.scenario.profiles.dates import begins_with_a_date
from kpcosim.scenario.profiles.headers import names_remarks

HEAD_LINES = 1000  # how far down the header may be
COMMENT = re.compile(r"\s*#(?!N/?[AV]|\S*[!?]|#+\s*$|\d)")  # but not #N/A, #REF! or ####

_BATCH = 1 << 10  # rows whose cells are separate objects at one time
_NUMERIC = re.compile(r"\s*[-+−]? *[.,]?\d")
_SUMMARY = re.compile(r"(totals?|sum|summe|gesamt|average|mean|mittelwert):? *", re.IGNORECASE)
_WITH_DECIMAL_POINT = re.compile(r"\s*[-+−]?\d*\.\d+([eE][-+]?\d+)?\s*")


class LineProblem(InputError):
    """Something is wrong in one line. The profile adds its file's name."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


@dataclass(frozen=True)
class Cells:
    """A column as one text with a line for each cell, which keeps a million rows small."""

    header: str
    text: str
    lines: Sequence[int]
    multiples: Matrix | None = None
    """Where cells had units of their own: of each, a numerator over a denominator."""

    @property
    def first(self) -> str:
        return self.text[:100].partition("\n")[0].strip()

    def cell(self, row: int) -> str:
        return self.text.split("\n", row + 1)[row].strip()

    def problem(self, row: int, cause: str) -> LineProblem:
        cell = self.cell(row)
        finding = f"holds {shown(cell)}, {cause}" if cell else "is empty. Write a value in it."
        return LineProblem(self.lines[row], f"the cell under '{self.header}' {finding}")

    def refuse(self, is_wrong: NDArray[np.bool_], cause: str) -> None:
        """Raises for the first row that is wrong, if there is one."""
        if is_wrong.any():
            raise self.problem(int(is_wrong.argmax()), cause)


@dataclass(frozen=True)
class Page:
    """A file, or one of its sheets or tables, as lines of text."""

    lines: Sequence[str]
    delimiter: str | None = None
    aligned: bool = False
    """True if no cell can be in the wrong column, so that a row may have any width."""

    time_step: float | None = None
    start_time: float = 0.0
    """As an oscilloscope states them above its samples."""


@dataclass(frozen=True)
class Sheet:
    page: Page
    delimiter: str
    header_line: int
    headers: list[str]
    """With their units, even if the file has those in a row of their own."""

    body_start: int
    """The number of lines before the first that may hold values."""

    def columns(self, wanted: Sequence[int]) -> list[Cells]:
        """Some columns. Every row must be as wide as the header, or its cells could be shifted."""
        lines: list[int] = []
        parts: list[list[str]] = [[] for _ in wanted]
        width = len(self.headers)
        for start in range(self.body_start, len(self.page.lines), _BATCH):
            batch = self.page.lines[start : start + _BATCH]
            if self._is_plain(batch):
                lines += range(start + 1, start + 1 + len(batch))
                cells = self.delimiter.join(batch).split(self.delimiter)
            else:
                rows = dict(self._value_rows(batch, start, wanted))
                lines += rows
                cells = [cell for row in rows.values() for cell in row[:width]]
            if cells:
                for texts, column in zip(parts, wanted, strict=True):
                    texts.append("\n".join(cells[column::width]))
        if not lines:
            raise LineProblem(self.header_line, "no row of values follows the header. Add one.")
        return [
            Cells(self.headers[column], "\n".join(texts), lines)
            for texts, column in zip(parts, wanted, strict=True)
        ]

    def _is_plain(self, batch: Sequence[str]) -> bool:
        """True for whole rows with no quotes, which need only be split: three times as fast."""
        text = "\n" + "\n".join(batch)
        if self.delimiter == " " or '"' in text or re.search(r"\n(?!-?\d)", text):
            return False
        return set(map(str.count, batch, repeat(self.delimiter))) == {len(self.headers) - 1}

    def _value_rows(
        self, batch: Sequence[str], start: int, wanted: Sequence[int]
    ) -> Iterator[tuple[int, list[str]]]:
        width = len(self.headers)
        head = self.page.lines[self.header_line - 1 : self.body_start]
        head_rows = [split_line(line, self.delimiter) for line in head]
        check_comments(batch, self.delimiter, start, wanted)
        for line, row in filled_rows(batch, self.delimiter, start):
            if row in head_rows:  # a logger that was started again
                continue
            if len(row) < width and self._may_end_after(len(row)):
                row += [""] * (width - len(row))
            if 0 not in wanted and _SUMMARY.fullmatch(row[0]):
                cause = f"is marked {shown(row[0])}, and seems to be no sample. Remove the line."
                raise LineProblem(line, f"{cause} If it is one, remove that word.")
            is_as_the_header = bool(head_rows) and len(row) == len(head_rows[0])
            if len(row) < width or not self._is_unshifted(row, wanted, is_as_the_header):
                raise LineProblem(line, self._wrong_width(len(row)))
            yield line, row

    def _may_end_after(self, cells: int) -> bool:
        """A logger writes its last columns of remarks only where it has a remark."""
        rest = self.headers[cells:]
        return self.page.aligned or not rest[0] or all(map(names_remarks, rest))

    def _is_unshifted(self, row: list[str], wanted: Sequence[int], is_as_the_header: bool) -> bool:
        """Whether any cells past the header's are only padding, or notes after an empty cell."""
        width = len(self.headers)
        if len(row) == width or self.page.aligned:
            return True
        if row[width].strip() or (len(row) > width + 1 and is_value(row[width + 1])):
            return False
        # A decimal comma could push a value into an unread, empty last column unnoticed.
        if self.delimiter != "," or width - 1 in wanted or is_as_the_header:
            return True
        return bool(self.page.time_step) or any(map(_WITH_DECIMAL_POINT.fullmatch, row))

    def _wrong_width(self, cells: int) -> str:
        width = len(self.headers)
        if cells < width:
            remedy = "A cell is missing, or the line is no row of values. Complete it or remove it."
        else:
            remedy = "Name every column, and remove stray cells."
            if self.delimiter == ",":
                remedy += " With decimal commas, separate the cells by ';'."
        return f"has {counted(cells, 'cell')}, and the header has {width}. {remedy}"


def joined(columns: Sequence[Cells]) -> Cells:
    """Columns that are read as one, such as a date and a time."""
    if len(columns) == 1:
        return columns[0]
    rows = zip(*(cells.text.split("\n") for cells in columns), strict=True)
    header = "' and '".join(cells.header for cells in columns)
    return Cells(header, "\n".join(map(" ".join, rows)), columns[0].lines)


def is_value(cell: str) -> bool:
    """Whether a cell begins as a number or a time does, and not as a name."""
    return bool(_NUMERIC.match(cell)) or begins_with_a_date(cell.strip())


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell longer than any name
        return []


def check_comments(lines: Sequence[str], delimiter: str, start: int, read: Sequence[int]) -> None:
    """A remark in the first column may begin with #, as a comment does."""
    if 0 in read or delimiter == " ":
        return
    for number, line in enumerate(lines, start + 1):
        if not COMMENT.match(line.lstrip('"')):
            continue
        row = split_line(line, delimiter)
        is_row = len(row) > max(read) and all(is_value(row[i]) for i in read)
        if is_row and not is_value(row[0].lstrip("# ")):
            cause = "may be a comment or a row of values. Remove its #, or the whole line."
            raise LineProblem(number, cause)


def filled_rows(
    lines: Iterable[str], delimiter: str, start: int
) -> Iterator[tuple[int, list[str]]]:
    """Rows and their line numbers, which follow `start`, without comments and empty rows."""
    uncommented = (
        "" if line[:1] == "#" and _is_comment(line, delimiter) else line for line in lines
    )
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    try:
        for row in reader:
            if start + reader.line_num != line:
                raise csv.Error  # a stray quote would swallow the rows up to the next one
            first = row[0] if row else ""
            if first[:1].isdigit() or ("".join(row).strip() and not COMMENT.match(first)):
                yield line, row
            line += 1
    except csv.Error:
        raise LineProblem(
            line, "has a quote that it does not close, or a cell far too long. Mend or remove it."
        ) from None


def _is_comment(line: str, delimiter: str) -> bool:
    return bool(COMMENT.match(line.partition(delimiter)[0]))
