"""A model in Modelica: where it is, and what it needs."""

import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.errors import InputError

PACKAGE_FILE = "package.mo"

_MOST_HASHED = 200  # files of one library. A larger one is known by its files' sizes and times
_STANDARD_LIBRARY = ("Modelica", "ModelicaServices", "Complex")
_OLD_NAMES = (
    "Modelica.SIunits",
    "Modelica.Electrical.MultiPhase",
    "Modelica.Electrical.QuasiStationary",
)
_NO_CODE = re.compile(rb""""(?:[^"\\]++|\\.)*+"|//[^\n]*|/\*.*?\*/""", re.DOTALL)


@dataclass(frozen=True)
class ModelicaSource:
    """The class `model` in `path`, which is a .mo file, a package.mo or a package folder.

    Each library is a package folder, a .mo file, or a folder that holds packages. The Microgrid
    library is always there, and so are those in MODELICAPATH and in OpenModelica's folder.
    """

    path: Path
    model: str
    libraries: tuple[Path, ...] = ()

    def roots(self) -> list[Path]:
        """The top-level .mo files and package folders to load, the model's own first.

        Of two with one name the earlier is taken, so a user's copy of Microgrid hides ours.
        """
        found = _roots(self.path, "Modelica source")
        for library in (*self.libraries, MODELICA_LIBRARY):
            taken = {top_level_name(root) for root in found}
            roots = _roots(library, "Modelica library")
            found += [root for root in roots if top_level_name(root) not in taken]
        return found

    def installed(self) -> list[Path]:
        """The libraries on the search path that the roots name, and those that these name.

        Of several versions it is the one that a `uses` annotation asks for, else the newest in the
        first folder that has any.
        """
        offered = _offered()
        pending = self.roots()
        found = []
        for root in pending:
            offered.pop(top_level_name(root), None)
        while offered and pending:
            files = _files(root := pending.pop(0))
            texts = [read(x) for x in ([root / PACKAGE_FILE] if files[_MOST_HASHED:] else files)]
            text = b"\n".join(texts).replace(b"\0", b"")  # which makes UTF-16 readable here
            words = {word.decode() for word in re.findall(rb"\w+", _NO_CODE.sub(b" ", text))}
            if files[_MOST_HASHED:]:
                words |= set(_STANDARD_LIBRARY)
            for name in sorted(words & offered.keys()):
                found.append(_version(name, offered.pop(name), text))
                pending.append(found[-1])
        return found

    def content(self) -> list[str | bytes]:
        """The parts of a cache key. They do not depend on where a small library is."""
        parts: list[str | bytes] = [self.model]
        for root in (*self.roots(), *self.installed()):
            files = _files(root)
            if files[_MOST_HASHED:]:
                parts.append("\n".join(map(_stamp, files)))
                continue
            for file in files:
                parts += [Path(file).relative_to(root.parent).as_posix(), read(file)]
        return parts


def missing_library(name: str) -> str:
    """What to do about a name of the standard library that is not found. Empty for any other."""
    if name in _OLD_NAMES:
        return (
            "That name is from version 3 of the Modelica Standard Library. Add that version to "
            'MODELICAPATH and give the model uses(Modelica(version = "3.2.3")), or convert it.'
        )
    if name not in _STANDARD_LIBRARY:
        return ""
    return (
        "It is part of the Modelica Standard Library, which was not found. Download it from "
        "https://github.com/modelica/ModelicaStandardLibrary/releases and unpack it. Then set "
        "MODELICAPATH to the folder that holds Modelica, ModelicaServices and Complex.mo, or pass "
        "that folder with --library."
    )


def _search_path() -> Iterator[Path]:
    """MODELICAPATH, and then the folders in which omc looks."""
    for variable in ("MODELICAPATH", "OPENMODELICALIBRARY"):
        yield from map(Path, filter(None, os.environ.get(variable, "").split(os.pathsep)))
    if home := os.environ.get("APPDATA" if sys.platform == "win32" else "HOME"):
        yield Path(home, ".openmodelica", "libraries")
    if home := os.environ.get("OPENMODELICAHOME"):
        yield Path(home, "lib", "omlibrary")


