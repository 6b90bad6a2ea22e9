"""The C files of this package."""

from pathlib import Path

from kpcosim.native.compiler import read_sources

_FOLDER = Path(__file__).parent
_SOLVER = (
    "solver.h",
    "solver_state.h",
    "sparse.h",
    "solver.c",
    "dormand_prince.c",
    "radau.c",
    "sparse.c",
)


def solver_sources() -> dict[str, str]:
    """The text of each file behind `solver.h`, by name. They need nothing else but libm."""
    return read_sources(*(_FOLDER / name for name in _SOLVER))
