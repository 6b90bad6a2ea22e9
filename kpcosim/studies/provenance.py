"""What a summary says of where its numbers came from."""

from collections.abc import Mapping
from typing import Any

from kpcosim.plants.grid import LOADS
from kpcosim.records import Record
from kpcosim.scenario.plant_file import PlantFile
from kpcosim.scenario.setup import Setup
from kpcosim.simulation.outcome import Status
from kpcosim.units import SIGNAL_UNITS


class FmuIdentity(Record):
    model: str
    sha256: str
    tool: str | None
    fmi_version: str
    interface: str
    backend: str | None

    def fingerprint(self) -> str:
        return f"FMI {self.fmi_version}, {self.tool}, SHA-256 {self.sha256[:16]}…"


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
    return next((run.status for run in troubled.values()), "completed"), "\n".join(messages)


def signal_units(setup: Setup) -> dict[str, str]:
    units = {name: SIGNAL_UNITS.get(name, "") for name in setup.outputs}
    return units | {"u": "V" if setup.design.converter == "buck" else ""}


def resolved_scenario(setup: Setup) -> dict[str, Any]:
    """The scenario with its overrides and defaults, and with paths that hold in any folder."""
    scenario = setup.scenario
    resolved = scenario.tables.model_dump(mode="json", exclude_none=True)
    resolved["simulation"].setdefault("record_interval", setup.clock.period)
    for name in LOADS if "grid" in resolved else ():
        resolved["grid"].setdefault(name, setup.timeline.start[name].tolist())
    plant = resolved["plant"]
    files: list[tuple[Any, str | int]] = [
        (plant, key) for key in ("fmu", "modelica") if key in plant
    ]
    files += [(plant["libraries"], i) for i in range(len(plant.get("libraries", ())))]
    files += [(profile, "file") for profile in resolved.get("profiles", ())]
    for holder, key in files:
        holder[key] = str(scenario.path(holder[key]))
    return resolved


def fmu_identity(file: PlantFile | None) -> FmuIdentity | None:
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
    )
