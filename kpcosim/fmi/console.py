"""What an FMU prints by itself, past the logger that it is given."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator

from kpcosim.fmi.description import Description, Interface

_STDOUT = 1
_SOLVER_NOTE = (b"LOG_SOLVER", b"info")  # the first two columns of such a line

_redirecting = threading.Lock()


@contextlib.contextmanager
def without_solver_notes(description: Description, interface: Interface) -> Iterator[None]:
    """Each co-simulation instance of OpenModelica's FMUs prints twelve lines of CVODE's settings.

    No flag turns that off. So what is printed in here is held back, and the rest is passed on.
    """
    if interface != "cs" or "OpenModelica" not in (description.tool or ""):
        yield
        return
    with _redirecting, tempfile.TemporaryFile() as held:
        console = os.dup(_STDOUT)
        os.dup2(held.fileno(), _STDOUT)
        try:
            yield  # OpenModelica's runtime flushes after each line
        finally:
            os.dup2(console, _STDOUT)
            os.close(console)
            held.seek(0)
            for line in held:
                if not _is_solver_note(line):
                    os.write(_STDOUT, line)


def _is_solver_note(line: bytes) -> bool:
    columns = [column.strip() for column in line.split(b"|")]
    return tuple(columns[:2]) == _SOLVER_NOTE
