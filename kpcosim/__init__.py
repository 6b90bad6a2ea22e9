"""See what sampling does to a controller. `docs/python-api.md` describes the names below."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kpcosim.api.checking import check
    from kpcosim.api.exporting import export
    from kpcosim.api.fmus import build, init, inspect
    from kpcosim.api.margins import margin
    from kpcosim.api.results import (
        CheckResult,
        ExportResult,
        InspectResult,
        MarginResult,
        Result,
        RunResult,
        SweepResult,
        load_result,
    )
    from kpcosim.api.running import Interrupted, run
    from kpcosim.api.sweeping import sweep
    from kpcosim.errors import BuildError, InputError, KpcosimError, SimulationError
    from kpcosim.protocols import Controller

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
    "api.checking": ("check",),
    "api.exporting": ("export",),
    "api.fmus": ("build", "init", "inspect"),
    "api.margins": ("margin",),
    "api.running": ("Interrupted", "run"),
    "api.sweeping": ("sweep",),
    "errors": ("BuildError", "InputError", "KpcosimError", "SimulationError"),
    "protocols": ("Controller",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'kpcosim' has no attribute '{name}'")
    home = next((home for home, names in _HOMES.items() if name in names), "api.results")
    return getattr(import_module(f"kpcosim.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
