"""The C files of this package."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.host.compiler import load_library, read_sources


@cache
def library() -> ctypes.CDLL:
    """All of this package's C, compiled."""
    return load_library(read_sources(*Path(__file__).parent.glob("*.c")))


class Shared:
    """Keeps alive the arrays that C points to."""

    def __init__(self) -> None:
        self._arrays: list[Any] = []

    def integers(self, values: ArrayLike) -> int:
        return self._address(np.array(values, dtype=np.intc))

    def reals(self, values: ArrayLike) -> int:
        """An array of reals is not copied, so that Python sees what C writes there."""
        return self._address(np.ascontiguousarray(values, dtype=float))

    def zeros(self, count: int) -> int:
        return self.reals(np.zeros(count))

    def structs(self, kind: Any, values: list[Any]) -> int:
        table = (kind * len(values))(*values)
        self._arrays.append(table)
        return ctypes.addressof(table)

    def _address(self, array: Any) -> int:
        self._arrays.append(array)
        return int(array.ctypes.data)
