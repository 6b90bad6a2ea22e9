"""Classes in files and folders. A file is read when a name in it is first looked up."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from kpcosim.backends.embedded.frontend.parser import KINDS, StoredFile, parse
from kpcosim.backends.embedded.frontend.tree import ClassElement, Name
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
)
from kpcosim.backends.source import PACKAGE_FILE, members, top_file, top_level_name
from kpcosim.base.textfiles import read_text

_LARGEST_FILE = 64 << 20


class Files:
    """Of two roots with one class, the earlier is taken."""

    def __init__(self, roots: Sequence[Path]) -> None:
        self.roots = roots
        self._texts: dict[Path, str] = {}
        self._parsed: dict[Path, StoredFile] = {}

    def top_level(self, name: str) -> tuple[Name, ClassElement] | None:
        """A class, with the package that its file says it is within."""
        for root in self._candidates(name):
            stored = self.read(root)
            if name in stored.classes:
                return stored.within, stored.classes[name]
        return None

    def _candidates(self, name: str) -> Iterator[Path]:
        """The model's file, those of this name, and those whose text seems to define it."""
        yield self.roots[0]
        yield from (root for root in self.roots if top_level_name(root) == name)
        ending = re.compile(rf"(?:end|{'|'.join(KINDS)})\s+{re.escape(name)}\s*[;=]")
        yield from (root for root in self.roots if ending.search(self._text(root)))

    def member(self, path: Path) -> ClassElement:
        """The class of a file or folder in a package's folder."""
        name = top_level_name(path)
        classes = self.read(path).classes
        if name not in classes:
            raise mistake(Place(str(path), 0), f"it must hold the class '{name}', as it is named.")
        return classes[name]

    def read(self, path: Path) -> StoredFile:
        if path not in self._parsed:
            stored = parse(self._text(path), str(top_file(path)))
            if path.is_dir():
                inside = [member for member in members(path) if member.name != PACKAGE_FILE]
                for element in stored.classes.values():
                    assert element.definition
                    element.definition.stored = {top_level_name(file): file for file in inside}
            self._parsed[path] = stored
        return self._parsed[path]

    def _text(self, path: Path) -> str:
        if path not in self._texts:
            self._texts[path] = read_text(top_file(path), _LARGEST_FILE)
        return self._texts[path]
