"""The exported C inside an FMI 2.0 co-simulation FMU."""

import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from pathlib import Path

from kpcosim.signals import Layout
from kpcosim.toolchain import fmu_archive
from kpcosim.toolchain.controller.c_source import MEANINGS, render
from kpcosim.toolchain.controller.definition import Definition
from kpcosim.toolchain.fmu_archive import add


def controller_fmu(definition: Definition, sources: Mapping[str, str]) -> bytes:
    """The archive, with its sources and a binary for this platform."""
    signals = definition.signals
    starts = [*signals.join(definition.start).tolist(), definition.period]
    guid = fmu_archive.guid([*sources.values(), repr(starts)])
    files = {**sources, "fmi2.c": render("fmi2.c", definition, guid=guid, start_values=starts)}

    root = fmu_archive.new_description(definition.name, guid, description=definition.title)
    fmu_archive.add_interface(
        *(root, "CoSimulation", definition.name, files),
        canHandleVariableCommunicationStepSize=False,
        canNotUseMemoryManagementFunctions=True,
        canGetAndSetFMUstate=True,
        canSerializeFMUstate=True,
    )
    fmu_archive.add_units(root, ["s", *(definition.units.get(name, "") for name in signals)])
    add(add(root, "LogCategories"), "Category", name="logStatusError")
    add(root, "DefaultExperiment", startTime=0, stepSize=definition.period)
    _add_variables(root, definition, signals, starts)
    with tempfile.TemporaryDirectory(prefix="kpcosim-") as scratch:
        fmu_archive.write_fmu(path := Path(scratch, "controller.fmu"), root, files)
        return path.read_bytes()


def _add_variables(
    root: ET.Element, definition: Definition, signals: Layout, starts: list[float]
) -> None:
    variables, structure = add(root, "ModelVariables"), add(root, "ModelStructure")
    outputs, unknowns = add(structure, "Outputs"), add(structure, "InitialUnknowns")
    for name, where in signals.items():
        for reference, column in enumerate(signals.columns(name), where.start):
            variable = add(variables, "ScalarVariable", name=column, valueReference=reference)
            variable.attrib |= {"description": MEANINGS.get(name, name), "causality": "input"}
            real = add(variable, "Real", unit=definition.units.get(name) or None)
            if name == "u":
                variable.attrib |= {"causality": "output", "variability": "discrete"}
                # u changes in a step, and never at once when an input is set.
                for listing in (outputs, unknowns):
                    add(listing, "Unknown", index=reference + 1, dependencies="")
            else:
                fmu_archive.annotate(real, start=starts[reference])
    period = add(
        *(variables, "ScalarVariable"),
        name="period",
        valueReference=signals.size,
        description="the only step size that the controller takes",
        variability="constant",
    )
    add(period, "Real", unit="s", start=definition.period)
