"""The stages of one build, from Modelica to the archive."""

from dataclasses import replace
from pathlib import Path

from kpcosim.numerics.compiler import require_compiler
from kpcosim.toolchain.embedded.description import describe
from kpcosim.toolchain.embedded.frontend.flattening import flatten
from kpcosim.toolchain.embedded.layout import InstanceLayout
from kpcosim.toolchain.embedded.model_sources import model_sources
from kpcosim.toolchain.embedded.system import build_system
from kpcosim.toolchain.embedded.table_files import TableFiles
from kpcosim.toolchain.runtime.archive import fmu_archive
from kpcosim.toolchain.source import ModelicaSource


def assemble(
    source: ModelicaSource, identifier: str, guid: str, target: Path, files: TableFiles
) -> None:
    require_compiler()
    layout = InstanceLayout(build_system(replace(flatten(source), files=files)))
    description = describe(layout, identifier, guid)
    target.write_bytes(fmu_archive(description, "plant", model_sources(layout, description)))
