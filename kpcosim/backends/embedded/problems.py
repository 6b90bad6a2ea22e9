"""The two reasons not to build a model: it has a mistake, or it is beyond this back end."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from kpcosim.errors import InputError, KpcosimError, NotCoveredError

OPENMODELICA_HINT = "To export it, install OpenModelica and pass --backend openmodelica."


class Place(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


def mistake(place: Place, text: str) -> InputError:
    """For what is wrong in any tool, or too large. OpenModelica would not help."""
    return InputError(f"{place}: {text}")


def refusal(construct: str, place: Place, remedy: str = "") -> NotCoveredError:
    """For valid Modelica that we do not cover."""
    sentences = [f"{place}: the embedded back end does not cover {construct}."]
    if remedy:
        sentences.append(remedy)
    return NotCoveredError(" ".join([*sentences, OPENMODELICA_HINT]))


class Unplaced(Exception):
    """Raised by code that does not know where in the model it is."""

    def at(self, place: Place) -> InputError:
        raise NotImplementedError


class Invalid(Unplaced):
    """With the text of a `mistake`."""

    def at(self, place: Place) -> InputError:
        return mistake(place, str(self))


class Uncovered(Unplaced):
    """With the construct of a `refusal`."""

    def at(self, place: Place) -> InputError:
        return refusal(str(self), place)


@contextmanager
def located(place: Place) -> Iterator[None]:
    """Gives this place to what goes wrong within and has none yet."""
    try:
        yield
    except (KpcosimError, OSError):
        raise
    except Exception as error:
        raise placed(error, place) from error


def placed(error: Exception, place: Place) -> InputError:
    """A failure of the compiler itself says nothing against the model, which omc may build."""
    if isinstance(error, Unplaced):
        return error.at(place)
    if isinstance(error, MemoryError):
        return mistake(place, "there is not enough memory to build this.")
    if isinstance(error, RecursionError):
        return refusal("classes, values or expressions that are nested this deeply", place)
    return refusal(f"this, on which it has failed ({type(error).__name__}: {error})", place)
