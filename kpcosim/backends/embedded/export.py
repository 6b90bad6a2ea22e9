"""Modelica to an FMI 2.0 FMU in the build cache."""

import json
from functools import cache
from importlib.metadata import version
from pathlib import Path

from kpcosim import __version__
from kpcosim.backends.embedded.table_files import TableFiles
from kpcosim.backends.source import ModelicaSource, top_file
from kpcosim.host.cache import cached, digest
from kpcosim.runtime.names import guid, identifier

_PACKAGE = Path(__file__).parents[2]
_TABLES = "tables.json"
_COMPILER_CODE = (
    "backends/embedded/**/*.py",
    "runtime/*.py",
    "runtime/common/*.[ch]",
    "runtime/plant/*.[ch]",
    "base/units.py",
    "tracing/blocks.py",
    "tracing/codegen.py",
    "host/compiler.py",
    "solvers/sparsity.py",
    "base/textfiles.py",
)


def export(source: ModelicaSource) -> Path:
    """The FMU of a model. One that is in the cache needs neither CasADi nor a compiler."""
    content = [*source.content(), _compiler_digest()]
    name = identifier(source.model.rpartition(".")[2])
    files = TableFiles(top_file(source.path).parent)

    def table_digest(names: list[str]) -> str:
        """What the tables' files hold now. A `modelica://` name has become a path in the model."""
        if not names:
            return ""
        found = [path.read_bytes() if path.is_file() else b"" for path in map(files.find, names)]
        return digest([*map(str, source.roots()), *found])

    def build(folder: Path) -> None:
        from kpcosim.backends.embedded.assembly import assemble

        names = assemble(source, name, guid(content), folder / f"{name}.fmu")
        (folder / _TABLES).write_text(json.dumps([names, table_digest(names)]), "utf-8")

    while True:  # only a build shows which files the model reads
        folder = cached("fmu", content, build)
        names, at_the_build = json.loads((folder / _TABLES).read_text("utf-8"))
        present = table_digest(names)
        if present == at_the_build:
            return folder / f"{name}.fmu"
        content.append(present)


@cache
def _compiler_digest() -> str:
    """Of all of ours that an FMU follows from, for its key in the cache."""
    from kpcosim.solvers.sources import solver_sources

    content: list[str | bytes] = [__version__, version("casadi"), *solver_sources().values()]
    for pattern in _COMPILER_CODE:
        content += [file.read_bytes() for file in sorted(_PACKAGE.glob(pattern))]
    return digest(content)
