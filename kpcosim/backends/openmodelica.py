"""The OpenModelica back end: finding omc, and a build that is bounded in time and cached."""

import contextlib
import json
import math
import os
import re
import shutil
import warnings
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from kpcosim.backends import openmodelica_client as client
from kpcosim.backends import openmodelica_requests as requests
from kpcosim.backends.openmodelica_failures import EMBEDDED_HINT, failure, tool_failure
from kpcosim.backends.openmodelica_requests import Answer, Request
from kpcosim.backends.source import ModelicaSource, top_file
from kpcosim.errors import BuildError, InputError
from kpcosim.host.cache import cached
from kpcosim.host.processes import ChildDiedError, ChildStalledError, Worker
from kpcosim.runtime.names import identifier

T = TypeVar("T")

TIMEOUT_VARIABLE = "KPCOSIM_OMC_TIMEOUT"
_DEFAULT_TIMEOUT = 900.0  # s. A small model takes 20, so this leaves room for a large one

_WARNINGS = "warnings.json"
_IDENTIFIER = r"""(?:[A-Za-z_][A-Za-z0-9_]*|'[^'"\\\x00-\x1f]+')"""
_CLASS_NAME = re.compile(rf"{_IDENTIFIER}(?:\.{_IDENTIFIER})*")


def find_omc() -> Path | None:
    """The omc of `OPENMODELICAHOME`, else of the PATH. OMPython needs it in a folder 'bin'."""
    found = None
    if home := os.environ.get("OPENMODELICAHOME"):
        found = shutil.which("omc", path=Path(home, "bin"))
    found = found or shutil.which("omc")
    if not found:
        return None
    # The target of a link comes first, since omc's C compiler and CMake may lie beside it.
    for omc in (Path(found).resolve(), Path(found).absolute()):
        if omc.parent.name == "bin" and omc.stem.lower() == "omc":
            return omc
    return None


def export(source: ModelicaSource, derivatives: bool = False) -> Path:
    """The model's FMU in the build cache. What omc said on the way is raised as warnings.

    With `derivatives` the FMU gives directional derivatives. omc must then be able to
    differentiate the whole model.
    """
    if not _CLASS_NAME.fullmatch(source.model):
        raise InputError(
            f"{source.model!r} is no name of a Modelica class. Write it as 'Model' or "
            "'Package.Model'."
        )
    name = identifier(source.model.rpartition(".")[2])  # omc puts it into C and shell commands
    building = requests.building(source.model, name, derivatives)
    content = [*source.content(), *source.resources(), repr([requests.OPTIONS, building])]
    omc = _require_omc()

    def build(entry: Path) -> None:
        answer = _send(worker, source, building)
        if answer.refused:
            raise failure(source, answer)
        fmu = worker.folder / f"{name}.fmu"
        _require_fmu(fmu, answer.messages)
        messages = [*answer.messages, *_clock_warnings(fmu)]
        shutil.move(fmu, entry)
        (entry / _WARNINGS).write_text(json.dumps(messages), encoding="utf-8")

    with Worker(quiet=True) as worker:
        version = _call(worker, partial(client.version, omc))
        entry = cached("openmodelica", [version, *content], build)
    for message in json.loads((entry / _WARNINGS).read_bytes()):
        warnings.warn(f"OpenModelica, on {source.model}: {message}", stacklevel=2)
    return entry / f"{name}.fmu"


def ask(source: ModelicaSource, questions: Sequence[Request]) -> Answer:
    """Load the source with its libraries, and send further requests. Nothing is cached."""
    with Worker(quiet=True) as worker:
        return _send(worker, source, questions)


def _clock_warnings(fmu: Path) -> list[str]:
    """FMI 2 does not describe clocks, so their number is read from the FMU's C code.

    omc's runtime announces a tick only once, and not at all where a `sample` event comes first
    (OpenModelica 1.26.3). Our model exchange makes up for the former.
    """
    file = zipfile.Path(fmu, f"sources/{fmu.stem}.c")
    code = file.read_bytes() if file.exists() else b""
    if not re.search(rb"->nBaseClocks = [1-9]", code):
        return []
    if re.search(rb"->nSamples = [1-9]", code):
        return [
            "The model has both clocks and sample(start, interval). In its FMU a tick may then be "
            "put off to the next event. Write all of them as clocks, or all as sample."
        ]
    return [
        "The FMU's clocks tick on time by model exchange in kpcosim. By co-simulation, or in "
        "another tool, they may tick late or stand still."
    ]


def _send(worker: Worker, source: ModelicaSource, questions: Sequence[Request]) -> Answer:
    roots = [*source.roots(), *source.installed()]
    files = [top_file(root) for root in reversed(roots)]  # a library before what uses it
    conversation = [*requests.loading(files, worker.folder, _cores()), *questions]
    statements = requests.statements(conversation, worker.folder)
    _call(worker, partial(client.run, _require_omc(), statements, worker.folder))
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
        "https://openmodelica.org, or conda-forge's package 'omcompiler'. Then put its 'bin' "
        f"folder on the PATH, or set OPENMODELICAHOME to the folder above that. {EMBEDDED_HINT}"
    )


def _require_fmu(fmu: Path, messages: Sequence[str]) -> None:
    if zipfile.is_zipfile(fmu) and zipfile.Path(fmu, "modelDescription.xml").exists():
        return
    cause = f"omc reported a build, but left no whole {fmu.name}. Is the disk full?"
    raise tool_failure(cause, "\n".join(messages))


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
        raise tool_failure(
            f"omc did not finish in {timeout:g} s, and was stopped. If the model needs longer, set "
            f"{TIMEOUT_VARIABLE} to more seconds."
        ) from None
    except client.OmcEndedError as error:
        raise tool_failure(*error.args) from None
    except (ChildDiedError, ImportError, OSError) as error:
        raise tool_failure(f"omc cannot be started or spoken to: {error}.") from error
