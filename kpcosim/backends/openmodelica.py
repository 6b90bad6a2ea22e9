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
_WAY_ROUND = "The embedded back end needs no omc: choose it with '--backend embedded'."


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
    content = [*source.content(), *_resources(source), Path(client.__file__).read_bytes()]
    omc = _require_omc()
    name = identifier(source.model.rpartition(".")[2])  # omc puts it into C and shell commands
    # Libraries come first, or omc would look among its own for what the model uses.
    files = [top_file(root) for root in reversed(source.roots())]

    def build(entry: Path) -> None:
        fmu = worker.folder / f"{name}.fmu"
        failed, messages = _ask(worker, partial(client.build, omc, files, source.model, fmu))
        if failed:
            raise _failure(source.model, failed, messages)
        _require_fmu(fmu, messages)
        shutil.move(fmu, entry)
        (entry / _WARNINGS).write_text(json.dumps(messages), encoding="utf-8")

    with Worker(quiet=True) as worker:
        version, said = _ask(worker, partial(client.version, omc))
        if not version:
            raise BuildError(f"'{omc} --version' gave no answer. {_WAY_ROUND}\n{said}".rstrip())
        entry = cached("openmodelica", [version, *content], build)
    for message in json.loads((entry / _WARNINGS).read_bytes()):
        warnings.warn(f"OpenModelica, on {source.model}: {message}", stacklevel=2)
    return entry / f"{name}.fmu"


def _require_omc() -> Path:
    if omc := find_omc():
        return omc
    raise BuildError(
        "The OpenModelica back end needs omc, and there is none. Install OpenModelica from "
        "https://openmodelica.org, then put its 'bin' folder on the PATH or set OPENMODELICAHOME "
        f"to the folder above that. {_WAY_ROUND}"
    )


def _resources(source: ModelicaSource) -> Iterator[str | bytes]:
    """External C code and tables go into the FMU too, so they belong in its cache key."""
    for root in source.roots():
        folder = top_file(root).parent / "Resources"
        for file in sorted(folder.rglob("*")):
            if file.is_file():
                yield from (file.relative_to(folder).as_posix(), read(file))


def _failure(model: str, stage: str, messages: Sequence[str]) -> InputError | BuildError:
    said = "\n".join(messages).strip()
    is_tool = _BUILD_FAULT.search(said) or (
        _INTERNAL.search(said) and not _MODEL_FAULT.search(said)
    )
    if stage in ("load", "build") and "error: " in said and not is_tool:
        return InputError(f"OpenModelica cannot {stage} the model {model}:\n{said}")
    cause = {
        "start": "omc did not start as it should.",
        "crash": "omc has crashed.",
        "options": "omc refused an option. OpenModelica 1.20 or later is needed.",
    }.get(stage, "omc, or the C compiler or CMake that it calls, has failed.")
    return BuildError(f"The model {model} was not built: {cause} {_WAY_ROUND}\n{said}".rstrip())


def _require_fmu(fmu: Path, messages: Sequence[str]) -> None:
    if not (zipfile.is_zipfile(fmu) and zipfile.Path(fmu, "modelDescription.xml").exists()):
        cause = f"omc reported a build, but left no whole {fmu.name}. Is the disk full?"
        raise BuildError("\n".join([f"{cause} {_WAY_ROUND}", *messages]))


def _timeout() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE, "").strip()
    with contextlib.suppress(ValueError):
        seconds = float(text or _DEFAULT_TIMEOUT)
        if seconds > 0 and math.isfinite(seconds):
            return seconds
    raise InputError(f"{TIMEOUT_VARIABLE} is {text!r}. Set it to a number of seconds above zero.")


def _ask(worker: Worker, job: Callable[[], T]) -> T:
    timeout = _timeout()
    try:
        return worker.call(job, timeout)
    except ChildStalledError:
        raise BuildError(
            f"omc did not finish in {timeout:g} s, and was stopped. If the model needs longer, set "
            f"{TIMEOUT_VARIABLE} to more seconds. {_WAY_ROUND}"
        ) from None
    except (ChildDiedError, ImportError, OSError) as error:
        raise BuildError(f"omc cannot be started or spoken to: {error}. {_WAY_ROUND}") from error
