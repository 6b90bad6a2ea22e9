"""What an FMU's zip file may hold."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath

from kpcosim.errors import InputError

MOST_BYTES = 2 << 30
MOST_FILES = 100_000
MOST_DESCRIPTION_BYTES = 256 << 20

_HEAD_BYTES = 1 << 16
_SPICE_SUFFIXES = (".cir", ".ckt", ".sp", ".spi", ".spice", ".net", ".asc", ".qsch")
_SPICE_LINE = re.compile(rb"^\.(tran|subckt|model|end)\b", re.IGNORECASE | re.MULTILINE)
_TOOLS = {".slx": "Simulink", ".mdl": "Simulink", ".plecs": "PLECS", ".psimsch": "PSIM"}


def require_readable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the .fmu file.")
    try:
        with path.open("rb"):
            pass
    except OSError as error:
        raise InputError(f"The FMU {path} cannot be read: {error.strerror}.") from error


@contextmanager
def open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Whatever is wrong with the file, now or while it is read, becomes an InputError."""
    require_readable(path)
    _refuse_other_models(path)
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    # zipfile raises RuntimeError for a password or an unknown compression.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} is no FMU, or is damaged: {error}. Export or copy it again."
        ) from error


def _refuse_other_models(path: Path) -> None:
    """A model in another tool's own format is no damaged FMU, and to copy it again is no help."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    suffix = path.suffix.lower()
    is_zip = head.startswith(b"PK")
    if not is_zip and (suffix in _SPICE_SUFFIXES or _SPICE_LINE.search(head.replace(b"\0", b""))):
        raise InputError(
            f"{path} is a SPICE circuit, which kpcosim does not read. Write the circuit's "
            "equations in Modelica, with the duty ratio or the source as an input, and give that "
            ".mo file. Or give an FMU, if your simulator exports one."
        )
    if tool := _TOOLS.get(suffix):
        raise InputError(
            f"{path} is a model of {tool}, which kpcosim does not read. Export it as an FMU of "
            "FMI 2.0 or 3.0, and give that."
        )
    if suffix != ".fmu" and not zipfile.is_zipfile(path):
        raise InputError(
            f"{path} is no FMU, which is a zip file that a modelling tool exports. A plant is an "
            ".fmu file, or a Modelica model in a .mo file."
        )


def entry_name(entry: zipfile.ZipInfo) -> str:
    """Some Windows tools write backslashes, and some a leading dot."""
    return entry.filename.replace("\\", "/").removeprefix("./")


def leaves_folder(name: str) -> bool:
    path = PureWindowsPath(name)  # the stricter reading: both slashes, and drives
    return bool(path.anchor) or ".." in path.parts


def refusal(archive: zipfile.ZipFile) -> str | None:
    """Why the archive is not unpacked, if it is not."""
    entries = archive.infolist()
    for entry in entries:
        if leaves_folder(entry_name(entry)):
            return (
                f"The FMU holds the path {entry.filename!r}, which leads out of its folder. "
                "It is not unpacked."
            )
    # zipfile never yields more than an entry's stated size.
    size = sum(entry.file_size for entry in entries)
    if size > MOST_BYTES:
        return f"The FMU unpacks to {size / 2**30:.3g} GiB. The limit is {MOST_BYTES >> 30} GiB."
    if len(entries) > MOST_FILES:
        return f"The FMU holds {len(entries):,} files. The limit is {MOST_FILES:,}."
    return None
