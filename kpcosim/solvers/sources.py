"""The C files of this package."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.host.compiler import load_library, read_sources

_FOLDER = Path(__file__).parent
_SOLVER = "ode.h solver.h solver_state.h sparse.h solver.c dormand_prince.c radau.c sparse.c"


def solver_sources() -> dict[str, str]:
    """The text of each file behind `solver.h`, by name. They need nothing else but libm."""
    return read_sources(*(_FOLDER / name for name in _SOLVER.split()))


@cache
def library() -> ctypes.CDLL:
    """All of this package's C, compiled."""
    return load_library(read_sources(*_FOLDER.glob("*.[ch]")))


def allocate(size_function: Any, *arguments: Any) -> NDArray[np.uint8]:
    """Zeroed memory of the size that a C function asks for. Python owns it, so C frees nothing."""
    size_function.restype = ctypes.c_size_t
    return np.zeros(size_function(*arguments), dtype=np.uint8)
