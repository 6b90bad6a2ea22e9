"""The child process that talks to omc through OMPython.

OMPython waits for a reply without limit, also from an omc that has died, and has no way to close
a session. In a process of its own it can be ended at any moment, with all that it started.

The first line of standard input is the job, and the end of that input means that the parent is
gone. The one line of standard output is the outcome. Both are JSON.
"""

import contextlib
import json
import logging
import os
import re
import shutil
import sys
import threading
import time
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import psutil
from OMPython import OMCSessionLocal, OMSessionException

# Without these, each co-simulation step of the FMU is one explicit Euler step.
OPTIONS = ("--fmiFlags=s:cvode", "--fmuRuntimeDepends=modelica")

# How OMPython words omc's messages: errors in its exception, and warnings in its log.
_ERROR = re.compile(
    r"^\d+: \[\w+:(?P<level>\w+):\d+\] "
    r"\[(?P<file>.*?):\w+:(?P<line>\d+):(?P<column>\d+):\d+:\d+\] ",
    re.MULTILINE,
)
_WARNING = re.compile(r"\[OMC log for .*?\]: \[\w+:warning:\d+\] (.*)", re.DOTALL)


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:
            text = record.getMessage()
            self.messages.append(_repaired(found[1]) if (found := _WARNING.match(text)) else text)


def _build(job: dict[str, Any], sessions: list[Any]) -> dict[str, Any]:
    """`failed` names the stage that omc refused, and is empty after a build."""
    warnings = _Warnings()
    logging.getLogger("OMPython").addHandler(warnings)
    stage, earlier = "start", 0
    try:
        session = OMCSessionLocal(omhome=job["home"])
        sessions.append(session)  # its destructor would end omc, which then looks like a crash
        for stage, expression in _requests(job):
            earlier = len(warnings.messages)  # an exception repeats the warnings of its own call
            if session.sendExpression(expression, parsed=False).strip() in ("false", '""', ""):
                return {"failed": stage, "messages": warnings.messages}
    except OMSessionException as error:
        return {"failed": stage, "messages": warnings.messages[:earlier] + _errors(str(error))}
    except Exception as error:  # in a thread it would go unseen, and the parent would wait
        return {"failed": "start", "messages": [repr(error)]}
    return {"failed": "", "messages": warnings.messages}


def _requests(job: dict[str, Any]) -> list[tuple[str, str]]:
    def quoted(text: str) -> str:
        return f'"{OMCSessionLocal.escape_str(text)}"'

    export = (
        f'buildModelFMU({job["model"]}, version="2.0", fmuType="me_cs", '
        f"fileNamePrefix={quoted(job['name'])}, includeResources=true)"
    )
    return [
        ("start", f"cd({quoted(job['folder'])})"),
        *(("options", f"setCommandLineOptions({quoted(option)})") for option in OPTIONS),
        *(("load", f"loadFile({quoted(file)})") for file in job["files"]),
        ("build", export),
    ]


def _errors(text: str) -> list[str]:
    """The messages in OMPython's exception, each as 'file:line:column: level: text'."""
    heads = list(_ERROR.finditer(text))
    ends = [head.start() for head in heads[1:]] + [len(text)]
    return [
        (f"{head['file']}:{head['line']}:{head['column']}: " if head["file"] else "")
        + f"{head['level']}: {_repaired(text[head.end() : end].strip())}"
        for head, end in zip(heads, ends, strict=False)
    ] or [text]


def _repaired(message: str) -> str:
    """OMPython reads the UTF-8 bytes of a message as Latin-1."""
    try:
        return message.encode("latin-1").decode()
    except UnicodeError:
        return message


def _crash(folder: Path) -> dict[str, Any]:
    """Waits for omc to end, which it never does unasked unless it has crashed."""
    while not (children := psutil.Process().children()):
        time.sleep(0.02)
    code = children[0].wait()
    logs = [log.read_text("utf-8", "replace") for log in folder.glob("openmodelica.*.log")]
    return {"failed": "crash", "messages": [f"exit code {code}", *(s[-2000:] for s in logs)]}


def main() -> None:
    job = json.loads(sys.stdin.readline())
    folder = Path(job["folder"])
    sessions: list[Any] = []
    outcomes: SimpleQueue[dict[str, Any]] = SimpleQueue()
    for task in (
        lambda: outcomes.put(_build(job, sessions)),
        lambda: outcomes.put(_crash(folder)),
        lambda: print(json.dumps(outcomes.get()), flush=True),
    ):
        threading.Thread(target=task, daemon=True).start()

    # The parent ends this process once it has the outcome. Past here it was itself killed.
    sys.stdin.read()
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    main()
