"""The header and the cells of a delimited text file, each with its line."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, repeat

from kpcosim.base.keys import shown
from kpcosim.errors import InputError
from kpcosim.scenario.profiles.headers import header_unit, split_unit

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEAD_LINES = 1000  # how far down the header may be
_BATCH = 1 << 10  # rows whose cells are separate objects at one time
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
NUMERIC = re.compile(r"[-+−]?[.,]?\d")
_COMMENT = re.compile(r"\s*#(?!N/?[AV]|\S*[!?]|#+\s*$|\d)")  # but not #N/A, #REF! or ####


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

    def problem(self, row: int, cause: str) -> LineProblem:
        cell = self.text.split("\n", row + 1)[row].strip()
        finding = f"holds {shown(cell)}, {cause}" if cell else "is empty. Write a value in it."
        return LineProblem(self.lines[row], f"the cell under '{self.header}' {finding}")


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
                rows = dict(self._value_rows(batch, start, last_is_read=width - 1 in wanted))
                lines += rows
                cells = [cell for row in rows.values() for cell in row[:width]]
            for texts, column in zip(parts, wanted, strict=True):
                texts += ["\n".join(cells[column::width])] if cells else []
        if not lines:
            raise LineProblem(self.header_line, "no row of values follows the header. Add one.")
        return [
            Cells(self.headers[column], "\n".join(texts), lines)
            for texts, column in zip(parts, wanted, strict=True)
        ]

    def _is_plain(self, batch: Sequence[str]) -> bool:
        """True for whole rows with no quotes, which need only be split: three times as fast."""
        text = "\n" + "\n".join(batch)
        if self.delimiter == " " or '"' in text or re.search(r"\n(?!\d)", text):
            return False
        return set(map(str.count, batch, repeat(self.delimiter))) == {len(self.headers) - 1}

    def _value_rows(
        self, batch: Sequence[str], start: int, last_is_read: bool
    ) -> Iterator[tuple[int, list[str]]]:
        width = len(self.headers)
        headed = self.header_line <= self.body_start
        header = _cells(self.page.lines[self.header_line - 1], self.delimiter) if headed else []
        # A decimal comma could push a value into an unread, empty last column unnoticed.
        any_padding = last_is_read or self.delimiter != ","
        for line, row in _rows(batch, self.delimiter, start):
            if row == header:  # a logger that was started again
                continue
            if self.page.aligned:
                row += [""] * (width - len(row))
            elif len(row) != width:
                padded = len(row) > width and not "".join(row[width:]).strip()
                if not (padded and (any_padding or len(row) == len(header))):
                    raise LineProblem(line, self._wrong_width(len(row)))
            yield line, row

    def _wrong_width(self, cells: int) -> str:
        width = len(self.headers)
        remedy = "A cell is missing, or the line is no row of values. Complete it or remove it."
        if cells > width:
            remedy = "Name every column, and remove stray cells."
            remedy += " With decimal commas, separate the cells by ';'." * (self.delimiter == ",")
        return f"has {cells} cell{'s' * (cells != 1)}, and the header has {width}. {remedy}"


def find_sheet(page: Page, is_key: Callable[[str], bool], least: int) -> Sheet | None:
    """The header is the first line with `least` names, a key among them, and a number under it."""
    fallback = None
    for number, line in enumerate(page.lines[:_HEAD_LINES], 1):
        for delimiter in _delimiters(page):
            headers = _headers(line, delimiter)
            key = next((i for i, header in enumerate(headers) if is_key(header)), None)
            if key is None or len(headers) < least:
                continue
            sheet, numeric = _under_header(Sheet(page, delimiter, number, headers, number), key)
            if numeric:
                _check_nothing_above(sheet)
                return sheet
            if fallback is None or (number > fallback.header_line and delimiter != " "):
                fallback = sheet
            break  # split at its spaces, this header might seem to fit the rows
    return fallback


def bare_sheet(page: Page) -> Sheet | None:
    """Of a page that begins with numbers. Its columns go by their places."""
    for number, line in enumerate(page.lines, 1):
        if not line.strip(" \t,") or _COMMENT.match(line):
            continue
        # A comma last: between spaces or semicolons it is a decimal mark.
        for delimiter in sorted(_delimiters(page), key=lambda mark: mark == ","):
            cells = _headers(line, delimiter)
            whole = all(NUMERIC.match(cell) and not re.search(r"[\t;|]|,$", cell) for cell in cells)
            if whole and (len(cells) > 1 or delimiter in (",", page.delimiter)):
                headers = [f"column {i + 1}" for i in range(len(cells))]
                return Sheet(page, delimiter, number, headers, number - 1)
        break
    return None


def _delimiters(page: Page) -> Sequence[str]:
    declared = _DECLARATION.fullmatch(next((line for line in page.lines if line.strip()), ""))
    return page.delimiter or (declared[1] if declared else _DELIMITERS)


def _under_header(sheet: Sheet, key: int) -> tuple[Sheet, bool]:
    """The sheet with its row of units, if it has one, and whether a number is under the key."""
    start = sheet.header_line
    numeric = False
    width = len(sheet.headers)
    units = [""] * width
    below = _rows(islice(sheet.page.lines, start, None), sheet.delimiter, start)
    try:
        for line, row in islice(below, 2):
            cells = [cell.strip() for cell in row] + [""] * width
            numeric = bool(NUMERIC.match(cells[key]))
            words = [cell.strip("[]()-") for cell in cells[:width]]
            of_units = not words[key] or header_unit(words[key])
            if start > sheet.header_line or not of_units or any(map(NUMERIC.match, cells)):
                break
            start = line
            units = words
    except LineProblem:
        pass  # it comes up again if this is the header
    headers = [_with_unit(*pair, start) for pair in zip(sheet.headers, units, strict=True)]
    return replace(sheet, headers=headers, body_start=start), numeric


def _with_unit(header: str, unit: str, line: int) -> str:
    stated = split_unit(header)[1]
    if unit and stated and unit != stated:
        raise LineProblem(line, f"gives '{header}' another unit, '{unit}'. Keep one of the two.")
    return f"{header} ({unit})" if unit and not stated else header


def _check_nothing_above(sheet: Sheet) -> None:
    for number, line in enumerate(sheet.page.lines[: sheet.header_line - 1], 1):
        cells = [] if _COMMENT.match(line) else _headers(line, sheet.delimiter)
        if len(cells) == len(sheet.headers) and all(map(NUMERIC.match, cells)):
            raise LineProblem(
                number,
                f"holds values above the header of line {sheet.header_line}. Move the header up.",
            )


def _headers(line: str, delimiter: str) -> list[str]:
    """NumPy and Octave write their header as a comment."""
    cells = _cells(re.sub(r"^\s*[#%]\s*(?=[\w\"])", "", line), delimiter)
    headers = [cell.replace("\ufeff", "").replace("\u200b", "").strip() for cell in cells]
    while headers and not headers[-1]:
        headers.pop()
    return headers


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell longer than any name
        return []


def _rows(lines: Iterable[str], delimiter: str, start: int) -> Iterator[tuple[int, list[str]]]:
    """Rows and their line numbers, which follow `start`, without comments and empty rows."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    try:
        for row in reader:
            if start + reader.line_num != line:
                raise csv.Error  # a stray quote would swallow the rows up to the next one
            first = row[0] if row else ""
            if first[:1].isdigit() or ("".join(row).strip() and not _COMMENT.match(first)):
                yield line, row
            line += 1
    except csv.Error:
        raise LineProblem(
            line, "has a quote that it does not close, or a cell far too long. Mend or remove it."
        ) from None
