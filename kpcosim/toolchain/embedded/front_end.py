"""Rumoca, run on a copy of the sources in UTF-8."""

import bisect
import functools
import re
import tempfile
from pathlib import Path

import rumoca

from kpcosim.errors import InputError
from kpcosim.textfiles import read_text
from kpcosim.toolchain.embedded.flat import file_id, read_flat
from kpcosim.toolchain.embedded.syntax import OPENMODELICA_HINT, FlatModel, Place
from kpcosim.toolchain.source import ModelicaSource

_LARGEST_FILE = 64 << 20


def flatten(source: ModelicaSource) -> FlatModel:
    files = source.files()
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as scratch:
        folder = Path(scratch).resolve()
        texts = {}
        for name, file in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            texts[name] = read_text(file, _LARGEST_FILE).encode()
            (folder / name).write_bytes(texts[name])
        names = {file_id(str(folder / name)): name for name in files}
        roots = [folder / root.name for root in source.roots()]
        main = roots[0] / "package.mo" if roots[0].is_dir() else roots[0]
        try:
            session = rumoca.Session(roots=[str(root) for root in roots if root != main])
            data = session.load(main, model=source.model).to_dict("flat")
        except rumoca.RumocaError as error:
            raise InputError(f"{source.path}: {error} {OPENMODELICA_HINT}") from error

    @functools.cache
    def line_starts(name: str) -> list[int]:
        return [0, *(found.end() for found in re.finditer(b"\n", texts[name]))]

    def locate(file: int, offset: int) -> Place | None:
        if (name := names.get(file)) is None:
            return None
        return Place(str(files[name]), bisect.bisect_right(line_starts(name), offset))

    return read_flat(data, source.model, locate, Place(str(source.path), 0))
