"""What a summary says of where its numbers came from."""

from typing import Any

from kpcosim.plants.grid import LOADS
from kpcosim.report.findings import Summary
from kpcosim.scenario.plant_file import PlantFile
from kpcosim.scenario.setup import Setup


def resolved_scenario(setup: Setup) -> Summary:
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


def fmu_identity(file: PlantFile | None) -> Summary | None:
    if file is None:
        return None
    description = file.description
    return {
        "model": description.model_name,
        "sha256": description.sha256,
        "tool": description.tool,
        "fmi_version": description.fmi_version,
        "interface": file.interface,
        "backend": file.backend,
    }
