"""Finding a C compiler and calling it."""

import ctypes
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

from kpcosim.errors import BuildError
from kpcosim.host.cache import cached, digest
from kpcosim.host.scratch import TEMPORARY_VARIABLES, Scratch

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")

# No fused multiply-add, so that C rounds as the Python loop does.
FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno")
_LIBRARY_FLAGS = () if sys.platform == "win32" else ("-fPIC", "-fvisibility=hidden")
_HEADER = Path(__file__).with_name("kp_native.h")
_SHOWN_CHARACTERS = 2000  # of a failing compiler's output, from its end

_loaded: dict[str, ctypes.CDLL] = {}


def find_compiler() -> list[str] | None:
    """The command of `CC`, else of `cc`, else of the `ziglang` package."""
    if chosen := os.environ.get("CC", "").strip():
        command = [chosen] if shutil.which(chosen) else shlex.split(chosen, posix=os.name != "nt")
        return _for_any_cpu(command) if shutil.which(command[0]) else None
    if found := _on_path(os.environ.get("PATH")):
        return [found]
    _on_path.cache_clear()  # one may be installed while this process runs
    return _zig()


def _zig() -> list[str] | None:
    if importlib.util.find_spec("ziglang"):
        return _for_any_cpu([sys.executable, "-m", "ziglang", "cc"])
    return None


@cache
def _on_path(path: str | None) -> str | None:
    return next((name for name in ("cc", "gcc", "clang") if shutil.which(name, path=path)), None)


def _for_any_cpu(command: list[str]) -> list[str]:
    """Zig tunes to the building CPU unless it is told otherwise, and an FMU travels."""
    is_zig = any("zig" in Path(word).name for word in command if not word.startswith("-"))
    is_told = any(word.startswith(("-mcpu", "-march")) for word in command)
    return [*command, "-mcpu=baseline"] if is_zig and not is_told else command


def require_compiler() -> list[str]:
    if command := find_compiler():
        return command
    chosen = os.environ.get("CC", "").strip()
    cause = "there is no 'cc' on the PATH"
    if chosen:
        cause = f"CC names '{chosen}', which is not there"
    raise BuildError(
        f"This needs a C compiler, and {cause}. Install one (Debian or Ubuntu: 'apt install gcc'; "
        "macOS: 'xcode-select --install'; anywhere: 'pip install ziglang'), and leave CC unset or "
        "point it at the compiler."
    )


def run_compiler(arguments: Sequence[str | Path], compiler: Sequence[str] = ()) -> None:
    command = [*(compiler or require_compiler()), *map(str, arguments)]
    try:
        with Scratch() as folder:  # for the compiler's own temporary files
            environment = os.environ | dict.fromkeys(TEMPORARY_VARIABLES, str(folder))
            done = subprocess.run(
                command, capture_output=True, text=True, errors="replace", env=environment
            )
    except OSError as error:
        raise BuildError(f"The C compiler '{command[0]}' cannot be started: {error}") from error
    if done.returncode:
        raise BuildError(
            f"The C compiler '{command[0]}' failed with exit code {done.returncode}. If it is not "
            f"a working compiler, point CC at one.\n{done.stderr[-_SHOWN_CHARACTERS:]}".rstrip()
        )


def compile_objects(
    files: Mapping[str, str], folder: Path, *flags: str, compiler: Sequence[str] = ()
) -> None:
    """Write C sources and headers into a folder, and compile them there, side by side."""
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    longest_first = sorted(folder.glob("*.c"), key=lambda file: -file.stat().st_size)
    options = [*FLAGS, *_LIBRARY_FLAGS, *flags, "-c"]
    jobs = [[*options, str(file), "-o", str(file.with_suffix(".o"))] for file in longest_first]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(partial(run_compiler, compiler=compiler), jobs))


def build_library(
    files: Mapping[str, str],
    *flags: str,
    objects: Sequence[Path] = (),
    compiler: Sequence[str] = (),
) -> bytes:
    """A shared library of C sources and headers, by file name, and of objects that exist."""
    with Scratch() as folder:
        compile_objects(files, folder, *flags, compiler=compiler)
        library = folder / f"library{LIBRARY_SUFFIX}"
        linked = [*sorted(folder.glob("*.o")), *objects]
        run_compiler(["-shared", *linked, "-o", library, "-lm"], compiler)
        return library.read_bytes()


def _build_somehow(files: Mapping[str, str]) -> bytes:
    """No run can do without our own C. So Zig stands in where `CC` or `cc` does not work."""
    try:
        return build_library(files)
    except BuildError:
        zig = _zig()
        if zig is None or zig == find_compiler():
            raise
        return build_library(files, compiler=zig)


def read_sources(*paths: Path) -> dict[str, str]:
    return {path.name: path.read_text(encoding="utf-8") for path in paths}


def load_library(files: Mapping[str, str]) -> ctypes.CDLL:
    """The library of these C sources and headers, by file name, with `kp_native.h` beside them."""
    files = {**read_sources(_HEADER), **files}
    content = [*FLAGS, *(part for item in sorted(files.items()) for part in item)]
    name = "library" + LIBRARY_SUFFIX

    def build(folder: Path) -> None:
        (folder / name).write_bytes(_build_somehow(files))

    key = digest(content)
    if key not in _loaded:
        _loaded[key] = ctypes.CDLL(str(cached("native", content, build) / name))
    return _loaded[key]
