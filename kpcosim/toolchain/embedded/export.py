"""Modelica to an FMI 2.0 FMU in the build cache."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from kpcosim import __version__
from kpcosim.numerics.cache import cached
from kpcosim.toolchain.runtime.names import guid, identifier
from kpcosim.toolchain.source import ModelicaSource

_PACKAGE = Path(__file__).parents[2]
_OWN_CODE = (
    "toolchain/embedded/*.py",
    "toolchain/runtime/*.py",
    "toolchain/runtime/common/*.[ch]",
    "toolchain/runtime/plant/*.[ch]",
    "units.py",
    "numerics/codegen.py",
    "numerics/compiler.py",
    "numerics/solvers/sparsity.py",
    "textfiles.py",
)


def export(source: ModelicaSource) -> Path:
    """The FMU of a model. One that is in the cache needs neither Rumoca, CasADi nor a compiler."""
    content = [*source.content(), *_exporter()]
    name = identifier(source.model.rpartition(".")[2])

    def build(folder: Path) -> None:
        from kpcosim.toolchain.embedded.assembly import assemble

        assemble(source, name, guid(content), folder / f"{name}.fmu")

    return cached("fmu", content, build) / f"{name}.fmu"


def _exporter() -> Iterator[str | bytes]:
    from kpcosim.numerics.solvers.sources import solver_sources

    yield from (__version__, version("rumoca"), version("casadi"), *solver_sources().values())
    for pattern in _OWN_CODE:
        yield from (file.read_bytes() for file in sorted(_PACKAGE.glob(pattern)))
