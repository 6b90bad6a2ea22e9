"""Which element of which signal each variable of a firmware holds, in each of its copies."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kpcosim.firmware.loading import FirmwareVariable


class VariableWire(NamedTuple):
    """The element is offset + scale × the variable."""

    signal: str
    element: int
    """From 0, among those that the controller sees."""

    name: str
    """The variable's."""

    scale: float
    offset: float


class FirmwareSetting(NamedTuple):
    name: str
    variable: FirmwareVariable
    value: float
    stated: float
    """Before it was rounded for a variable of whole numbers."""


class FirmwareCopy(NamedTuple):
    """All copies of one firmware have the same variables, in the same order."""

    place: str
    """What a message says to tell it from the others, as in ' of converter 2'."""

    inputs: tuple[VariableWire, ...]
    outputs: tuple[VariableWire, ...]
    settings: tuple[FirmwareSetting, ...] = ()

    def numbered_as(self, variables: Mapping[str, FirmwareVariable]) -> "FirmwareCopy":
        """For another build of the same sources, which has these variables."""
        settings = (each._replace(variable=variables[each.name]) for each in self.settings)
        return self._replace(settings=tuple(settings))


class MemoryCell(NamedTuple):
    """A variable of one copy, by their numbers, and its place in a task's memory."""

    copy: int
    variable: int
    place: int


class FirmwareMemory(NamedTuple):
    """A task's memory is the number of its sample, and then what it shows of the variables."""

    size: int
    cells: Sequence[MemoryCell]
    first_values: Sequence[tuple[int, int, float]]
    """The numbers of a copy and of a variable, and the value that it gets after `init`."""
