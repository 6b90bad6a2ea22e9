"""A model in Modelica: where it is, and what it needs."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.errors import InputError

PACKAGE_FILE = "package.mo"

# Reading a library such as the standard one at each run would take seconds. One with more files
# than this is known by their sizes and times.
_LARGE_LIBRARY_FILES = 200
_STANDARD_LIBRARY = ("Modelica", "ModelicaServices", "Complex")
_OLD_NAMES = (
    "Modelica.SIunits",
    "Modelica.Electrical.MultiPhase",
    "Modelica.Electrical.QuasiStationary",
)
_STRINGS_AND_COMMENTS = re.compile(rb""""(?:[^"\\]++|\\.)*+"|//[^\n]*|/\*.*?\*/""", re.DOTALL)
_RESOURCE_URI = re.compile(r'"modelica://([\w.]+)/([^"\\]+)"', re.IGNORECASE)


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
        available = _available_libraries()
        pending = self.roots()
        for root in pending:
            available.pop(top_level_name(root), None)
        found = []
        while available and pending:
            text, names = _text_and_names(pending.pop(0))
            for name in sorted(names & available.keys()):
                library = _wanted_version(name, available.pop(name), text)
                found.append(library)
                pending.append(library)
        return found

    def content(self) -> list[str | bytes]:
        """The parts of a cache key. They do not depend on where a small library is."""
        parts: list[str | bytes] = [self.model]
        for root in (*self.roots(), *self.installed()):
            parts += _key_parts(_files(root), root.parent)
        return parts

    def resources(self) -> list[str | bytes]:
        """More parts of a cache key: the C code and tables that may go into the FMU.

        They are the files in each `Resources` folder, and those that a `modelica://` URI names.
        """
        roots = [*self.roots(), *self.installed()]
        folders = {top_level_name(root): top_file(root).parent for root in roots}
        parts: list[str | bytes] = []
        for root in roots:
            folder = top_file(root).parent
            parts += _key_parts(_all_files(folder / "Resources"), folder)
            text, _ = _text_and_names(root)
            for class_name, path in _RESOURCE_URI.findall(text.decode(errors="replace")):
                library, *packages = class_name.split(".")
                if library in folders:
                    resource = _class_folder(folders[library], packages) / path
                    parts += _key_parts(_all_files(resource), resource.parent)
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
        for folder in os.environ.get(variable, "").split(os.pathsep):
            if folder:
                yield Path(folder)
    if home := os.environ.get("APPDATA" if sys.platform == "win32" else "HOME"):
        yield Path(home, ".openmodelica", "libraries")
    if home := os.environ.get("OPENMODELICAHOME"):
        yield Path(home, "lib", "omlibrary")


def _available_libraries() -> dict[str, list[Path]]:
    """Each library's versions on the search path, the preferred one first."""
    found: dict[str, list[Path]] = {}
    for folder in filter(os.path.isdir, _search_path()):
        folder = folder.resolve()
        inside = [folder] if _is_package(folder) else members(folder)
        for root in sorted(inside, key=_version_numbers, reverse=True):
            found.setdefault(top_level_name(root), []).append(root)
    return found


def _text_and_names(root: Path) -> tuple[bytes, set[str]]:
    """A library's text, and the names in its code.

    Of a large library only the top file is read, and it is taken to use the standard library.
    """
    files = _files(root)
    names: set[str] = set()
    if len(files) > _LARGE_LIBRARY_FILES:
        files = [str(root / PACKAGE_FILE)]
        names.update(_STANDARD_LIBRARY)
    text = b"\n".join(map(_searchable_text, files))
    code = _STRINGS_AND_COMMENTS.sub(b" ", text)
    names.update(word.decode() for word in re.findall(rb"\w+", code))
    return text, names


def _searchable_text(file: Path | str) -> bytes:
    """Without its zero bytes, a file in UTF-16 can be searched as one in UTF-8."""
    return read(file).replace(b"\0", b"")


def _version_numbers(root: Path) -> list[int]:
    """Major, minor and patch, from a name such as 'Modelica 4.0.0+maint.om'."""
    version = root.name.partition(" ")[2]
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def _wanted_version(name: str, versions: list[Path], text: bytes) -> Path:
    """The one that `uses` in the text names, else one of that major version, else the first."""
    uses = re.search(rb'\b%b\s*\(\s*version\s*=\s*"(\d[\d.]*)' % name.encode(), text)
    if uses is None:
        return versions[0]
    wanted = [int(number) for number in re.findall(rb"\d+", uses[1])]
    same = [root for root in versions if _version_numbers(root) == wanted]
    compatible = [root for root in versions if _version_numbers(root)[:1] == wanted[:1]]
    return (same or compatible or versions)[0]


def _key_parts(files: Sequence[str], folder: Path) -> list[str | bytes]:
    """Each file's name within `folder` and its content, or stamps where there are many files."""
    if len(files) > _LARGE_LIBRARY_FILES:
        return ["\n".join(map(_stamp, files))]
    parts: list[str | bytes] = []
    for file in files:
        parts += [Path(file).relative_to(folder).as_posix(), read(file)]
    return parts


def _stamp(file: str) -> str:
    status = os.stat(file)  # noqa: PTH116 (Path objects would take most of the time here)
    return f"{file} {status.st_size} {status.st_mtime_ns}"


def _class_folder(library: Path, packages: Sequence[str]) -> Path:
    """The folder that holds a class of a library, to which its URIs are relative."""
    folder = library
    for name in packages:
        if (folder / name).is_dir():
            folder /= name
    return folder


def _all_files(path: Path) -> list[str]:
    """A file itself, the files of any kind below a folder, or none if there is no such path."""
    if path.is_file():
        return [str(path)]
    return sorted(str(file) for file in path.rglob("*") if file.is_file())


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
    return b"within" not in _searchable_text(top_file(path))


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
    return [entry for entry in entries if _is_modelica(entry)]


def _is_modelica(entry: os.DirEntry[str]) -> bool:
    if entry.name.startswith("."):
        return False
    if entry.is_dir():
        return _is_package(Path(entry.path))
    return entry.name.endswith(".mo") and entry.is_file()


def _files(root: Path | str) -> list[str]:
    """The .mo files of a package folder at any depth, or the file itself."""
    if not Path(root).is_dir():
        return [str(root)]
    files = []
    for entry in _entries(str(root)):
        if entry.is_dir():
            files += _files(entry.path)
        else:
            files.append(entry.path)
    return files
