"""`kpcosim.inspect`."""

from functools import partial
from pathlib import Path

from kpcosim.errors import KpcosimError
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.description import Description, describe
from kpcosim.fmi.loading import load
from kpcosim.numerics.isolation import isolated
from kpcosim.report.result import PathLike
from kpcosim.studies.models.result import InspectResult, InspectSummary, ListedVariable

_LOAD_SECONDS = 30.0


def inspect(fmu: PathLike) -> InspectResult:
    """What an FMU holds, and whether it can run here. It is loaded, in a child process.

    Args:
        fmu: The path of the FMU.

    Returns:
        Its `variables`, and whether it is `runnable`.

    Raises:
        InputError: The file is no FMU that can be read.

    Example:
        >>> kpcosim.inspect("my.fmu").variables
    """
    import pandas as pd

    description = describe(Path(fmu))
    obstacle = description.obstacle() or _load_failure(description)
    variables = [
        ListedVariable.model_validate(v, from_attributes=True) for v in description.variables
    ]
    summary = InspectSummary(
        name=Path(fmu).stem,
        title=description.model_name,
        warnings=list(description.warnings),
        runnable=obstacle is None,
        obstacle=obstacle,
        sha256=description.sha256,
        tool=description.tool,
        fmi_version=description.fmi_version,
        interfaces=list(description.interfaces),
        platforms=list(description.platforms),
        has_sources=description.has_sources,
        states=sum(state.size for state, _ in description.structure.states),
        inputs=[v for v in variables if v.causality == "input"],
        outputs=[v for v in variables if v.causality == "output"],
        parameters=[v for v in variables if v.causality in ("parameter", "structuralParameter")],
    )
    table = pd.DataFrame([dict(v) for v in variables], columns=list(ListedVariable.model_fields))
    return InspectResult(summary, {"variables": table})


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
