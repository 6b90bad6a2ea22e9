"""The stages of one build, from Modelica to the archive."""

from pathlib import Path

from kpcosim.numerics.compiler import require_compiler
from kpcosim.toolchain.embedded.description import describe
from kpcosim.toolchain.embedded.frontend.flattening import flatten
from kpcosim.toolchain.embedded.layout import InstanceLayout
from kpcosim.toolchain.embedded.model_sources import model_sources
from kpcosim.toolchain.embedded.system import build_system
from kpcosim.toolchain.runtime.archive import fmu_archive
from kpcosim.toolchain.source import ModelicaSource


def assemble(source: ModelicaSource, identifier: str, guid: str, target: Path) -> list[str]:
    """Returns the files of the tables that the model has read."""
    require_compiler()
    model = flatten(source)
    layout = InstanceLayout(build_system(model))
    description = describe(layout, identifier, guid)
    target.write_bytes(fmu_archive(description, "plant", model_sources(layout, description)))
    return model.files.names
