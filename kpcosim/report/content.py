"""The text of a report: tables, and numbers with their units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: ""}


@dataclass(frozen=True)
class Statement:
    """A sentence or two of the answer that a report opens with."""

    text: str
    badge: str = ""
    """A word or two for the top of the page, such as `stable`."""

    tone: Literal["good", "bad", "doubtful", "plain"] = "plain"
    """No badge is green if any statement is bad."""


@dataclass(frozen=True)
class TextTable:
    """Plain text throughout. The first cell of a row labels it."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    page_only: bool = False
    """True for what would make the terminal's answer long."""


@dataclass(frozen=True)
class Sketch:
    """A diagram that only the page shows."""

    name: str
    title: str
    caption: str
    svg: str
    """From a `Canvas`."""


def quantity(value: float | None, unit: str = "", digits: int = 4) -> str:
    """A number with its unit, or a dash for none."""
    return "–" if value is None else f"{value + 0.0:.{digits}g} {unit}".rstrip()


def duration(seconds: float | None) -> str:
    """A time with the prefix that suits it: 100 µs, 5.616 ms, 2 s."""
    if not seconds:
        return quantity(seconds, "s")
    rounded_up = abs(seconds) * 1.00005  # what four digits show as 1000 µs is 1 ms
    power = 3 * math.floor(math.log10(rounded_up) / 3)
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return quantity(seconds / 10.0**power, f"{_PREFIXES[power]}s")
