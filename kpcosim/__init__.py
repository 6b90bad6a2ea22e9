"""See what sampling does to a controller. `docs/python-api.md` describes the names below."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kpcosim.errors import BuildError, InputError, KpcosimError, SimulationError
    from kpcosim.protocols import Controller
    from kpcosim.studies.export.study import export
    from kpcosim.studies.margin.study import margin
    from kpcosim.studies.models.study import build, init, inspect
    from kpcosim.studies.passivity.study import check
    from kpcosim.studies.results import (
        CheckResult,
        ExportResult,
        InspectResult,
        MarginResult,
        Result,
        RunResult,
        SweepResult,
        load_result,
    )
    from kpcosim.studies.run.study import Interrupted, run
    from kpcosim.studies.sweep.study import sweep

__version__ = "0.1.0"

__all__ = [
    "BuildError",
    "CheckResult",
    "Controller",
    "ExportResult",
    "InputError",
    "InspectResult",
    "Interrupted",
    "KpcosimError",
    "MarginResult",
    "Result",
    "RunResult",
    "SimulationError",
    "SweepResult",
    "build",
    "check",
    "export",
    "init",
    "inspect",
    "load_result",
    "margin",
    "run",
    "sweep",
]

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "studies.passivity.study": ("check",),
    "studies.export.study": ("export",),
    "studies.models.study": ("build", "init", "inspect"),
    "studies.margin.study": ("margin",),
    "studies.run.study": ("Interrupted", "run"),
    "studies.sweep.study": ("sweep",),
    "errors": ("BuildError", "InputError", "KpcosimError", "SimulationError"),
    "protocols": ("Controller",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'kpcosim' has no attribute '{name}'")
    home = next((home for home, names in _HOMES.items() if name in names), "studies.results")
    return getattr(import_module(f"kpcosim.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
