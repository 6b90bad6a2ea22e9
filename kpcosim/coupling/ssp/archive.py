"""The files in an SSP archive, under the limits that an FMU has."""

import posixpath
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from kpcosim.errors import InputError
from kpcosim.fmi import packing
from kpcosim.fmi.description import file_hash
from kpcosim.host.cache import cached

STRUCTURE = "SystemStructure.ssd"

Xml = Any
"""An element of lxml."""


def not_covered(what: str, remedy: str) -> InputError:
    return InputError(f"{what}, which kpcosim does not cover. {remedy}")


def tag_of(element: Xml) -> str:
    """Without its namespace, which some tools get wrong."""
    return str(element.tag).rpartition("}")[2]


def children(element: Xml, *path: str) -> list[Xml]:
    return list(element.iterfind("/".join(f"{{*}}{tag}" for tag in path)))


class Archive:
    def __init__(self, path: Path, file: zipfile.ZipFile) -> None:
        self._file = file
        self._entries = {packing.entry_name(entry): entry for entry in file.infolist()}
        self._hash = file_hash(path)

    def xml(self, source: str) -> Xml:
        from lxml import etree

        entry = self._entry(source)
        if entry.file_size > packing.MOST_DESCRIPTION_BYTES:
            limit = packing.MOST_DESCRIPTION_BYTES >> 20
            raise InputError(f"{source} is larger than the limit of {limit} MiB.")
        parser = etree.XMLParser(remove_comments=True, remove_pis=True, resolve_entities=False)
        try:
            return etree.fromstring(self._file.read(entry), parser)
        except etree.XMLSyntaxError as error:
            raise InputError(f"{source} is not valid XML: {error}.") from None

    def extracted(self, source: str) -> Path:
        """A copy in the build cache."""
        entry = self._entry(source)
        name = "part.fmu"

        def extract(folder: Path) -> None:
            with self._file.open(entry) as packed, (folder / name).open("wb") as copy:
                shutil.copyfileobj(packed, copy)

        return cached("ssp", [self._hash, entry.filename], extract) / name

    def _entry(self, source: str) -> zipfile.ZipInfo:
        """`source` is a URI. Nothing outside the archive is ever opened."""
        uri = urlsplit(source.replace("\\", "/"))
        name = posixpath.normpath(unquote(uri.path))
        if uri.scheme or uri.netloc or packing.leaves_folder(name):
            raise not_covered(f"'{source}' lies outside the archive", "Put it in resources/.")
        if name not in self._entries:
            raise InputError(f"the archive has no file '{source}'.{self._misplaced(name)}")
        return self._entries[name]

    def _misplaced(self, name: str) -> str:
        """As after zipping a folder and not its content, or on a system that ignores case."""
        wanted = posixpath.basename(name).lower()
        for other in self._entries:
            if posixpath.basename(other).lower() == wanted:
                return f" It has '{other}'. Pack it again with that file as '{name}'."
        return ""


@contextmanager
def open_ssp(path: Path) -> Iterator[Archive]:
    """Whatever is wrong with the file, now or while it is read, becomes an InputError."""
    try:
        with zipfile.ZipFile(path) as file:
            if refusal := packing.refusal(file):
                raise InputError(refusal.replace("The FMU", "The archive"))
            yield Archive(path, file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    # zipfile raises RuntimeError for a password or an unknown compression, and float ValueError.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is no SSP archive, or is damaged: {error}.") from error
