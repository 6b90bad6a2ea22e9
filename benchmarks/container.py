"""The plant's FMU and the exported controller's, joined in FMPy's container, which is compiled."""

import copy
from pathlib import Path

import fmpy
import numpy as np
from fmpy.container_fmu.cli import create_container_fmu
from fmpy.container_fmu.config import Component, Configuration, Connection
from fmpy.model_description import CoSimulation, ModelDescription, ModelVariable

from benchmarks.ring import Array, Ring

_RECORDED = ("I", "V", "I_line", "u")


def build_container(ring: Ring, plant_fmu: Path, controller_fmu: Path, folder: Path) -> Path:
    """Returns the folder of the unpacked container."""
    plant = Component("plant", plant_fmu, fmpy.read_model_description(plant_fmu))
    controller = Component(
        "controller", controller_fmu, fmpy.read_model_description(controller_fmu)
    )

    def variables(component: Component, *names: str) -> list[ModelVariable]:
        known = {each.name: each for each in component.modelDescription.modelVariables}
        wanted = (f"{name}[{i}]" for name in names for i in range(1, 5))
        return [known[name] for name in wanted if name in known]

    def wire(source: Component, target: Component, name: str) -> Connection:
        ends = [copy.copy(each) for each in variables(source, name)]
        for end in ends:
            end.type = "Float64"  # the container knows only the names of FMI 3
        return Connection(source, ends, target, variables(target, name))

    time = ModelVariable(
        name="time", type="Real", causality="independent", variability="continuous"
    )
    outer = {time: []}
    for inner in variables(plant, *_RECORDED, ring.event_load):
        shown = ModelVariable(name=inner.name, type="Real", variability="continuous")
        shown.causality = "output"
        if inner.name.startswith(ring.event_load):
            shown.causality = "input"
            shown.start = inner.start
        outer[shown] = [(plant, inner)]
    description = ModelDescription(
        fmiVersion="2.0",
        modelName="Container",
        instantiationToken="container",
        coSimulation=CoSimulation(modelIdentifier="container", fixedInternalStepSize=ring.period),
        modelVariables=list(outer),
    )
    del outer[time]
    wires = [wire(plant, controller, name) for name in ("I", "V") if variables(controller, name)]
    wires.append(wire(controller, plant, "u"))
    unpacked = folder / "container"
    unpacked.mkdir(parents=True)
    configuration = Configuration(False, description, [controller, plant], wires, outer)
    create_container_fmu(configuration, unpacked, folder / "container.fmu")
    return unpacked


def fmpy_container(ring: Ring, folder: Path) -> Array:
    """One call for each recorded row. The container takes the samples between them."""
    description = fmpy.read_model_description(folder, validate=False)
    variables = description.modelVariables
    outputs = [each.valueReference for each in variables if each.causality == "output"]
    loads = [each.valueReference for each in variables if each.causality == "input"]
    fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
    fmu.setupExperiment(tolerance=1e-8, startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    rows = np.empty((ring.samples // ring.stride + 1, 17))
    for row, k in zip(rows, range(0, ring.samples + 1, ring.stride), strict=True):
        row[0] = k * ring.period
        row[1:] = fmu.getReal(outputs)
        if k == ring.event_sample:
            fmu.setReal(loads, ring.event_values)
        fmu.doStep(k * ring.period, ring.stride * ring.period)
    fmu.terminate()
    fmu.freeInstance()
    return rows