def _offered() -> dict[str, list[Path]]:
    """Each library's versions, the preferred one first."""
    found: dict[str, list[Path]] = {}
    for folder in filter(os.path.isdir, _search_path()):
        folder = folder.resolve()
        inside = [folder] if _is_package(folder) else members(folder)
        for root in sorted(inside, key=_version_numbers, reverse=True):
            found.setdefault(top_level_name(root), []).append(root)
    return found


def _version_numbers(root: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", root.name.partition(" ")[2])[:3]]


def _version(name: str, roots: list[Path], user: bytes) -> Path:
    wanted = re.search(rb'\b%b\s*\(\s*version\s*=\s*"([\d.]+)' % name.encode(), user)
    numbers = [int(number) for number in re.findall(rb"\d+", wanted[1])] if wanted else []
    same = (root for root in roots if numbers and _version_numbers(root) == numbers)
    compatible = (root for root in roots if numbers and _version_numbers(root)[:1] == numbers[:1])
    return next(same, None) or next(compatible, roots[0])


def _stamp(file: str) -> str:
    status = os.stat(file)  # noqa: PTH116 (Path objects would take most of the time here)
    return f"{file} {status.st_size} {status.st_mtime_ns}"


def top_level_name(root: Path) -> str:
    """The class in a root. A version may follow it, as in the folder 'Modelica 4.0.0'."""
    return root.name.removesuffix(".mo").split(" ")[0]


def top_file(root: Path) -> Path:
    """That of a package folder, or the file itself."""
    return root / PACKAGE_FILE if root.is_dir() else root


def read(file: Path | str) -> bytes:
    try:
        return Path(file).read_bytes()
    except OSError as error:
        raise InputError(f"The Modelica file {file} cannot be read: {error.strerror}.") from error


def _roots(given: Path, role: str) -> list[Path]:
    path = Path(given).resolve()
    if not path.exists():
        raise InputError(f"The {role} {given} does not exist. Give a .mo file or a package folder.")
    if path.is_file() and path.suffix.lower() != ".mo":
        raise InputError(f"The {role} {given} is no .mo file. Give a .mo file or a package folder.")
    if path.is_file() or _is_package(path):
        # A class inside a package folder means nothing without the packages around it.
        while _is_package(path.parent) and path != path.parent and not _stands_alone(path):
            path = path.parent
        return [path]
    if inside := members(path):
        return inside
    raise InputError(
        f"The {role} {given} holds no .mo file and no package folder. Give the folder that has "
        f"{PACKAGE_FILE} in it, or the one above."
    )


def _stands_alone(path: Path) -> bool:
    """A file or folder that lies in a package's folder, yet declares no `within` clause."""
    if path.name == PACKAGE_FILE:
        return False
    return b"within" not in read(top_file(path)).replace(b"\0", b"")


def _is_package(path: Path) -> bool:
    return (path / PACKAGE_FILE).is_file()


def members(folder: Path) -> list[Path]:
    """The .mo files and package folders in a folder."""
    return [Path(entry.path) for entry in _entries(str(folder))]


def _entries(folder: str) -> list[os.DirEntry[str]]:
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be read: {error.strerror}.") from error
    return [
        entry
        for entry in entries
        if not entry.name.startswith(".")
        and (
            _is_package(Path(entry.path))
            if entry.is_dir()
            else entry.name.endswith(".mo") and entry.is_file()
        )
    ]


def _files(root: Path | str) -> list[str]:
    if not Path(root).is_dir():
        return [str(root)]
    entries = _entries(str(root))
    return [file for x in entries for file in (_files(x.path) if x.is_dir() else [x.path])]
