"""The amplitude of a test signal: above the rounding, and below the limits.

The same signal is tried at two amplitudes. Where the loop is linear, the responses have one shape.
Rounding parts them at a small amplitude, and a limit or a curved law at a large one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeVar

Response = TypeVar("Response")

USUAL = 0.01
"""The first that is tried, as a share of the signal's size at rest."""

_RATIO = 3
"""Of one amplitude to the next."""

LOWEST_STEP = -3  # to a pair whose smaller one is 1e-4, where a solver's error begins to show
_HIGHEST_STEP = 3  # to 27%, beyond which the loop is no longer near its operating point
_HIGHEST_AT_ZERO = 8  # to 66 times the size, which is then a guess
_NO_LIKENESS = 0.3  # with more distortion, a step that brings less shows no direction

ADVICE = (
    "Try it with finer counts, or with the controller's limits farther from the operating point"
)
"""Where no amplitude is linear."""


def amplitude(step: int) -> float:
    """So many steps above the usual one."""
    return float(USUAL * _RATIO**step)


def highest_step(at_zero: bool) -> int:
    """For a signal that rests at zero, or for one that does not."""
    return _HIGHEST_AT_ZERO if at_zero else _HIGHEST_STEP


@dataclass(frozen=True)
class Pair(Generic[Response]):
    """The responses to an amplitude and to a third of it."""

    step: int
    larger: Response
    smaller: Response
    distortion: float
    """How far they differ, as a share of their size. Infinite where that cannot be told."""


def most_linear(
    respond: Callable[[float], Response],
    distortion: Callable[[Response, Response], float],
    good: float,
    *,
    at_zero: bool,
) -> Pair[Response]:
    """Goes down from the usual amplitude, or else up, for as long as the distortion falls."""

    @cache
    def response(step: int) -> Response:
        return respond(amplitude(step))

    def pair(step: int) -> Pair[Response]:
        larger = response(step)
        smaller = response(step - 1)
        return Pair(step, larger, smaller, distortion(larger, smaller))

    highest = highest_step(at_zero)
    best = pair(0)
    for steps in (range(-1, LOWEST_STEP - 1, -1), range(1, highest + 1)):
        if best.step != 0 and best.distortion < _NO_LIKENESS:
            break
        for step in steps:
            if best.distortion <= good:
                return best
            tried = pair(step)
            if tried.distortion < best.distortion:
                best = tried
            elif best.distortion < _NO_LIKENESS:
                break
    return best
