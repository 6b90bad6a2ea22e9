"""Which element of which signal each variable of a firmware holds, in each of its copies."""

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
