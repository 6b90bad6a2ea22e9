"""A firmware's files and compiler options, and all the files that it may include."""

import os
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kpcosim.errors import BuildError, KeyProblem
from kpcosim.host import reads
from kpcosim.host.cache import digest
from kpcosim.host.compiler import require_compiler
from kpcosim.host.scratch import TEMPORARY_VARIABLES, Scratch
from kpcosim.host.surroundings import PATH, VARIABLE

# Firmware often counts on what its target's compiler allows: a signed sum that wraps around, a cast
# between pointers, and one variable that several files define. No multiply-add is fused, so that
# all machines round alike.
_FLAGS = (
    *("-std=gnu11", "-O2", "-g", "-fwrapv", "-fno-strict-aliasing", "-fcommon"),
    *("-ffp-contract=off", "-fno-math-errno", "-ffunction-sections"),
    "-Werror=implicit-function-declaration",
    "-UNDEBUG",  # which Zig defines with -O2, and so turns each assert off
)
# Hidden, so that a function with a name from the C library, such as `read`, is the user's own.
LIBRARY_FLAGS = () if sys.platform == "win32" else ("-fPIC", "-fvisibility=hidden")
_SEARCH_VARIABLES = ("CPATH", "C_INCLUDE_PATH")
_SHOWN_LINES = 20  # of a compiler's messages, from its first error on

_COMMENT_OR_TEXT = re.compile(r'/\*.*?\*/|//[^\n]*|("(?:\\.|[^"\\\n])*"|\'(?:\\.|.)\')', re.DOTALL)
_INCLUDED = re.compile(r'(?:#\s*include\w*|__has_include\w*\s*\()\s*["<]([^">\n]+)[">]')
_INCLUDED_BY_MACRO = re.compile(r"#\s*include\s+[A-Za-z_]")
_ERROR = re.compile(r"error[: ]|undefined (reference|symbol)|multiple definition", re.IGNORECASE)
LINE_MARKER = re.compile(r'^# \d+ "((?:\\.|[^"\\])*)"(.*)', re.MULTILINE)
"""In the preprocessor's output: the file, and flags of which 3 means a header of the system."""


class CompileError(KeyProblem):
    """The compiler works, and refuses the user's code."""

    def __init__(self, messages: str) -> None:
        shown = "\n".join(messages.splitlines()[:_SHOWN_LINES])
        super().__init__("controller.sources", f"the firmware does not compile.\n{shown}")
        self.messages = messages


@dataclass(frozen=True)
class CProject:
    """Its paths are absolute."""

    sources: tuple[Path, ...]
    headers: tuple[Path, ...]
    include_folders: tuple[Path, ...]
    defines: tuple[str, ...]
    """Each as `NAME` or `NAME=TEXT`."""

    def compile(self, arguments: Sequence[str | Path]) -> str:
        """Call the compiler with this project's options. Returns what it prints."""
        options = [*_FLAGS, *LIBRARY_FLAGS, *(f"-D{define}" for define in self.defines)]
        for folder in self._folders:
            options += ["-iquote", str(folder)]
        for folder in self.include_folders:
            options += ["-I", str(folder)]
        return call_compiler([*options, *arguments])

    def preprocessed(self, file: Path) -> str:
        """With the definitions of its macros left in."""
        return self.compile(["-E", "-dD", "-x", "c", file])

    def fingerprint(self) -> str:
        """Of all that decides the compiled code. It is the same for a copy in another folder."""
        parts: list[str | bytes] = [*require_compiler(), *_FLAGS, *self.defines]
        for paths in (self.sources, self.headers, self.include_folders):
            parts.append(repr([self._relative(path) for path in paths]))
        for path, content in self._reachable_files().items():
            parts += [self._relative(path), content]
        return digest(parts)

    @property
    def _folders(self) -> list[Path]:
        """Where `#include "..."` looks, after the folder of the file that says so."""
        beside = [file.parent for file in (*self.headers, *self.sources)]
        return list(dict.fromkeys([*self.include_folders, *beside]))

    def _relative(self, path: Path) -> str:
        home = self.sources[0].parent
        return os.path.relpath(path, home) if path.anchor == home.anchor else str(path)

    def _reachable_files(self) -> dict[Path, bytes]:
        """Each file that an `#include` may mean, whichever way each `#if` goes.

        This needs no compiler, unless a macro names a file. A sweep is told of each place that is
        tried, since a new file there would hide the one that is found now.
        """
        folders = [*self._folders, *_folders_of_environment()]
        found: dict[Path, bytes] = {}
        tried: set[Path] = set()
        waiting = [*self.sources, *self.headers]
        has_asked_compiler = False
        while waiting:
            path = waiting.pop()
            content = _read_once(path, tried)
            if content is None:
                continue
            found[path] = content
            code = _without_comments(content.decode("latin-1"))
            names = [os.fsdecode(name.encode("latin-1")) for name in _INCLUDED.findall(code)]
            if _INCLUDED_BY_MACRO.search(code) and not has_asked_compiler:
                has_asked_compiler = True
                reads.note_unseen("includes a file whose name comes from a macro")
                names += self._files_that_compiler_reads()
            waiting += [folder / name for name in names for folder in (path.parent, *folders)]
        return found

    def _files_that_compiler_reads(self) -> Iterator[str]:
        for source in self.sources:
            for name, flags in dict.fromkeys(LINE_MARKER.findall(self.preprocessed(source))):
                if "3" not in flags:
                    yield re.sub(r"\\(.)", r"\1", name)


def call_compiler(arguments: Iterable[str | Path]) -> str:
    """Raises CompileError for a fault of the code, and BuildError for one of the compiler."""
    command = [*require_compiler(), *map(str, arguments)]
    try:
        with Scratch() as folder:
            temporary = dict.fromkeys(TEMPORARY_VARIABLES, str(folder))
            environment = os.environ | temporary | {"LC_ALL": "C"}  # for errors in English
            done = subprocess.run(
                command, capture_output=True, encoding="utf-8", errors="replace", env=environment
            )
    except OSError as error:
        raise BuildError(f"The C compiler '{command[0]}' cannot be started: {error}") from error
    if not done.returncode:
        return done.stdout
    lines = done.stderr.splitlines()
    for number, line in enumerate(lines):
        if _ERROR.search(line):
            raise CompileError("\n".join(lines[number:]))
    raise BuildError(
        f"The C compiler '{command[0]}' failed with exit code {done.returncode}. If it is not a "
        f"working compiler, point CC at one.\n{done.stderr}".rstrip()
    )


def _folders_of_environment() -> Iterator[Path]:
    for variable in _SEARCH_VARIABLES:
        reads.note(VARIABLE, variable)
        for folder in filter(None, os.environ.get(variable, "").split(os.pathsep)):
            yield Path(folder).absolute()


def _read_once(path: Path, tried: set[Path]) -> bytes | None:
    """None if there is no such file, or if it has been read by this or another name."""
    try:
        place = path.parent.resolve() / path.name
        if place in tried:
            return None
        tried.add(place)
        reads.note(PATH, path)
        return path.read_bytes() if path.is_file() else None
    except (OSError, ValueError):
        return None


def _without_comments(code: str) -> str:
    joined = re.sub(r"\\\r?\n", "", code)
    return _COMMENT_OR_TEXT.sub(lambda found: found[1] or " ", joined)
