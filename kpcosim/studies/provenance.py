"""What a summary says of where its numbers came from."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, cast

from pydantic import PlainSerializer

from kpcosim.analysis.figures.inputs import input_kinds
from kpcosim.base.records import Record
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.fmi.variables import Element
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.state_equations import STATE
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.outcome import Status

if TYPE_CHECKING:
    from kpcosim.coupling.plant import CoupledPlant

StatedScenario = Annotated[
    ScenarioFile, PlainSerializer(lambda tables: tables.model_dump(mode="json", exclude_none=True))
]
"""With its overrides and defaults. As JSON it has only the keys that a scenario file could have."""


def stated_scenario(experiment: Experiment) -> ScenarioFile:
    return ScenarioFile.model_validate(experiment.scenario)


class Coupling(Record):
    """Of a plant that is made of parts."""

    parts: "dict[str, FmuIdentity]"
    connections: list[tuple[str, str, str, str]]
    """A part, its output, a part and its input."""

    step: float | None = None
    """Between two exchanges with the parts that run by co-simulation, in s."""

    error: float | None = None
    """The most that halving the step to that has changed an output, as a share of its swing."""


class FmuIdentity(Record):
    model: str
    sha256: str
    tool: str | None
    fmi_version: str
    interface: str
    backend: str | None
    coupling: Coupling | None = None

    def fingerprint(self) -> str:
        return (
            f"FMI {self.fmi_version}, {self.tool or 'tool not stated'}, SHA-256 {self.sha256[:16]}…"
        )


class StateVariable(Record):
    """As the FMU declares it."""

    name: str
    unit: str


class RunEnd(Record):
    """How a run was made, and how it ended."""

    status: Status
    message: str
    end_time: float
    method: str


def overall_status(runs: Mapping[str, RunEnd], failure: str | None) -> tuple[Status, str]:
    """With its message. `failure` is what went wrong outside any run."""
    troubled = {name: run for name, run in runs.items() if run.status != "completed"}
    messages = [f"The {name} run {run.status}: {run.message}" for name, run in troubled.items()]
    if failure:
        return "failed", "\n".join([*messages, failure])
    if not troubled:
        return "completed", ""
    first = next(iter(troubled.values()))
    return first.status, "\n".join(messages)


def signal_units(experiment: Experiment) -> dict[str, str]:
    known = experiment.plant.signal_units | SIGNAL_UNITS
    units = {name: known.get(name, "") for name in experiment.plant.outputs}
    units |= dict.fromkeys(experiment.memory_signals, "")
    inputs = {"u": experiment.plant.port.input_unit or ""}
    inputs |= {name: kind.unit for name, kind in input_kinds(experiment).items()}
    return {name: _shown_unit(unit) for name, unit in (units | inputs).items()}


def state_variables(experiment: Experiment) -> list[StateVariable]:
    """One for each element of x. Empty unless the scenario maps the state of its own plant."""
    plant = experiment.plant
    if not (plant.foreign and STATE in plant.outputs):
        return []
    binding = plant.fmu.binding
    return [
        StateVariable(name=Element(variable, at).name, unit=_shown_unit(variable.unit))
        for variable, at, *_ in binding.output_channels[binding.outputs[STATE]]
    ]


def _shown_unit(unit: str | None) -> str:
    return "" if unit in (None, "1") else unit


def fmu_identity(file: FmuPlant | None) -> FmuIdentity | None:
    if file is None:
        return None
    description = file.description
    return FmuIdentity(
        model=description.model_name,
        sha256=description.sha256,
        tool=description.tool,
        fmi_version=description.fmi_version,
        interface=file.interface,
        backend=file.backend,
        coupling=_coupling(cast("CoupledPlant", file)) if file.is_coupled else None,
    )


def _coupling(plant: "CoupledPlant") -> Coupling:
    parts = {}
    for name, part in plant.parts.items():
        if identity := fmu_identity(part.fmu):
            parts[name] = identity.model_copy(update={"model": part.model_name})
    error = plant.coupling_error
    return Coupling(
        parts=parts,
        connections=[
            (source.part, source.element.name, target.part, target.element.name)
            for source, target, *_ in plant.wires
        ],
        step=error.step if error else None,
        error=error.share if error else None,
    )
