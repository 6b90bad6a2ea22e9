"""Which values to try: a scan of the range, then bisection wherever passing changes.

Passing need not be monotone. Stability in the sampling period is not, and a gain can be too low as
well as too high. Bisection from the ends alone would find one such change and hide the others.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from kpcosim.studies.limit.span import KeySpan

TOLERANCE = 0.005
"""The failing value lies within this share of the passing one."""

SCAN_POINTS = 9

_LOG_RATIO = 10.0  # of the ends, from which on the values go in equal ratios
_NEAR_ZERO = 1e-6  # of the range. No share of a limit at 0 could ever be reached
_DIGITS = 4  # of a value, so that it can be typed. They resolve a fifth of the tolerance

Passes = Mapping[float, bool]
"""Whether each value that was tried passes."""


def values_to_try(span: KeySpan, passes: Passes) -> Iterator[float]:
    """The caller adds each value to `passes` before it asks for the next."""
    yield from _scan(span)
    while unresolved := [pair for pair in changes(passes) if not is_resolved(span, *pair)]:
        yield _middle(span, *unresolved[0])


def changes(passes: Passes) -> list[tuple[float, float]]:
    """The neighbours of which one passes and the other fails, the lowest first."""
    return [(low, high) for low, high in pairwise(sorted(passes)) if passes[low] != passes[high]]


def is_resolved(span: KeySpan, low: float, high: float) -> bool:
    return high - low <= _resolution(span, low, high)


def trials_left(span: KeySpan, passes: Passes) -> int:
    """An estimate, which takes the scan to find one change."""
    if (unscanned := len(set(_scan(span)) - passes.keys())) > 0:
        return unscanned + SCAN_POINTS
    ratios = ((high - low) / _resolution(span, low, high) for low, high in changes(passes))
    return sum(math.ceil(math.log2(ratio)) for ratio in ratios if ratio > 1)


def is_logarithmic(low: float, high: float) -> bool:
    smaller, larger = sorted((abs(low), abs(high)))
    return low * high > 0 and larger >= _LOG_RATIO * smaller


def _resolution(span: KeySpan, low: float, high: float) -> float:
    if span.is_whole:
        return 1.0
    if low * high <= 0:
        return _NEAR_ZERO * (span.high - span.low)
    return TOLERANCE * min(abs(low), abs(high))


def _scan(span: KeySpan) -> list[float]:
    spaced = np.geomspace if is_logarithmic(span.low, span.high) else np.linspace
    grid = spaced(span.low, span.high, SCAN_POINTS).tolist()
    inner = [_rounded(span, value, low, high) for low, value, high in _triples(grid)]
    ends = [round(end) if span.is_whole else end for end in (span.low, span.high)]
    return list(dict.fromkeys([*ends, *inner]))


def _triples(values: list[float]) -> Iterator[tuple[float, float, float]]:
    return zip(values, values[1:], values[2:], strict=False)


def _middle(span: KeySpan, low: float, high: float) -> float:
    middle = (low + high) / 2
    if low * high > 0 and not span.is_whole:
        middle = math.copysign(math.sqrt(abs(low)) * math.sqrt(abs(high)), low)
    return _rounded(span, middle, low, high)


def _rounded(span: KeySpan, value: float, low: float, high: float) -> float:
    """To few digits, unless that would take it to one of its neighbours."""
    if span.is_whole:
        return round(value)
    short = float(f"{value:.{_DIGITS}g}")
    return short if low < short < high else value
