"""Linking a firmware, without what `init` and `step` never reach.

So a `main` may call a vendor's missing functions. The linkers for Windows look for missing names
before they drop anything. Each such name therefore gets a placeholder, and the firmware needs just
those whose placeholder is still in the library.
"""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

from kpcosim.firmware.project import LIBRARY_FLAGS, CompileError, call_compiler
from kpcosim.host.compiler import LIBRARY_SUFFIX

LINK_FLAGS = {
    "darwin": ["-Wl,-dead_strip"],
    "win32": ["-Wl,--gc-sections"],
}.get(sys.platform, ["-Wl,--gc-sections", "-Wl,-z,defs"])
_UNDEFINED = re.compile(r"undefined (?:reference to [`']|symbol: )(\w+)'?$", re.MULTILINE)


def link(objects: Sequence[Path], folder: Path) -> bytes:
    """The shared library, made in `folder`. Raises CompileError."""
    library = folder / f"firmware{LIBRARY_SUFFIX}"
    missing: set[str] = set()
    while True:  # a linker may name only the first few
        arguments: list[str | Path] = ["-shared", *objects, *LINK_FLAGS]
        if missing:  # for Windows, Zig drops nothing unless it strips the library too
            arguments += [_placeholders(missing, folder), "-s"]
        try:
            call_compiler([*arguments, "-o", library, "-lm"])
            break
        except CompileError as error:
            undefined = set(_UNDEFINED.findall(error.messages))
            if undefined <= missing:
                raise
            missing |= undefined
    code = library.read_bytes()
    needed = [name for name in sorted(missing) if _mark(name).encode() in code]
    if needed:
        raise CompileError(
            f"It uses undefined names: {', '.join(needed)}. Add the file that defines them to the "
            "sources, or write stubs."
        )
    return code


def _placeholders(names: set[str], folder: Path) -> Path:
    """The object file that defines these names, each in a section of its own."""
    source = folder / "kp_missing.c"
    definitions = [f'const char {name}[] = "{_mark(name)}";\n' for name in sorted(names)]
    source.write_text("".join(definitions), encoding="utf-8")
    compiled = source.with_suffix(".o")
    flags = [*LIBRARY_FLAGS, "-O2", "-g0", "-fdata-sections", "-fno-builtin"]
    call_compiler([*flags, "-c", source, "-o", compiled])
    return compiled


def _mark(name: str) -> str:
    return f"<placeholder of {name}>"
