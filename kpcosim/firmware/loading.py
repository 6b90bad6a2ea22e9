"""One copy of a compiled firmware in this process, which must be a child, and its variables."""

import _ctypes
import ctypes
import math
import sys
from ctypes import byref, c_double, c_int, c_longlong, c_void_p
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kpcosim.errors import SimulationError
from kpcosim.host import releases

_MOST_BITS = 63  # of a signed whole number, without its sign
_BEYOND_SINGLE = 2**24 + 1  # the least whole number that a `float` cannot hold


class FirmwareVariable(NamedTuple):
    number: int
    lowest: float
    highest: float
    is_whole: bool
    initial: float
    """The value that its definition gives it."""

    @property
    def range(self) -> str:
        if self.is_whole:
            return f"{self.lowest:.0f} to {self.highest:.0f}"
        return f"{self.lowest:.3g} to {self.highest:.3g}"


class LoadedFirmware:
    """A library is loaded once for each file. So a file of its own gives a copy of all statics."""

    def __init__(self, code: bytes, file: Path) -> None:
        file.write_bytes(code)
        releases.expect_unloaded(file)
        try:
            self._library = ctypes.CDLL(str(file))
        except OSError as error:
            raise SimulationError(f"The firmware cannot be loaded: {error}") from None

    def address(self, function: str) -> int | None:
        return ctypes.cast(self._library[f"kp_firmware_{function}"], c_void_p).value

    def get(self, number: int) -> float:
        value = c_double()
        self._library.kp_firmware_get(number, byref(value))
        return value.value

    def set(self, number: int, value: float) -> None:
        """The value must be in the variable's range."""
        self._library.kp_firmware_set(number, byref(c_double(value)), c_longlong(0))

    def examine(self, number: int) -> FirmwareVariable | None:
        """Find a variable's type from what it keeps of some values. None if it keeps none.

        C tells the width of a bit field in no other way. This leaves another value in it.
        """
        initial = self.get(number)
        self.set(number, 0.5)
        half = self.get(number)
        if math.isnan(half):
            return None
        if half == 0.5:
            is_double = self._kept(number, _BEYOND_SINGLE) == _BEYOND_SINGLE
            largest = sys.float_info.max if is_double else float(np.finfo(np.float32).max)
            return FirmwareVariable(number, -largest, largest, False, initial)
        all_ones = self._kept(number, -1)
        if all_ones > 0:
            return FirmwareVariable(number, 0.0, _whole_below(all_ones + 1), True, initial)
        bits = 0
        while bits < _MOST_BITS and self._kept(number, 2**bits) == 2**bits:
            bits += 1
        return FirmwareVariable(number, -(2.0**bits), _whole_below(2.0**bits), True, initial)

    def whole_outputs(self, count: int) -> list[bool]:
        """Whether each of the variables that give u holds whole numbers."""
        answers = (c_int * count)()
        self._library.kp_firmware_kinds(answers)
        return [bool(answer) for answer in answers]

    def unload(self) -> None:
        if sys.platform == "win32":
            _ctypes.FreeLibrary(self._library._handle)
        else:
            _ctypes.dlclose(self._library._handle)

    def _kept(self, number: int, whole: int) -> float:
        self._library.kp_firmware_set(number, None, c_longlong(whole))
        return self.get(number)


def _whole_below(limit: float) -> float:
    """The largest whole number under a limit that is a double too. From 2^53 on, not all are."""
    return float(math.floor(math.nextafter(limit, 0)))
