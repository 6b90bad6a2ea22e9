"""What travels to a worker, and what comes back. Plain data, which imports nothing heavy."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from kpcosim import __version__

Contents = Mapping[str, bytes]
"""Files that a worker cannot be assumed to see, each by the path `HASH/NAME` that it gets there."""


@dataclass(frozen=True)
class JobInputs:
    """What the cases with one FMU and one set of files share."""

    document: dict[str, Any]
    runs: tuple[str, ...]
    moved: dict[str, str]
    """For each file that the scenario names, its path in the `Contents`."""

    built: str | None
    """The path there of the FMU, if it was built from Modelica."""

    backend: str | None
    controller: str | None = None
    """The path there of the pickled controller, if one was passed in."""

    version: str = __version__

    @property
    def files(self) -> list[str]:
        return [*self.moved.values(), *filter(None, [self.built, self.controller])]


@dataclass(frozen=True, slots=True)
class Job:
    """A case's work. Its values travel beside it, as they would be most of a large sweep's size."""

    identity: str
    """A hash of all that decides its row."""

    case: int
    inputs: JobInputs
    timeout: float
    samples: float
    margin: bool = False
    """True to find the case's margin in place of making its runs."""


@dataclass(frozen=True, slots=True)
class Row:
    status: str
    reason: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    """By column."""

    noise: dict[str, float] = field(default_factory=dict)
    """For each signal, the size of a gap that the solvers alone could make."""

    warnings: list[str] = field(default_factory=list)
    final: bool = True
    """False for a failure that lies with the machine, so that a later sweep tries again."""

    def compact(self) -> "Row":
        """With its names and warnings shared among all rows. They are most of its size."""
        figures, noise = (
            {sys.intern(name): value for name, value in named.items()}
            for named in (self.figures, self.noise)
        )
        warnings = [sys.intern(str(warning)) for warning in self.warnings]
        return replace(self, figures=figures, noise=noise, warnings=warnings)
