"""Cells as numbers, with the decimal mark that the file shows, and as times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from kpcosim.scenario.profiles_sheet import Cells
from kpcosim.signals import Vector

_LARGEST = 1e100  # as in a scenario file
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_TYPESET = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\t": " "}
_FOREIGN = re.compile(r"[^-+0-9.eE \n]")
_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_CLOCK = re.compile(r"\s*(\d+):([0-5]\d):([0-5]\d)(?:[.,](\d+))?\s*")


@dataclass(frozen=True)
class Notation:
    decimal: str
    certain: bool
    """True if the other mark is known to separate thousands, and is no second decimal mark."""

    def numbers(self, cells: Cells) -> Vector:
        text, other = _typed(cells.text), _OTHER[self.decimal]
        if other in text or "'" in text or (" " in text and re.search(r"\d \d", text)):
            text = self._ungrouped(replace(cells, text=text))
        text = text.replace(",", ".")
        cause = "which is no number. Write digits alone, and the unit in the header."
        if found := _FOREIGN.search(text):
            raise cells.problem(text.count("\n", 0, found.start()), cause)
        words = text.split("\n")
        try:
            values = np.fromiter(map(float, words), float, len(words))
        except ValueError:
            row = next(row for row, word in enumerate(words) if not _is_number(word))
            raise cells.problem(row, cause) from None
        for row in np.flatnonzero(abs(values) > _LARGEST)[:1]:
            raise cells.problem(int(row), f"which is too large. Write at most {_LARGEST:g}.")
        return values

    def _ungrouped(self, cells: Cells) -> str:
        other = _OTHER[self.decimal]
        grouped = re.compile(
            rf"^ *[-+]?[1-9]\d{{0,2}}([ '{other * self.certain}])\d{{3}}(\1\d{{3}})*"
            rf"([{self.decimal}]\d*)? *$",
            re.MULTILINE,
        )
        text = grouped.sub(lambda cell: cell[0].replace(cell[1], ""), cells.text)
        if other in text:
            raise cells.problem(
                text.count("\n", 0, text.index(other)),
                f"but the decimal mark is a {_NAMES[self.decimal]}. Use one mark throughout; if "
                f'the {_NAMES[other]} separates thousands, write decimal = "{self.decimal}".',
            )
        return text


def notation(columns: Sequence[Cells], delimiter: str, stated: str | None) -> Notation:
    """Raises where `1,234` is all that there is to tell the decimal mark by."""
    if stated:
        return Notation(stated, certain=True)
    texts = [_typed(cells.text) for cells in columns]
    marks = [mark for mark in _OTHER if any(mark in text for text in texts)]
    if not marks or (marks == ["."] and delimiter == ","):
        return Notation(".", certain=False)
    for mark in marks:
        thousands = re.compile(rf"[{mark}]\d{{3}}[.,]")
        if any(thousands.search(text) for text in texts):
            return Notation(_OTHER[mark], certain=True)
    for mark in marks:
        decimal = re.compile(
            rf"^(?! *[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *$).*[{mark}]", re.MULTILINE
        )
        if any(decimal.search(text) for text in texts):
            return Notation(mark, certain=False)
    mark = marks[0]
    cells = next(cells for cells in columns if mark in cells.text)
    raise cells.problem(
        cells.text.count("\n", 0, cells.text.index(mark)),
        f"in which the {_NAMES[mark]} may be a decimal mark or may separate thousands. Write "
        f'decimal = "{mark}" for the first, or decimal = "{_OTHER[mark]}" for the second.',
    )


def stamped_times(cells: Cells) -> Vector | None:
    """Seconds since the first row, if the column holds ISO 8601 dates or `hh:mm:ss`."""
    first = cells.text[:100].partition("\n")[0]
    if _DATE.match(first):
        return _dates(cells)
    if _CLOCK.fullmatch(first):
        return _clock_times(cells)
    if re.search(r"\d[:/]\d|\d\.\d\d?\.\d", first):
        raise cells.problem(
            0, "which can be read in more than one way. Write seconds, or 2024-01-31 12:00:00.5."
        )
    return None


def _dates(cells: Cells) -> Vector:
    words = cells.text.split("\n")
    times = np.empty(len(words))
    origin = None
    for row, word in enumerate(words):
        try:
            stamp = datetime.fromisoformat(word.strip())
            origin = origin or stamp
            times[row] = (stamp - origin).total_seconds()
        except (ValueError, TypeError):  # the second for a time zone in some rows only
            cause = "which is no date like the first row's. Write it as 2024-01-31 12:00:00.5."
            raise cells.problem(row, cause) from None
    return times


def _clock_times(cells: Cells) -> Vector:
    nanoseconds = []
    for row, word in enumerate(cells.text.split("\n")):
        if (clock := _CLOCK.fullmatch(word[:100])) is None:
            raise cells.problem(row, "which is no time like the first row's. Write hh:mm:ss.")
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
        nanoseconds.append(seconds * 10**9 + int((clock[4] or "").ljust(9, "0")[:9]))
    return np.array([(time - nanoseconds[0]) / 10**9 for time in nanoseconds])


def _typed(text: str) -> str:
    for typeset, typed in _TYPESET.items():
        text = text.replace(typeset, typed)
    return text


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
