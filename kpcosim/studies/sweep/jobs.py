"""What travels to a worker, and what comes back. Plain data, which imports nothing heavy."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from kpcosim import __version__

Contents = Mapping[str, bytes]
"""What files hold, by their hashes."""


@dataclass(frozen=True)
class Parcel:
    """A file that a worker needs, and cannot be assumed to see."""

    name: str
    sha256: str


@dataclass(frozen=True)
class Kit:
    """What the cases with one FMU and one set of profiles share."""

    document: dict[str, Any]
    runs: tuple[str, ...]
    files: dict[str, Parcel]
    """By the paths that the scenario has for them."""

    built: Parcel | None
    """The FMU, if it was built from Modelica."""

    backend: str | None
    version: str = __version__

    @property
    def parcels(self) -> list[Parcel]:
        return [*self.files.values(), *([self.built] if self.built else [])]


@dataclass(frozen=True)
class Job:
    kit: Kit
    values: dict[str, Any]
    timeout: float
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
