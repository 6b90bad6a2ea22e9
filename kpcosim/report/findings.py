"""What every command finds, as plain data. Reports are made from this alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kpcosim import __version__
from kpcosim.scenario.reading import Scenario

if TYPE_CHECKING:
    from pandas import DataFrame

RESULT_FORMAT = 1

Summary = dict[str, Any]

Progress = Callable[[str, float], None]
"""Is told what is being done, and the fraction of that which is done."""


def no_progress(stage: str, fraction: float) -> None:
    """For callers that do not follow the progress."""


@dataclass(frozen=True)
class Findings:
    summary: Summary
    """Fit for JSON. It is saved as `summary.json`."""

    tables: dict[str, "DataFrame"] = field(default_factory=dict)
    """Each is saved as `NAME.csv`."""

    attachments: dict[str, bytes] = field(default_factory=dict)
    """Further files by name: C sources and FMUs."""


def heading(command: str, scenario: Scenario) -> Summary:
    """The keys that every summary begins with."""
    return {
        "format": RESULT_FORMAT,
        "kpcosim": __version__,
        "command": command,
        "name": scenario.name,
        "title": scenario.title,
    }
