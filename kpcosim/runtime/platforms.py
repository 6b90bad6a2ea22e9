"""The platforms that an FMU can have binaries for, and building for another one with Zig."""

import importlib.util
import shutil
import struct
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from kpcosim.errors import BuildError, InputError, suggestion
from kpcosim.fmi.platforms import own_folders
from kpcosim.host import compiler
from kpcosim.host.scratch import Scratch


class Platform(NamedTuple):
    zig_target: str
    suffix: str
    fmpy_folder: str = ""
    """Where FMPy looks instead, on ARM."""


# By their folders in FMI 2.0.5, section 2.3. The versions are old, so that old systems load them.
PLATFORMS = {
    "win64": Platform("x86_64-windows-gnu", ".dll"),
    "win32": Platform("x86-windows-gnu", ".dll"),
    "aarch64-windows": Platform("aarch64-windows-gnu", ".dll", "win64"),
    "linux64": Platform("x86_64-linux-gnu.2.17", ".so"),
    "linux32": Platform("x86-linux-gnu.2.17", ".so"),
    "aarch64-linux": Platform("aarch64-linux-gnu.2.17", ".so", "linux64"),
    "darwin64": Platform("x86_64-macos.11.0", ".dylib"),
    "aarch64-darwin": Platform("aarch64-macos.11.0", ".dylib", "darwin64"),
}
_PAGE_BITS = 14  # each part of a universal binary begins on a page of 16 KiB


def own_platform() -> str:
    return own_folders(2)[0]


def other_platforms(names: str | Iterable[str]) -> list[str]:
    """Those that are not this machine's. A wrong name, or no Zig, is refused before any work."""
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in PLATFORMS:
            raise InputError(
                f"There is no platform {name!r}. Choose from {', '.join(PLATFORMS)}."
                + suggestion(str(name), PLATFORMS)
            )
    others = [name for name in PLATFORMS if name in wanted and name != own_platform()]
    if others:
        find_zig()
    return others


def find_zig() -> list[str]:
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang"]
    if shutil.which("zig"):
        return ["zig"]
    raise BuildError("A binary for another platform needs Zig: 'pip install ziglang'.")


def cross_compile(sources: Mapping[str, bytes], platform: str, headers: Path) -> bytes:
    """A shared library that runs on any CPU of the platform."""
    target, suffix, _ = PLATFORMS[platform]
    flags = ["-target", target, "-mcpu=baseline", *compiler.FLAGS, "-fPIC", "-fvisibility=hidden"]
    if suffix == ".dylib":  # or it would hold the temporary folder's name
        flags.append("-Wl,-install_name,@rpath/library.dylib")
    with Scratch() as scratch:
        for name, text in sources.items():
            Path(scratch, name).write_bytes(text)
        files = sorted(Path(scratch).glob("*.c"))
        library = Path(scratch, f"library{suffix}")
        flags += ["-s", "-shared", "-I", str(headers), "-o", str(library)]
        compiler.run_compiler([*flags, *files, "-lm"], [*find_zig(), "cc"])
        return library.read_bytes()


def binary_files(model: str, binaries: Mapping[str, bytes]) -> dict[str, bytes]:
    """The archive's entries for these libraries, by platform.

    FMPy looks in the x86-64 folder on ARM too. So an ARM library is put there as well, if the
    folder is free or, on macOS, as a part of a universal binary.
    """
    folders = dict(binaries)
    for platform, library in binaries.items():
        if shared := PLATFORMS[platform].fmpy_folder:
            if shared not in binaries:
                folders[shared] = library
            elif shared == "darwin64":
                folders[shared] = _universal([binaries[shared], library])
    return {
        f"binaries/{folder}/{model}{PLATFORMS[folder].suffix}": library
        for folder, library in folders.items()
    }


def _universal(libraries: list[bytes]) -> bytes:
    """Mach-O's fat file: a table of each part's CPU, place and size, and then the parts."""
    page = 1 << _PAGE_BITS
    table = struct.pack(">II", 0xCAFEBABE, len(libraries))
    parts = b""
    for library in libraries:
        parts += bytes(-len(parts) % page)
        cpu, variant = struct.unpack_from("<II", library, 4)
        table += struct.pack(">IIIII", cpu, variant, page + len(parts), len(library), _PAGE_BITS)
        parts += library
    return table.ljust(page, b"\0") + parts
