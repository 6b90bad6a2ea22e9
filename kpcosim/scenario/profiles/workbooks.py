"""The sheets of an Excel workbook as lines of text."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import datetime, timedelta
from io import BytesIO
from pathlib import Path
from typing import Any

from kpcosim.errors import InputError
from kpcosim.scenario.profiles.sheet import Page

UNPACKED_BYTES = 256 << 20  # a full sheet of a million rows and five columns

_RESAVE = "Save it as .xlsx with no password, or as CSV."
# "Strict Open XML" differs from the usual kind, which openpyxl reads, in its namespaces.
_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL = b"http://schemas.openxmlformats.org/"
_NAMESPACES = {
    _STRICT + b"spreadsheetml/main": _USUAL + b"spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": _USUAL + b"officeDocument/2006/relationships",
}
# A cell that is shown as a date, and holds fewer days than these, is a time of day past 24:00.
# Excel's calendar is wrong before March 1900, so no true date is there.
_LONGEST_CLOCK = timedelta(days=59)

Choice = Callable[[list[str]], list[str]]
"""From the names of all sheets, those to read."""


def workbook_pages(path: Path, choose: Choice, decimal: str) -> dict[str, Page]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl passes over
            return _sheets(path, _in_the_usual_namespaces(path), choose, decimal)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises what its parsers happen to
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"{path}: cannot be read as a workbook ({cause}). {_RESAVE}") from error


def _in_the_usual_namespaces(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        if size > UNPACKED_BYTES:
            raise InputError(
                f"{path}: unpacks to {size >> 20:,} MiB, over the limit of "
                f"{UNPACKED_BYTES >> 20} MiB. Save the sheet alone, or as CSV."
            )
        names = archive.namelist()
        if "xl/workbook.xml" not in names or _STRICT not in archive.read("xl/workbook.xml"):
            return path.read_bytes()
        converted = BytesIO()
        with zipfile.ZipFile(converted, "w") as copy:
            for name in names:
                content = archive.read(name)
                for strict, usual in _NAMESPACES.items():
                    content = content.replace(strict, usual)
                copy.writestr(name, content)
        return converted.getvalue()


def _sheets(path: Path, data: bytes, choose: Choice, decimal: str) -> dict[str, Page]:
    """From `data`, since openpyxl would judge a file by its name."""
    from openpyxl import load_workbook

    with (
        closing(load_workbook(BytesIO(data), read_only=True, data_only=True)) as book,
        closing(load_workbook(BytesIO(data), read_only=True)) as formulas,
    ):
        if not book.worksheets:
            finding = "has only charts, and" if book.chartsheets else "has"
            raise InputError(
                f"{path}: {finding} no sheet with cells. Save the workbook that holds the values."
            )
        names = choose([sheet.title for sheet in book.worksheets])
        visible = [name for name in names if book[name].sheet_state == "visible"]
        # 1900-01-01 is day 1 of one calendar, and 1904-01-01 day 0 of the other.
        day_zero = max(book.epoch, datetime(1899, 12, 31))
        pages = {}
        for name in visible or names:
            rows = _rows(book[name], formulas[name])
            lines = [",".join(_cell(value, day_zero, decimal) for value in row) for row in rows]
            pages[name] = Page(lines, ",", aligned=True)
        return pages


def _rows(values: Any, formulas: Any) -> Iterator[list[Any]]:
    """A formula stands for its saved value. One that has none stays, so that it is refused."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # which some programs state wrongly
    # The formulas are read only as far as they are needed, which is mostly not at all.
    formula_rows = enumerate(formulas.iter_rows(values_only=True))
    for number, cells in enumerate(values.iter_rows()):
        row = [cell.value for cell in cells]
        unsaved = [i for i, cell in enumerate(cells) if _may_be_an_unsaved_formula(cell)]
        if unsaved:
            typed = next(typed for place, typed in formula_rows if place == number)
            for i in unsaved:
                row[i] = typed[i]
        while row and row[-1] is None:
            row.pop()
        yield row


def _may_be_an_unsaved_formula(cell: Any) -> bool:
    is_in_the_file = hasattr(cell, "row")  # openpyxl fills gaps with cells that have no place
    return cell.value is None and is_in_the_file and cell.data_type == "n"


def _cell(value: Any, day_zero: datetime, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime) and value < day_zero + _LONGEST_CLOCK:
        value -= day_zero
    if isinstance(value, timedelta):
        sign = "-" if value < timedelta(0) else ""
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, int | float):
        value = repr(value + 0).replace(".", decimal)  # TRUE is 1
    text = " ".join(str(value).split())
    if "," in text or '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text
