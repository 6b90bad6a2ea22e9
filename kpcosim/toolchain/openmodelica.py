"""The OpenModelica back end: finding omc, a bounded and cached build, and omc's messages."""

import contextlib
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from kpcosim.errors import BuildError, InputError
from kpcosim.numerics.cache import cached
from kpcosim.toolchain.source import PACKAGE_FILE, ModelicaSource, read

TIMEOUT_VARIABLE = "KPCOSIM_OMC_TIMEOUT"
_DEFAULT_TIMEOUT = 900.0

_CLIENT = Path(__file__).with_name("openmodelica_client.py")
_WARNINGS = "warnings.json"
_IDENTIFIER = r"""(?:[A-Za-z_][A-Za-z0-9_]*|'[^'"\\\x00-\x1f]+')"""
_CLASS_NAME = re.compile(rf"{_IDENTIFIER}(?:\.{_IDENTIFIER})*")
# What omc says when it, or the C tools that it calls, are at fault and not the model.
_TOOL_FAULT = re.compile(r"error: (Error building simulator|Internal error)")
_WAY_ROUND = "The embedded back end needs no omc: choose it with '--backend embedded'."


def find_omc() -> Path | None:
    """The omc of `OPENMODELICAHOME`, else of the PATH. OMPython needs it in a folder 'bin'."""
    home = os.environ.get("OPENMODELICAHOME")
    found = (home and shutil.which("omc", path=Path(home, "bin"))) or shutil.which("omc")
    candidates = (Path(found).absolute(), Path(found).resolve()) if found else ()
    return next((omc for omc in candidates if omc.parent.name == "bin"), None)


def export(source: ModelicaSource) -> Path:
    """The model's FMU in the build cache. omc's warnings are raised as warnings, each time."""
    if not _CLASS_NAME.fullmatch(source.model):
        raise InputError(
            f"{source.model!r} is no name of a Modelica class. Write it as 'Model' or "
            "'Package.Model'."
        )
    content = [*source.content(), *_resources(source), _CLIENT.read_bytes()]
    omc = _require_omc()
    name = _file_name(source.model)

    def build(entry: Path) -> None:
        with tempfile.TemporaryDirectory(prefix="kpcosim-", ignore_cleanup_errors=True) as scratch:
            messages = _build(omc, source, Path(scratch))
            _require_fmu(Path(scratch, f"{name}.fmu"), messages)
            shutil.move(Path(scratch, f"{name}.fmu"), entry)
        (entry / _WARNINGS).write_text(json.dumps(messages), encoding="utf-8")

    version = _answer([str(omc), "--version"])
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


def _file_name(model: str) -> str:
    """omc puts this name into C identifiers and shell commands."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", model.rpartition(".")[2]).strip("_")
    return name if name[:1].isalpha() else f"Model{name}"


def _resources(source: ModelicaSource) -> Iterator[str | bytes]:
    """External C code and tables go into the FMU too, so they belong in its cache key."""
    for root in source.roots():
        folder = (root if root.is_dir() else root.parent) / "Resources"
        for file in sorted(folder.rglob("*")):
            if file.is_file():
                yield from (file.relative_to(folder).as_posix(), read(file))


def _build(omc: Path, source: ModelicaSource, scratch: Path) -> list[str]:
    """Has omc write the FMU into `scratch`, and returns its warnings."""
    # Libraries come first, or omc would look among its own for what the model uses.
    files = [root / PACKAGE_FILE if root.is_dir() else root for root in reversed(source.roots())]
    job = {
        "home": str(omc.parents[1]),
        "folder": scratch.as_posix(),
        "files": [file.as_posix() for file in files],
        "model": source.model,
        "name": _file_name(source.model),
    }
    # OMPython's log and omc's port file go to the temporary folder, so make that ours.
    environment = os.environ | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(scratch))
    outcome = json.loads(_answer([sys.executable, "-P", str(_CLIENT)], job, environment))
    if outcome["failed"]:
        raise _failure(source.model, outcome["failed"], outcome["messages"])
    return list(outcome["messages"])


def _failure(model: str, stage: str, messages: Sequence[str]) -> InputError | BuildError:
    said = "\n".join(messages).strip()
    if stage in ("load", "build") and said and not _TOOL_FAULT.search(said):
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
            return min(seconds, 1e6)  # longer waits overflow on some platforms
    raise InputError(f"{TIMEOUT_VARIABLE} is {text!r}. Set it to a number of seconds above zero.")


def _answer(
    command: Sequence[str],
    job: object = None,
    environment: dict[str, str] | None = None,
) -> str:
    """The first line that a command prints. It is then ended, with all that it has started."""
    timeout = _timeout()
    with tempfile.TemporaryFile() as errors, ThreadPoolExecutor(1) as reader:
        try:
            process = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise BuildError(f"{command[0]} cannot be started: {error}. {_WAY_ROUND}") from error
        with process:
            assert process.stdin and process.stdout
            try:
                if job is not None:
                    with contextlib.suppress(BrokenPipeError):
                        process.stdin.write(json.dumps(job).encode() + b"\n")
                line = reader.submit(process.stdout.readline).result(timeout)
            except TimeoutError:
                raise BuildError(
                    f"omc did not finish in {timeout:g} s, and was stopped. If the model needs "
                    f"longer, set {TIMEOUT_VARIABLE} to more seconds. {_WAY_ROUND}"
                ) from None
            finally:
                _end_with_descendants(process.pid)
        if not line.strip():
            errors.seek(0)
            said = errors.read().decode(errors="replace")[-2000:]
            raise BuildError(f"'{' '.join(command)}' gave no answer. {_WAY_ROUND}\n{said}".rstrip())
    return line.decode(errors="replace").strip()


def _end_with_descendants(pid: int) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
    else:
        # macOS answers with PermissionError for a group that holds only zombies.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
