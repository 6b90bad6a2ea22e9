"""An FMU's variables, and finding them by the names that a user writes."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kpcosim.base.units import Unit
from kpcosim.errors import InputError, suggestion

Value = float | int | bool | str
Key = tuple[str, int]

REAL_TYPES = ("Real", "Float64", "Float32")
TEXT_TYPES = ("String", "Binary")

_SUBSCRIPTED = re.compile(r"(.+)\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    type: str
    """As the FMI version spells it: Real, Float64, Integer, UInt8, Boolean, String, ..."""

    causality: str
    variability: str
    unit: str | None
    description: str | None
    start: Value | tuple[Value, ...] | None
    """For an FMI 3 array, its elements row by row."""

    shape: tuple[int, ...]
    min: float | None
    max: float | None
    reference: int = field(repr=False)
    initial: str | None = field(repr=False)
    nominal: float | None = field(repr=False)
    scale: Unit | None = field(repr=False)
    sized_by: tuple[int | None, ...] = field(repr=False)
    """For each dimension, the value reference of the variable that sets it, if one does."""

    items: tuple[tuple[str, int], ...] = field(repr=False)
    """The names and values of an enumeration."""

    is_difference: bool = field(default=False, repr=False)
    """FMI's `relativeQuantity`: a unit's offset does not count, so that 10 °C is 10 K."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def key(self) -> Key:
        """The same for all aliases of one variable."""
        return "Integer" if self.type == "Enumeration" else self.type, self.reference

    @property
    def is_real(self) -> bool:
        return self.type in REAL_TYPES

    @property
    def is_continuous(self) -> bool:
        return self.is_real and self.variability == "continuous"

    @property
    def is_ratio(self) -> bool:
        return self.unit == "1" or (self.unit is None and self.max == 1)

    def start_values(self) -> list[Value]:
        """One value for each element. Zero where the description gives none."""
        blank: Value = "" if self.type in TEXT_TYPES else 0
        if not isinstance(self.start, tuple):
            return [blank if self.start is None else self.start] * self.size
        values = [blank if value is None else value for value in self.start]
        if len(values) == 1:
            return values * self.size
        padded = values + [blank] * self.size
        return padded[: self.size]

    def resized(self, sizes: Mapping[int, int]) -> "Variable":
        """The variable once its structural parameters, by value reference, have these values."""
        if not sizes or not any(source in sizes for source in self.sized_by):
            return self
        pairs = zip(self.sized_by, self.shape, strict=True)
        return replace(self, shape=tuple(n if by is None else sizes.get(by, n) for by, n in pairs))


class Element(NamedTuple):
    """One number of a variable. `at` counts row by row from 0."""

    variable: Variable
    at: int

    @property
    def name(self) -> str:
        if not self.variable.shape:
            return self.variable.name
        subscripts = np.unravel_index(self.at, self.variable.shape)
        return f"{self.variable.name}[{','.join(str(i + 1) for i in subscripts)}]"


class Catalogue:
    """Looks up a scalar, an FMI 3 array or one of its elements, or FMI 2's `name[1]`, ..."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._variables = {variable.name: variable for variable in variables}
        self._found: dict[str, tuple[list[Element], tuple[int, ...]]] = {}
        self._families: dict[str, dict[tuple[int, ...], Variable]] = {}
        for name, variable in self._variables.items():
            parts = _split(name)
            if parts and not variable.shape:
                stem, subscripts = parts
                self._families.setdefault(stem, {})[subscripts] = variable

    def find(self, name: str) -> tuple[list[Element], tuple[int, ...]]:
        """The elements of a name, row by row, and their shape."""
        if name not in self._found:
            self._found[name] = self._search(name)
        return self._found[name]

    def _search(self, name: str) -> tuple[list[Element], tuple[int, ...]]:
        if variable := self._variables.get(name):
            return [Element(variable, i) for i in range(variable.size)], variable.shape
        if family := self._families.get(name):
            return [Element(family[at], 0) for at in sorted(family)], _shape(list(family))
        stem, at = _split(name) or ("", ())
        if variable := self._families.get(stem, {}).get(at):
            return [Element(variable, 0)], ()
        array = self._variables.get(stem)
        if array and array.shape:
            if len(at) != len(array.shape) or not all(
                1 <= i <= n for i, n in zip(at, array.shape, strict=True)
            ):
                last = Element(array, max(array.size - 1, 0)).name if array.size else "nothing"
                raise InputError(f"'{name}' is outside its array, which counts from 1 to {last}.")
            flat = np.ravel_multi_index(tuple(i - 1 for i in at), array.shape)
            return [Element(array, int(flat))], ()
        nearest = suggestion(name, [*self._variables, *self._families])
        raise InputError(
            f"the FMU has no variable '{name}'.{nearest or ' `kpcosim inspect` lists them.'}"
        )


def _split(name: str) -> tuple[str, tuple[int, ...]] | None:
    found = _SUBSCRIPTED.fullmatch(name) if name.endswith("]") else None
    return (found[1], tuple(map(int, found[2].split(",")))) if found else None


def _shape(subscripts: list[tuple[int, ...]]) -> tuple[int, ...]:
    """A plain list, unless the subscripts fill a whole block."""
    block = tuple(len(set(column)) for column in zip(*subscripts, strict=False))
    return block if math.prod(block) == len(subscripts) else (len(subscripts),)


def parse_value(type_: str, text: Any) -> Value | None:
    """A value as modelDescription.xml writes it. None if it is missing or is none."""
    if text is None:
        return None
    if type_ in TEXT_TYPES:
        return str(text)
    if type_ == "Boolean":
        return text.strip() in ("true", "1")
    try:
        return float(text) if type_ in REAL_TYPES else int(text)
    except ValueError:
        return None
