"""Cells as numbers, with the decimal mark that the file shows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.scenario.profiles.headers import USUAL, scale, split_unit
from kpcosim.scenario.profiles.sheet import Cells

_LARGEST = 1e100  # as in a scenario file
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_TYPESET = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\t": " "}
_TYPESET |= dict(zip("０１２３４５６７８９．，－＋", "0123456789.,-+", strict=True))
_FOREIGN = re.compile(r"[^-+0-9.eE \n]")
_SPACED_SIGN = re.compile(r"^ *([-+]) +(?=\d)", re.MULTILINE)  # in a field of a fixed width
_WITH_UNIT = re.compile(r"([-+−\d.,eE ']*\d)\s*([^\W\d_]+)")
_OUT_OF_RANGE = (9.9e37, 9.91e37)  # what SCPI has for infinity, and for not a number
_NO_NUMBER = "which is no number. Write digits alone, in the one unit that the header names."


@dataclass(frozen=True)
class Notation:
    decimal: str
    certain: bool
    """True if the other mark is known to separate thousands, and is no second decimal mark."""

    def numbers(self, cells: Cells) -> Vector:
        words = self.words(cells)
        try:
            values = np.fromiter(map(float, words), float, len(words))
        except ValueError:
            row = next(row for row, word in enumerate(words) if not _is_number(word))
            raise cells.problem(row, _NO_NUMBER) from None
        if cells.multiples is not None:
            values = values * cells.multiples[0] / cells.multiples[1]
        cells.refuse(abs(values) > _LARGEST, f"which is too large. Write at most {_LARGEST:g}.")
        cells.refuse(
            np.isin(abs(values), _OUT_OF_RANGE),
            "by which an instrument says that it has no reading. Write a value in its place.",
        )
        return values

    def words(self, cells: Cells) -> list[str]:
        """The cells as Python writes numbers."""
        text = _typed(cells.text)
        text = _SPACED_SIGN.sub(r"\1", text) if "+ " in text or "- " in text else text
        other = _OTHER[self.decimal]
        if other in text or "'" in text or (" " in text and re.search(r"\d \d", text)):
            text = self._ungrouped(replace(cells, text=text))
        text = text.replace(",", ".")
        if found := _FOREIGN.search(text):
            raise cells.problem(text.count("\n", 0, found.start()), _NO_NUMBER)
        return text.split("\n")

    def _ungrouped(self, cells: Cells) -> str:
        other = _OTHER[self.decimal]
        separators = f" '{other}" if self.certain else " '"
        grouped = re.compile(
            rf"^ *[-+]?[1-9]\d{{0,2}}([{separators}])\d{{3}}(\1\d{{3}})*"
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


def with_units_in_the_header(cells: Cells) -> Cells:
    """For cells that have their unit, as `950 mV` and `1.05 V`. The header then has the SI unit."""
    first = _WITH_UNIT.fullmatch(cells.first)
    bases = [base for base in USUAL if first and scale(first[2], base)]
    if not bases:
        return cells
    name, stated = split_unit(cells.header)
    numbers = []
    factors = []
    for row, word in enumerate(cells.text.split("\n")):
        found = _WITH_UNIT.fullmatch(word[:100].strip())
        factor = scale(found[2], bases[0]) if found else None
        if found is None or factor is None:
            raise cells.problem(
                row, f"which is no number with a unit of {bases[0]}, as the first is."
            )
        if stated and scale(stated, bases[0]) not in (1, factor):
            raise cells.problem(row, "whose unit is not the header's. Keep one of the two.")
        numbers.append(found[1])
        factors.append((factor.numerator, factor.denominator))
    multiples = np.array(factors, dtype=float).T
    return Cells(f"{name} ({bases[0]})", "\n".join(numbers), cells.lines, multiples)


def scaled(values: Vector, factor: Fraction) -> Vector:
    """Dividing by 1000 gives the number that the decimal digits name; times 1e-3 may not."""
    return values * float(factor.numerator) / float(factor.denominator)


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
