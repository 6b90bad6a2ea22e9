"""What `kpcosim inspect` finds in an FMU."""

from functools import partial
from pathlib import Path

from kpcosim import __version__
from kpcosim.errors import KpcosimError
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.description import Description, describe
from kpcosim.fmi.loading import load
from kpcosim.numerics.isolation import isolated
from kpcosim.report.findings import RESULT_FORMAT, Findings

_LOAD_SECONDS = 30.0
_COLUMNS = ("name", "causality", "variability", "type", "unit", "min", "max", "description")


def inspection(path: Path) -> Findings:
    import pandas as pd

    description = describe(path)
    obstacle = description.obstacle() or _load_failure(description)
    variables = [
        {column: getattr(variable, column) for column in _COLUMNS}
        | {"shape": list(variable.shape), "start": variable.start}
        for variable in description.variables
    ]
    summary = {
        "format": RESULT_FORMAT,
        "kpcosim": __version__,
        "command": "inspect",
        "name": path.stem,
        "title": description.model_name,
        "status": "completed",
        "warnings": list(description.warnings),
        "runnable": obstacle is None,
        "obstacle": obstacle,
        "sha256": description.sha256,
        "tool": description.tool,
        "fmi_version": description.fmi_version,
        "interfaces": list(description.interfaces),
        "platforms": list(description.platforms),
        "has_sources": description.has_sources,
        "states": sum(state.size for state, _ in description.structure.states),
        "inputs": [v for v in variables if v["causality"] == "input"],
        "outputs": [v for v in variables if v["causality"] == "output"],
        "parameters": [
            v for v in variables if v["causality"] in ("parameter", "structuralParameter")
        ],
    }
    table = pd.DataFrame(variables, columns=[*_COLUMNS, "shape", "start"])
    return Findings(summary, {"variables": table})


def _load_failure(description: Description) -> str | None:
    """Only the loader can tell that a library which the FMU needs is missing."""
    try:
        with unpacked(description) as folder:
            isolated(partial(_load, description, folder), _LOAD_SECONDS)
    except KpcosimError as error:
        return str(error)
    return None


def _load(description: Description, folder: Path) -> None:
    for interface in description.interfaces:
        load(description, folder, interface)
