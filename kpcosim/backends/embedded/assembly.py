"""The stages of one build, from Modelica to the archive."""

from pathlib import Path

from kpcosim.backends.embedded.description import describe
from kpcosim.backends.embedded.frontend.flattening import flatten
from kpcosim.backends.embedded.layout import InstanceLayout
from kpcosim.backends.embedded.model_sources import model_sources
from kpcosim.backends.embedded.problems import (
    located,
)
from kpcosim.backends.embedded.system import build_system
from kpcosim.backends.source import ModelicaSource
from kpcosim.host.compiler import require_compiler
from kpcosim.runtime.archive import fmu_archive


def assemble(source: ModelicaSource, identifier: str, guid: str, target: Path) -> list[str]:
    """Returns the files of the tables that the model has read."""
    require_compiler()
    model = flatten(source)
    with located(model.place):
        layout = InstanceLayout(build_system(model))
        description = describe(layout, identifier, guid)
        sources = model_sources(layout, description)
    target.write_bytes(fmu_archive(description, "plant", sources))
    return model.files.names
