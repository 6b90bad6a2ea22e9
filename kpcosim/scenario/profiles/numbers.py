"""Cells as numbers, with the decimal mark that the file shows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.scenario.profiles.sheet import Cells

_LARGEST = 1e100  # as in a scenario file
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_TYPESET = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\t": " "}
_FOREIGN = re.compile(r"[^-+0-9.eE \n]")


@dataclass(frozen=True)
class Notation:
    decimal: str
    certain: bool
    """True if the other mark is known to separate thousands, and is no second decimal mark."""

    def numbers(self, cells: Cells) -> Vector:
        text = _typed(cells.text)
        other = _OTHER[self.decimal]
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
