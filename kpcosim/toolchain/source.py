"""A model in Modelica: where it is, and what it needs."""

from dataclasses import dataclass
from pathlib import Path

from kpcosim.errors import InputError
from kpcosim.resources import MODELICA_LIBRARY

PACKAGE_FILE = "package.mo"


@dataclass(frozen=True)
class ModelicaSource:
    """The class `model` in `path`, which is a .mo file, a package.mo or a package folder.

    Each library is a package folder, a .mo file, or a folder that holds packages. The Microgrid
    library is always there.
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

    def files(self) -> dict[str, Path]:
        """Every Modelica file, by a name that does not depend on where the roots are."""
        return {
            file.relative_to(root.parent).as_posix(): file
            for root in self.roots()
            for file in _files(root)
        }

    def content(self) -> list[str | bytes]:
        """The parts of a cache key."""
        parts: list[str | bytes] = [self.model]
        for name, file in self.files().items():
            parts += [name, read(file)]
        return parts


def top_level_name(root: Path) -> str:
    """The class in a root. A version may follow it, as in the folder 'Modelica 4.0.0'."""
    return root.name.removesuffix(".mo").split(" ")[0]


def read(file: Path) -> bytes:
    try:
        return file.read_bytes()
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
    if members := _members(path):
        return members
    raise InputError(
        f"The {role} {given} holds no .mo file and no package folder. Give the folder that has "
        f"{PACKAGE_FILE} in it, or the one above."
    )


def _stands_alone(path: Path) -> bool:
    """A file or folder that lies in a package's folder, yet declares no `within` clause."""
    if path.name == PACKAGE_FILE:
        return False
    return b"within" not in read(path / PACKAGE_FILE if path.is_dir() else path).replace(b"\0", b"")


def _is_package(path: Path) -> bool:
    return (path / PACKAGE_FILE).is_file()


def _members(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.iterdir())
        if not path.name.startswith(".")
        and (_is_package(path) or (path.suffix == ".mo" and path.is_file()))
    ]


def _files(root: Path) -> list[Path]:
    return [root] if root.is_file() else [file for path in _members(root) for file in _files(path)]
