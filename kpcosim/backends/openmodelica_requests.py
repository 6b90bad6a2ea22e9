"""What is asked of omc, as statements of its scripting language, and what it has answered.

The statements are the same whether they go through OMPython or into a script. omc writes its reply
to each request to a file, and leaves out the requests that follow a failed one.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

Stage = Literal["set up", "load", "find", "check", "build"]

OPTIONS = (
    # Without these two, each co-simulation step of the FMU is one explicit Euler step.
    "--fmiFlags=s:cvode",
    "--fmuRuntimeDepends=modelica",
    "--loadMissingLibraries=false",
)

# The script's variables, named so that they hide no class of a model.
_SUCCEEDED = "kpcosimSucceeded"
_LOG = "kpcosimLog"
# The head of a message in `getErrorString()`, as in "[M.mo:5:3-5:20:writable] Error: ".
_MESSAGE_HEAD = re.compile(
    r"^(?:\[(?P<file>[^\n]*?):(?P<line>\d+):(?P<column>\d+)-\d+:\d+:\w+\] )?"
    r"(?P<level>Error|Warning|Notification): ",
    re.MULTILINE,
)


class Request(NamedTuple):
    stage: Stage
    condition: str
    """A call of omc's scripting interface, as an expression that is true if the call succeeds."""


class Answer(NamedTuple):
    refused: Stage | None
    """The stage at which omc stopped. None if it did all that was asked."""

    messages: list[str]
    """omc's errors and warnings, each as 'file:line:column: level: text'."""


def loading(files: Sequence[Path], folder: Path, jobs: int) -> list[Request]:
    """Load these files and no others, to work in `folder` with at most `jobs` processes.

    omc downloads its package index when it misses a library, but only while its own folder of
    libraries is on its search path. So that path is set to `folder`, which holds no library.
    """
    options = (*OPTIONS, f"--numProcs={jobs}")
    return [
        Request("set up", f'cd({_quoted(folder)}) <> ""'),
        Request("set up", f"setModelicaPath({_quoted(folder)})"),
        *map(_option, options),
        *(Request("load", f"loadFile({_quoted(file)}, uses=false)") for file in files),
    ]


def building(model: str, name: str, derivatives: bool) -> list[Request]:
    """Write the class `model` to `name`.fmu, for model exchange and co-simulation of FMI 2."""
    build = (
        f'buildModelFMU({model}, version="2.0", fmuType="me_cs", '
        f"fileNamePrefix={_quoted(name)}, includeResources=true)"
    )
    requests = [Request("find", f"existClass({model})"), Request("build", f'{build} <> ""')]
    if derivatives:
        return [_option("-d=-disableDirectionalDerivatives"), *requests]
    return requests


def statements(requests: Sequence[Request], folder: Path) -> list[str]:
    """The requests for omc to run. `read_answer` then finds its replies in `folder`."""
    lines = [f"{_SUCCEEDED} := true;"]
    for number, request in enumerate(requests):
        file = _quoted(_reply_file(folder, number))
        # These cannot be joined: omc drops its messages when it looks up `writeFile`.
        lines += [
            f"if {_SUCCEEDED} then {_SUCCEEDED} := {request.condition}; end if; "
            f"{_LOG} := getErrorString();",
            f'writeFile({file}, String({_SUCCEEDED}) + "\\n" + {_LOG});',
        ]
    return lines


def read_answer(requests: Sequence[Request], folder: Path) -> Answer:
    """omc may log an error and then find a way round it, so its reply decides, not its messages."""
    messages: list[str] = []
    for number, request in enumerate(requests):
        file = _reply_file(folder, number)
        if not file.exists():
            return Answer(request.stage, messages)
        reply, _, log = file.read_text("utf-8", "replace").partition("\n")
        messages += _messages(log)
        if reply != "true":
            return Answer(request.stage, messages)
    return Answer(None, messages)


def _option(option: str) -> Request:
    return Request("set up", f"setCommandLineOptions({_quoted(option)})")


def _reply_file(folder: Path, number: int) -> Path:
    return folder / f"reply-{number}.txt"


def _quoted(value: str | Path) -> str:
    text = value.as_posix() if isinstance(value, Path) else value
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'


def _messages(log: str) -> list[str]:
    """The errors and warnings in a text of `getErrorString()`, without the notifications."""
    heads = list(_MESSAGE_HEAD.finditer(log))
    ends = [head.start() for head in heads[1:]] + [len(log)]
    messages = []
    for head, end in zip(heads, ends, strict=False):
        if head["level"] == "Notification":
            continue
        place = f"{head['file']}:{head['line']}:{head['column']}: " if head["file"] else ""
        text = log[head.end() : end].strip()
        messages.append(f"{place}{head['level'].lower()}: {text}")
    return messages
