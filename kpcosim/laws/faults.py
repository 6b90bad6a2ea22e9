"""Where in a user's own code something has gone wrong."""

import dis
import functools
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from kpcosim.errors import InputError

_LIBRARIES = (str(Path(__file__).parents[1]), str(Path(np.__file__).parent), functools.__file__)


def place(error: BaseException) -> str | None:
    """The last line that ran in the first file that is not ours."""
    frames = traceback.extract_tb(error.__traceback__)
    users_files = [frame.filename for frame in frames if not _is_library(frame.filename)]
    if not users_files:
        return None
    file = users_files[0]
    lines = [frame.lineno for frame in frames if frame.filename == file]
    return f"{file}:{lines[-1]}"


def _is_library(file: str) -> bool:
    return any(Path(file).is_relative_to(library) for library in _LIBRARIES)


def described(error: BaseException) -> str:
    where = place(error)
    text = f"{type(error).__name__}: {error}".rstrip(".: ") + "."
    return f"{where}: {text}" if where else text


def answering(controller: Any, method: str) -> str:
    """The line at which a method returns, or the one that it begins with if there are several."""
    code = getattr(getattr(controller, method, None), "__code__", None)
    if code is None:
        return type(controller).__name__
    returns = [each for each in dis.get_instructions(code) if each.opname.startswith("RETURN")]
    lines = {each.positions.lineno for each in returns if each.positions}
    line = lines.pop() if len(lines) == 1 else code.co_firstlineno
    return f"{code.co_filename}:{line}"


def failure(law: Any, method: str, error: Exception) -> InputError:
    """Of an optional method, which has raised this error or given a value that cannot be used."""
    cause = described(error) if place(error) else f"{answering(law, method)}: {error}."
    return InputError(f"{type(law).__name__}.{method} fails: {cause}")
