"""Each kind of profile file as lines of text, so that one reader serves them all."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import datetime, timedelta
from io import BytesIO
from pathlib import Path
from typing import Any

from kpcosim.base.keys import shown
from kpcosim.base.textfiles import read_text
from kpcosim.errors import InputError, suggestion
from kpcosim.scenario.profiles.sheet import LineProblem, Page
from kpcosim.scenario.profiles.table import Column, ProfileTable

FILE_BYTES = 512 << 20
UNPACKED_BYTES = 256 << 20  # a full sheet of a million rows and five columns

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_RESAVE = "Save it as .xlsx with no password, or as CSV."
_MODELICA_TABLE = re.compile(r"\s*(?:double|float)\s+(\w+)\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)\s*")
_SCOPE_HEADER = re.compile(r"X([,;\t])(.+)\1 ?Start\1 ?Increment\1*", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d\d?)?")


def read_pages(path: Path | None, table: ProfileTable) -> dict[str, Page]:
    """By name, the sheet that the profile asks for, or else all. A plain file's name is empty."""
    if path is not None and _begins_with(path, (_ZIP, _OLD_OFFICE)):
        return _workbook(path, table)
    lines = (read_text(path, FILE_BYTES) if path else table.table or "").split("\n")
    if lines[0].startswith("#1") and any(map(_MODELICA_TABLE.match, lines[:1000])):
        pages = dict(_modelica_tables(lines))
        return {name: pages[name] for name in _chosen(path, list(pages), table.sheet)}
    if table.sheet is not None:
        raise InputError(f"{path or 'the table'}: is no workbook, and has no sheets. Remove sheet.")
    return {"": _counted_samples(lines, table.time_column) or Page(lines, table.delimiter)}


def _counted_samples(lines: list[str], name: object) -> Page | None:
    """An oscilloscope's file whose second line has the units, the start and the time step."""
    if len(lines) < 2 or not (header := _SCOPE_HEADER.fullmatch(lines[0].replace('"', "").strip())):
        return None
    mark = header[1]
    cells = [cell.strip() for cell in lines[1].replace('"', "").rstrip(f"{mark} ").split(mark)]
    numbers = [cell.replace(",", ".") for cell in cells[-2:]]
    if len(cells) < 4 or not all(map(_NUMBER.fullmatch, numbers)) or float(numbers[1]) <= 0:
        return None
    counter = "X" if name == "X" else "time"
    lines[:2] = mark.join([counter, header[2]]), mark.join(["", *cells[1:-2]])
    return Page(lines, mark, time_step=float(numbers[1]), start_time=float(numbers[0]))


def _begins_with(path: Path, marks: tuple[bytes, ...]) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in marks
    except OSError:
        return False  # which reading it as text will say


def _chosen(path: Path | None, names: list[str], sheet: Column | None) -> list[str]:
    if sheet is None:
        return names
    alike = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
    found = names[sheet - 1 : sheet] if isinstance(sheet, int) else []
    if not (found := found or [name for name in alike if name == sheet] or alike):
        raise InputError(
            f"{path}: has no sheet {shown(sheet)}.{suggestion(str(sheet), names)} It has "
            f"{', '.join(map(shown, names))}."
        )
    return found


def _modelica_tables(lines: Sequence[str]) -> Iterator[tuple[str, Page]]:
    """Those of a file for Modelica's CombiTimeTable, each with its lines where they were."""
    bare = [re.sub(r"[\s,;]+", " ", line.partition("#")[0]).strip() for line in lines]
    heads = {i: head for i, line in enumerate(lines) if (head := _MODELICA_TABLE.match(line))}
    for (start, head), end in zip(heads.items(), [*list(heads)[1:], len(lines)], strict=True):
        rows = bare[start + 1 : end]
        widths = [len(row.split()) for row in rows if row]
        if len(widths) != int(head[2]) or set(widths) != {int(head[3])}:
            raise LineProblem(
                start + 1,
                f"declares {head[2]} rows of {head[3]} values, and others follow. Mend the table, "
                "with a line for each row.",
            )
        yield head[1], Page([""] * (start + 1) + rows, " ")


def _workbook(path: Path, table: ProfileTable) -> dict[str, Page]:
    try:
        with zipfile.ZipFile(path) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > UNPACKED_BYTES:
                raise InputError(
                    f"{path}: unpacks to {size >> 20:,} MiB, over the limit of "
                    f"{UNPACKED_BYTES >> 20} MiB. Save the sheet alone, or as CSV."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl passes over
            return _sheets(path, table)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises what its parsers happen to
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"{path}: cannot be read as a workbook ({cause}). {_RESAVE}") from error


def _sheets(path: Path, table: ProfileTable) -> dict[str, Page]:
    from openpyxl import load_workbook

    data = path.read_bytes()  # with no name, as openpyxl would judge by that
    with (
        closing(load_workbook(BytesIO(data), read_only=True, data_only=True)) as book,
        closing(load_workbook(BytesIO(data), read_only=True)) as formulas,
    ):
        names = _chosen(path, [sheet.title for sheet in book.worksheets], table.sheet)
        visible = [name for name in names if book[name].sheet_state == "visible"]
        # 1900-01-01 is day 1 of one calendar, and 1904-01-01 day 0 of the other.
        zero = max(book.epoch, datetime(1899, 12, 31))
        return {
            name: Page(
                [
                    ",".join(_cell(value, zero, table.decimal or ".") for value in row)
                    for row in _rows(book[name], formulas[name])
                ],
                ",",
                aligned=True,
            )
            for name in visible or names
        }


def _rows(values: Any, formulas: Any) -> Iterator[list[Any]]:
    """A formula stands for its saved value. One that has none stays, so that it is refused."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # which some programs state wrongly
    written = formulas.iter_rows(values_only=True)
    passed = 0
    for number, cells in enumerate(values.iter_rows()):
        row = [cell.value for cell in cells]
        empty = [i for i, cell in enumerate(cells) if row[i] is None and hasattr(cell, "row")]
        if unsaved := [i for i in empty if cells[i].data_type == "n"]:
            for _ in range(passed, number + 1):
                typed = next(written)
            passed = number + 1
            row = [typed[i] if i in unsaved else value for i, value in enumerate(row)]
        while row and row[-1] is None:
            row.pop()
        yield row


def _cell(value: Any, zero: datetime, decimal: str) -> str:
    if isinstance(value, datetime) and value < zero + timedelta(59):
        value -= zero  # a time of day that has reached 24:00
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, int | float):
        value = repr(value + 0).replace(".", decimal)  # TRUE is 1
    text = " ".join(str("" if value is None else value).split())
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
