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
    theirs = [f for f in frames if not any(map(Path(f.filename).is_relative_to, _LIBRARIES))]
    lines = [frame.lineno for frame in theirs if frame.filename == theirs[0].filename]
    return f"{theirs[0].filename}:{lines[-1]}" if lines else None


def described(error: BaseException) -> str:
    where = place(error)
    text = f"{type(error).__name__}: {error}".rstrip(".: ") + "."
    return f"{where}: {text}" if where else text


def answering(controller: Any, method: str) -> str:
    """The line at which a method returns, or the one that it begins with if there are several."""
    code = getattr(getattr(controller, method, None), "__code__", None)
    if code is None:
        return type(controller).__name__
    steps = (step for step in dis.get_instructions(code) if step.opname.startswith("RETURN"))
    lines = {step.positions.lineno for step in steps if step.positions}
    return f"{code.co_filename}:{lines.pop() if len(lines) == 1 else code.co_firstlineno}"


def failure(law: Any, method: str, error: Exception) -> InputError:
    """Of an optional method, which has raised this error or given what our code has choked on."""
    cause = described(error) if place(error) else f"{answering(law, method)}: {error}."
    return InputError(f"{type(law).__name__}.{method} fails: {cause}")
