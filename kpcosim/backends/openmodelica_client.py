"""What a worker process does to talk to omc through OMPython.

OMPython waits for a reply without limit, also from an omc that has died, and has no way to close
a session. In a process of its own it can be ended at any moment, with all that it started.
"""

import logging
import os
import re
import subprocess
import threading
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

# Without these, each co-simulation step of the FMU is one explicit Euler step.
OPTIONS = ("--fmiFlags=s:cvode", "--fmuRuntimeDepends=modelica")

# How OMPython words omc's messages in its log: each warning alone, and after an error all of that
# call's messages once more, with their places.
_ERROR = re.compile(
    r"^\d+: \[\w+:(?P<level>\w+):\d+\] "
    r"\[(?P<file>.*?):\w+:(?P<line>\d+):(?P<column>\d+):\d+:\d+\] ",
    re.MULTILINE,
)
_WARNING = re.compile(r"\[OMC log for .*?\]: \[\w+:warning:\d+\] (.*)", re.DOTALL)

_sessions: list[Any] = []  # a session's destructor would end omc, which then looks like a crash


class _Messages(logging.Handler):
    """What omc has said in answer to one call."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.said: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if _ERROR.search(text):
            self.said = _errors(text)
        elif record.levelno == logging.WARNING:
            self.said.append(_repaired(found[1]) if (found := _WARNING.match(text)) else text)


class OmcAnswer(NamedTuple):
    failed: str
    """The stage that omc refused. It is empty after a build."""

    messages: list[str]


def version(omc: Path) -> tuple[str, str]:
    """The first line of `omc --version`, and its errors."""
    done = subprocess.run([omc, "--version"], capture_output=True, text=True, errors="replace")
    return done.stdout.partition("\n")[0].strip(), done.stderr[-2000:]


def build(omc: Path, files: Sequence[Path], model: str, fmu: Path) -> OmcAnswer:
    """`fmu` lies in this process's temporary folder, where OMPython writes omc's log."""
    # Here, as an error in a thread would go unseen.
    import_module("OMPython")
    answers: SimpleQueue[OmcAnswer] = SimpleQueue()
    for task in (
        lambda: answers.put(_converse(omc, files, model, fmu)),
        lambda: answers.put(_crash(fmu.parent)),
    ):
        threading.Thread(target=task, daemon=True).start()
    return answers.get()


def _converse(omc: Path, files: Sequence[Path], model: str, fmu: Path) -> OmcAnswer:
    from OMPython import OMCSessionLocal, OMSessionException

    def quoted(text: str) -> str:
        return f'"{OMCSessionLocal.escape_str(text)}"'

    export = (
        f'buildModelFMU({model}, version="2.0", fmuType="me_cs", '
        f"fileNamePrefix={quoted(fmu.stem)}, includeResources=true)"
    )
    # omc does not read MODELICAPATH itself. Its own libraries stay first.
    folders = os.environ.get("MODELICAPATH", "")
    search = f"setModelicaPath(getModelicaPath() + {quoted(os.pathsep + folders)})"
    requests = [
        ("start", f"cd({quoted(fmu.parent.as_posix())})"),
        *([("start", search)] if folders else []),
        *(("options", f"setCommandLineOptions({quoted(option)})") for option in OPTIONS),
        *(("load", f"loadFile({quoted(file.as_posix())})") for file in files),
        ("build", export),
    ]
    logging.getLogger("OMPython").addHandler(log := _Messages())
    stage = "start"
    messages = []
    try:
        session = OMCSessionLocal(omhome=str(omc.parents[1]))
        _sessions.append(session)
        for stage, expression in requests:
            # omc may log an error and then find a way round it, so its reply decides.
            reply = session.sendExpression(expression, parsed=False, raise_on_error=False)
            messages += log.said
            log.said = []
            if reply.strip() in ("false", '""', ""):
                return OmcAnswer(stage, messages)
    except OMSessionException as error:
        return OmcAnswer(stage, [*messages, str(error)])
    except Exception as error:  # in a thread it would go unseen, and the parent would wait
        return OmcAnswer("start", [repr(error)])
    return OmcAnswer("", messages)


def _errors(text: str) -> list[str]:
    """The messages in OMPython's list, each as 'file:line:column: level: text'."""
    heads = list(_ERROR.finditer(text))
    ends = [head.start() for head in heads[1:]] + [len(text)]
    return [
        (f"{head['file']}:{head['line']}:{head['column']}: " if head["file"] else "")
        + f"{head['level']}: {_repaired(text[head.end() : end].strip())}"
        for head, end in zip(heads, ends, strict=True)
    ]


def _repaired(message: str) -> str:
    """OMPython reads the UTF-8 bytes of a message as Latin-1."""
    try:
        return message.encode("latin-1").decode()
    except UnicodeError:
        return message


def _crash(folder: Path) -> OmcAnswer:
    """Waits for omc to end, which it never does unasked unless it has crashed."""
    import psutil

    while not (children := psutil.Process().children()):
        time.sleep(0.02)
    code = children[0].wait()
    logs = [log.read_text("utf-8", "replace") for log in folder.glob("openmodelica.*.log")]
    return OmcAnswer("crash", [f"exit code {code}", *(log[-2000:] for log in logs)])
