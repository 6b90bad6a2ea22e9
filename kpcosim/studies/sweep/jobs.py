"""What travels to a worker, and what comes back. Plain data, which imports nothing heavy."""

import sys
from collections.abc import Mapping, Sequence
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

    @property
    def foreign(self) -> bool:
        """Whether a case may run other code than ours."""
        return self.backend != "embedded" or self.files != [self.built]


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


Batch = Sequence[tuple[Job, Mapping[str, Any]]]
"""Jobs of the same inputs, each with its values, that travel together."""

BATCH_SECONDS = 0.25
"""What a batch should take. If a step takes twice that, the jobs after it go back."""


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


@dataclass(frozen=True)
class Reply:
    rows: list[Row]
    """Of a batch's first jobs. None at all asks for it again, with its files."""

    seconds: float = 0.0
