"""The errors that kpcosim raises on purpose. Each message names the cause, and the remedy."""

import difflib
from collections.abc import Iterable

from kpcosim.base.failures import Failure, FailureKind


class KpcosimError(Exception):
    """Base of every error below."""


class InputError(KpcosimError, ValueError):
    """A scenario, model, FMU or argument is wrong. The command line exits 2."""


class KeyProblem(InputError):
    """Something is wrong with one key. The scenario adds its file's name."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


class NotCoveredError(InputError):
    """A model may be valid Modelica, but the embedded back end does not cover it.

    OpenModelica may build it. A mistake that any tool would refuse is a plain `InputError`.
    """


class BuildError(KpcosimError):
    """A tool that a build needs is missing or has failed. The command line exits 1."""


class SimulationError(KpcosimError):
    """A plant, a solver or a controller could not go on. The command line exits 1."""

    def __init__(self, failure: Failure | str = "") -> None:
        super().__init__(failure)
        self.failure = (
            failure if isinstance(failure, Failure) else Failure(FailureKind.OTHER, detail=failure)
        )


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence, with its leading space, that offers the names nearest to a misspelt one."""
    by_lower: dict[str, list[str]] = {}
    for name in known:
        by_lower.setdefault(name.lower(), []).append(name)
    close = difflib.get_close_matches(word.lower(), by_lower, n=3)
    nearest = [f"'{name}'" for match in close for name in by_lower[match] if name != word]
    return f" Did you mean {' or '.join(nearest)}?" if nearest else ""
