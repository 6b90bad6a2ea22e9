"""Named signals, their roles, and how they are packed side by side into one vector."""

from collections.abc import Collection, Iterable, Iterator, KeysView, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


class Role(Enum):
    """What a signal is for. Figures of merit, bounds and plots ask for this, and not for a name."""

    VOLTAGE = "voltage"
    """Of the nodes and buses."""

    CURRENT = "current"
    """In the converters' inductors."""

    INPUT = "input"
    REFERENCE = "reference"
    LOAD = "load"
    OTHER = "other"


_ROUND_OFF = 1e-12  # by which a value may pass a limit that it was clipped to

_ROLES = {
    "V": Role.VOLTAGE,
    "I": Role.CURRENT,
    "u": Role.INPUT,
    "voltage_reference": Role.REFERENCE,
    "input_reference": Role.REFERENCE,
    "load_conductance": Role.LOAD,
    "load_current": Role.LOAD,
    "load_power": Role.LOAD,
}


def role_of(signal: str) -> Role:
    return _ROLES.get(signal, Role.OTHER)


def signal_of(column: str) -> str:
    """`V` of `V[2]`."""
    return column.partition("[")[0]


def signals_with(role: Role, signals: Iterable[str]) -> list[str]:
    """Those of `signals` that have the role, in their order."""
    return [name for name in signals if role_of(name) is role]


def signal_with(role: Role, signals: Iterable[str]) -> str | None:
    """The first of `signals` that has the role."""
    return next(iter(signals_with(role, signals)), None)


def main_outputs(signals: Collection[str]) -> list[str]:
    """Those that a report is about: the voltages, the currents, and the `y` of another plant."""
    names = [*signals_with(Role.VOLTAGE, signals), *signals_with(Role.CURRENT, signals)]
    return [*names, "y"] if "y" in signals else names


@dataclass(frozen=True)
class Limits:
    lower: Vector
    upper: Vector

    def first_outside(self, values: Vector) -> int | None:
        beyond = (values < self.lower - _ROUND_OFF) | (values > self.upper + _ROUND_OFF)
        return int(beyond.argmax()) if beyond.any() else None

    def of(self, i: int) -> str:
        return f"[{self.lower[i]:g}, {self.upper[i]:g}]"

    def excess(self, u: Vector) -> str:
        """How an input passes them, or nothing."""
        i = self.first_outside(u)
        return "" if i is None else f"u[{i + 1}] = {u[i]:.6g}, which is outside {self.of(i)}"


def stretches(flags: Flags) -> Indices:
    """A row for each run of True: its first place, and the place after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def read_only(values: Vector) -> Vector:
    """For an array that is cached, and so shared."""
    values.flags.writeable = False
    return values


def limited(value: Any, limits: Limits | None) -> Any:
    return value if limits is None else np.clip(value, limits.lower, limits.upper)


class Layout(Mapping[str, slice]):
    """Where each signal lies in a vector: `Layout({"I": 4, "V": 4})["V"]` is `slice(4, 8)`."""

    def __init__(self, sizes: Mapping[str, int], scalars: Iterable[str] = ()) -> None:
        """`scalars` names the signals whose one column carries no subscript."""
        self.sizes = dict(sizes)
        self.scalars = frozenset(scalars)
        self.size = 0
        self._slices: dict[str, slice] = {}
        for name, size in self.sizes.items():
            self._slices[name] = slice(self.size, self.size + size)
            self.size += size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._slices)

    def __contains__(self, name: object) -> bool:
        return name in self._slices

    def keys(self) -> KeysView[str]:
        return self._slices.keys()

    def __len__(self) -> int:
        return len(self._slices)

    def __repr__(self) -> str:
        return f"Layout({self.sizes})"

    def __add__(self, other: "Layout") -> "Layout":
        if shared := self.keys() & other.keys():
            raise ValueError(f"both layouts hold {sorted(shared)}")
        return Layout(self.sizes | other.sizes, self.scalars | other.scalars)

    def size_with(self, role: Role) -> int:
        """The number of elements of the signal with this role, or 0 if there is none."""
        name = signal_with(role, self)
        return 0 if name is None else self.sizes[name]

    def only(self, names: Iterable[str]) -> "Layout":
        """The layout of some signals, in the order given."""
        sizes = {name: self.sizes[name] for name in names}
        return Layout(sizes, self.scalars & sizes.keys())

    def without(self, *names: str) -> "Layout":
        return self.only(name for name in self if name not in names)

    def indices(self, names: Iterable[str]) -> Indices:
        """The positions of some signals' elements, in the order given."""
        positions = range(self.size)
        return np.array([i for name in names for i in positions[self._slices[name]]], dtype=np.intp)

    def columns(self, *names: str) -> list[str]:
        """Column names such as `V[1]`, of the named signals or of all."""
        return [
            name if name in self.scalars else f"{name}[{i + 1}]"
            for name in names or self
            for i in range(self.sizes[name])
        ]

    def split(self, vector: Any) -> dict[str, Any]:
        """Views by name into a vector, or into a CasADi column."""
        if hasattr(vector, "ndim"):
            return {name: vector[where] for name, where in self._slices.items()}
        # The column index keeps an empty signal a column.
        return {name: vector[where, 0] for name, where in self._slices.items()}

    def join(self, values: Mapping[str, ArrayLike]) -> Vector:
        """One vector from values by name. A single value fills its whole signal."""
        vector = np.empty(self.size)
        for name, where in self._slices.items():
            vector[where] = np.asarray(values[name]).ravel()
        return vector


TIME = Layout({"time": 1}, ["time"])
"""A law that reads the time has it among its references."""
