"""The stages of one build, from Modelica to the archive."""

from pathlib import Path

from kpcosim.numerics.compiler import read_sources, require_compiler
from kpcosim.numerics.solvers.sources import solver_sources
from kpcosim.toolchain.embedded.description import describe
from kpcosim.toolchain.embedded.front_end import flatten
from kpcosim.toolchain.embedded.layout import Layout
from kpcosim.toolchain.embedded.model_sources import model_sources
from kpcosim.toolchain.embedded.system import build_system
from kpcosim.toolchain.fmu_archive import write_fmu
from kpcosim.toolchain.source import ModelicaSource

_RUNTIME = Path(__file__).with_name("runtime")


def assemble(source: ModelicaSource, identifier: str, guid: str, target: Path) -> None:
    require_compiler()
    layout = Layout(build_system(flatten(source)))
    runtime = read_sources(*_RUNTIME.glob("*.[ch]")) | solver_sources()
    sources = model_sources(layout, guid)
    write_fmu(target, describe(layout, identifier, guid, [*runtime, *sources]), sources, runtime)
