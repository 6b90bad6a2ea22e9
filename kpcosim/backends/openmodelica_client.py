"""What a worker process does to have omc run statements: through OMPython, or as a script.

OMPython waits for a reply without limit, also from an omc that has died, and has no way to close
a session. In a process of its own it can be ended at any moment, with all that it started.
"""

import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from kpcosim.host.cache import cache_folder

_LOG_TAIL = 2000  # characters of omc's output that go into an error message
_POLL_SECONDS = 0.02

_sessions: list[Any] = []  # a session's destructor would end omc, which then looks like a crash


class OmcEndedError(Exception):
    """omc did not start, or ended early. The arguments are the cause and the end of omc's log."""


def version(omc: Path) -> str:
    """The first line of `omc --version`."""
    done = subprocess.run([omc, "--version"], capture_output=True, text=True, errors="replace")
    first_line = done.stdout.partition("\n")[0].strip()
    if done.returncode or not first_line:
        raise OmcEndedError(f"'{omc} --version' gave no answer.", done.stderr[-_LOG_TAIL:])
    return first_line


def is_root() -> bool:
    """omc refuses to be a server for root, because its socket has no authentication."""
    return sys.platform != "win32" and 0 in (os.getuid(), os.geteuid())


def run(omc: Path, statements: Sequence[str], folder: Path) -> None:
    """`folder` is this process's temporary folder, where OMPython writes omc's log."""
    _set_environment(omc, folder)
    if is_root():
        _run_script(omc, statements, folder)
    else:
        _run_session(omc, statements, folder)


def _set_environment(omc: Path, folder: Path) -> None:
    os.environ["OPENMODELICAHOME"] = str(omc.parents[1])
    # A conda installation keeps its own C compiler and CMake beside omc.
    os.environ["PATH"] = os.pathsep.join([str(omc.parent), os.environ.get("PATH", os.defpath)])
    # Most of a build compiles omc's runtime, which is the same for each model.
    if shutil.which("ccache"):
        os.environ.setdefault("CMAKE_C_COMPILER_LAUNCHER", "ccache")
        os.environ.setdefault("CCACHE_DIR", str(cache_folder() / "ccache"))
        os.environ["CCACHE_BASEDIR"] = str(folder)


def _run_script(omc: Path, statements: Sequence[str], folder: Path) -> None:
    """This opens no socket."""
    script = folder / "requests.mos"
    script.write_text("\n".join(statements), encoding="utf-8")
    done = subprocess.run(
        [omc, "--locale=C", script.name],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise _crash(done.returncode, done.stdout)


def _run_session(omc: Path, statements: Sequence[str], folder: Path) -> None:
    """One thread talks to omc and one watches it. The first to finish gives the outcome."""
    from OMPython import OMCSessionLocal

    outcomes: SimpleQueue[OmcEndedError | None] = SimpleQueue()

    def talk() -> None:
        try:
            session = OMCSessionLocal(omhome=str(omc.parents[1]))
            _sessions.append(session)
            for statement in statements:
                session.sendExpression(statement, parsed=False)
        except Exception as error:  # in a thread it would go unseen, and the caller would wait
            outcomes.put(OmcEndedError("OMPython could not talk to omc.", str(error)))
        else:
            outcomes.put(None)

    def watch() -> None:
        outcomes.put(_wait_for_crash(folder))

    for task in (talk, watch):
        threading.Thread(target=task, daemon=True).start()
    if error := outcomes.get():
        raise error


def _wait_for_crash(folder: Path) -> OmcEndedError:
    """As a server, omc never ends unasked unless it has crashed."""
    import psutil

    while not (children := psutil.Process().children()):
        time.sleep(_POLL_SECONDS)
    code = children[0].wait()
    logs = [log.read_text("utf-8", "replace") for log in folder.glob("openmodelica.*.log")]
    return _crash(code, "\n".join(logs))


def _crash(code: int, log: str) -> OmcEndedError:
    return OmcEndedError(f"omc has crashed, with exit code {code}.", log[-_LOG_TAIL:])
