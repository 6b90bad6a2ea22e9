"""What travels to a worker, and what comes back. Plain data, which imports nothing heavy."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

Contents = Mapping[str, bytes]
"""Files that a worker cannot be assumed to see, each by the path `HASH/NAME` that it gets there."""

TablePath = tuple[str | int, ...]
"""Where a table is in a scenario, as in ("profiles", 0)."""


# Keys of a row's figures that are no figure of a run.
JUDGED = "requirements"
MEANINGS = "meanings"
LOST_LOAD = "lost_load"
LOST_POWER = "lost_power"


def state_file(fingerprint: str) -> str:
    """The path in the `Contents` of a state of `host.surroundings`."""
    return f"{fingerprint}/state"


@dataclass(frozen=True)
class Surroundings:
    """For cases whose code may read any file: where the sweep's own process stands."""

    directory: str
    import_path: list[str]
    sources: dict[str, str]
    """For each source file that the scenario names, its full path."""

    fingerprints: list[str]
    """Of those sources."""

    texts: dict[TablePath, list[str]]
    """For each FMU that has string parameters, their start values."""

    sent: dict[str, str] = field(default_factory=dict)
    """`Snapshot.sent` at the time that a batch leaves."""


@dataclass(frozen=True)
class JobInputs:
    """What the cases with one FMU and one set of files share. Paths are those in the `Contents`."""

    document: dict[str, Any]
    runs: tuple[str, ...]
    version: str
    controller: str | None = None
    """The pickled controller, if one was passed in."""

    moved: dict[str, str] = field(default_factory=dict)
    """Each FMU and profile, by its name in the scenario."""

    built: str | None = None
    """The plant's FMU, if it was built from Modelica."""

    backend: str | None = None
    prebuilt: dict[TablePath, str] = field(default_factory=dict)
    """The FMU of each other table that names Modelica."""

    surroundings: Surroundings | None = None

    @property
    def files(self) -> list[str]:
        files = [*self.moved.values(), *self.prebuilt.values()]
        files += filter(None, [self.built, self.controller])
        if self.surroundings:
            files += map(state_file, set(self.surroundings.sent.values()))
        return files

    @property
    def foreign(self) -> bool:
        """Whether a case may run other code than ours."""
        is_ours = self.backend == "embedded" and self.files == [self.built]
        return not is_ours or self.surroundings is not None


@dataclass(frozen=True, slots=True)
class Job:
    """A case's work. Its values travel beside it, as they would be most of a large sweep's size."""

    identity: str
    """A hash of all that is known to decide its row before it runs."""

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
    spoils_worker: bool = False
    """True for a failure that may lie with the worker, which then takes no other case."""

    reads: dict[str, str] = field(default_factory=dict)
    """The fingerprint of each thing that the user's code has read, by its key."""

    unseen: str = ""
    """What that code does by which it may have read more. Such a row is never used again."""

    def compact(self) -> "Row":
        """With its names and warnings shared among all rows. They are most of its size."""
        figures = {sys.intern(name): value for name, value in self.figures.items()}
        noise = {sys.intern(name): value for name, value in self.noise.items()}
        warnings = [sys.intern(str(warning)) for warning in self.warnings]
        return replace(self, figures=figures, noise=noise, warnings=warnings, reads={})


@dataclass(frozen=True)
class Reply:
    rows: list[Row]
    """Of a batch's first jobs. None at all asks for it again, with its files."""

    seconds: float = 0.0
