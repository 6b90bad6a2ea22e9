"""The OpenModelica back end: finding omc, a bounded and cached build, and omc's messages."""

import contextlib
import json
import math
import os
import re
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from kpcosim.backends import openmodelica_client as client
from kpcosim.backends import openmodelica_requests as requests
from kpcosim.backends.openmodelica_requests import Answer, Request
from kpcosim.backends.source import ModelicaSource, read, top_file
from kpcosim.errors import BuildError, InputError
from kpcosim.host.cache import cached
from kpcosim.host.processes import ChildDiedError, ChildStalledError, Worker
from kpcosim.runtime.names import identifier

T = TypeVar("T")

TIMEOUT_VARIABLE = "KPCOSIM_OMC_TIMEOUT"
_DEFAULT_TIMEOUT = 900.0

_WARNINGS = "warnings.json"
_IDENTIFIER = r"""(?:[A-Za-z_][A-Za-z0-9_]*|'[^'"\\\x00-\x1f]+')"""
_CLASS_NAME = re.compile(rf"{_IDENTIFIER}(?:\.{_IDENTIFIER})*")
# omc's own words. It calls a model that it cannot sort an internal error too, and adds one to
# errors that name a line of the model.
_BUILD_FAULT = re.compile(r"error: Error building simulator")
_INTERNAL = re.compile(r"error: (Internal|Template) error")
_MODEL_FAULT = re.compile(
    r"error: .*(structurally singular|(under|over)-?determined|index Reduction Method)"
    r"|:\d+:\d+: error: (?!Internal error|Template error)",
    re.IGNORECASE,
)
EMBEDDED_HINT = "The embedded back end needs no omc: choose it with '--backend embedded'."


def find_omc() -> Path | None:
    """The omc of `OPENMODELICAHOME`, else of the PATH. OMPython needs it in a folder 'bin'."""
    home = os.environ.get("OPENMODELICAHOME")
    found = (home and shutil.which("omc", path=Path(home, "bin"))) or shutil.which("omc")
    candidates = (Path(found).absolute(), Path(found).resolve()) if found else ()
    return next((omc for omc in candidates if omc.parent.name == "bin"), None)


def export(source: ModelicaSource) -> Path:
    """The model's FMU in the build cache. What omc said on the way is raised as warnings."""
    if not _CLASS_NAME.fullmatch(source.model):
        raise InputError(
            f"{source.model!r} is no name of a Modelica class. Write it as 'Model' or "
            "'Package.Model'."
        )
    name = identifier(source.model.rpartition(".")[2])  # omc puts it into C and shell commands
    building = requests.building(source.model, name)
    content = [*source.content(), *_resources(source), *requests.OPTIONS, repr(building)]
    omc = _require_omc()

    def build(entry: Path) -> None:
        answer = _send(worker, omc, source, building)
        if answer.refused:
            raise _failure(source.model, answer)
        fmu = worker.folder / f"{name}.fmu"
        _require_fmu(fmu, answer.messages)
        shutil.move(fmu, entry)
        (entry / _WARNINGS).write_text(json.dumps(answer.messages), encoding="utf-8")

    with Worker(quiet=True) as worker:
        version = _call(worker, partial(client.version, omc))
        entry = cached("openmodelica", [version, *content], build)
    for message in json.loads((entry / _WARNINGS).read_bytes()):
        warnings.warn(f"OpenModelica, on {source.model}: {message}", stacklevel=2)
    return entry / f"{name}.fmu"


def ask(source: ModelicaSource, questions: Sequence[Request]) -> Answer:
    """Load the source with its libraries, and send further requests. Nothing is cached."""
    with Worker(quiet=True) as worker:
        return _send(worker, _require_omc(), source, questions)


def _send(
    worker: Worker, omc: Path, source: ModelicaSource, questions: Sequence[Request]
) -> Answer:
    roots = [*source.roots(), *source.installed()]
    files = [top_file(root) for root in reversed(roots)]  # a library before what uses it
    conversation = [*requests.loading(files, worker.folder, _cores()), *questions]
    statements = requests.statements(conversation, worker.folder)
    _call(worker, partial(client.run, omc, statements, worker.folder))
    return requests.read_answer(conversation, worker.folder)


def _cores() -> int:
    """Those that this process may use. omc by itself counts those of the whole machine."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _require_omc() -> Path:
    if omc := find_omc():
        return omc
    raise BuildError(
        "The OpenModelica back end needs omc, and there is none. Install OpenModelica from "
        "https://openmodelica.org, then put its 'bin' folder on the PATH or set OPENMODELICAHOME "
        f"to the folder above that. {EMBEDDED_HINT}"
    )


def _resources(source: ModelicaSource) -> Iterator[str | bytes]:
    """External C code and tables go into the FMU too, so they belong in its cache key."""
    for root in source.roots():
        folder = top_file(root).parent / "Resources"
        for file in sorted(folder.rglob("*")):
            if file.is_file():
                yield from (file.relative_to(folder).as_posix(), read(file))


def _failure(model: str, answer: Answer) -> InputError | BuildError:
    """An InputError where the model is at fault, and a BuildError where a tool is."""
    log = "\n".join(answer.messages)
    if answer.refused == "find":
        return InputError(f"There is no class {model} in the Modelica source or its libraries.")
    if answer.refused == "set up":
        cause = "omc refused a setting. kpcosim is tested with OpenModelica 1.26."
    elif _blames_the_model(log):
        return InputError(f"OpenModelica cannot {answer.refused} the model {model}:\n{log}")
    else:
        cause = "omc, or the C compiler or CMake that it calls, has failed."
    return BuildError(f"The model {model} was not built: {cause} {EMBEDDED_HINT}\n{log}".rstrip())


def _blames_the_model(log: str) -> bool:
    if _BUILD_FAULT.search(log):
        return False
    if _INTERNAL.search(log):
        return bool(_MODEL_FAULT.search(log))
    return "error: " in log


def _require_fmu(fmu: Path, messages: Sequence[str]) -> None:
    if not (zipfile.is_zipfile(fmu) and zipfile.Path(fmu, "modelDescription.xml").exists()):
        cause = f"omc reported a build, but left no whole {fmu.name}. Is the disk full?"
        raise BuildError("\n".join([f"{cause} {EMBEDDED_HINT}", *messages]))


def _timeout() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE, "").strip()
    with contextlib.suppress(ValueError):
        seconds = float(text or _DEFAULT_TIMEOUT)
        if seconds > 0 and math.isfinite(seconds):
            return seconds
    raise InputError(f"{TIMEOUT_VARIABLE} is {text!r}. Set it to a number of seconds above zero.")


def _call(worker: Worker, job: Callable[[], T]) -> T:
    timeout = _timeout()
    try:
        return worker.call(job, timeout)
    except ChildStalledError:
        raise BuildError(
            f"omc did not finish in {timeout:g} s, and was stopped. If the model needs longer, set "
            f"{TIMEOUT_VARIABLE} to more seconds. {EMBEDDED_HINT}"
        ) from None
    except client.OmcEndedError as error:
        raise BuildError(f"{str(error).rstrip()}\n{EMBEDDED_HINT}") from None
    except (ChildDiedError, ImportError, OSError) as error:
        raise BuildError(f"omc cannot be started or spoken to: {error}. {EMBEDDED_HINT}") from error
