"""What a column's header says: a name, however it is spelt, and perhaps a unit."""

import re
import unicodedata
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

_PREFIXES: dict[str, Fraction | int] = {
    "μ": Fraction(1, 10**6),
    "u": Fraction(1, 10**6),
    "m": Fraction(1, 1000),
    "k": 1000,
}
_WORDS = {
    "A": ("amp", "amps", "ampere", "amperes"),
    "V": ("volt", "volts"),
    "W": ("watt", "watts"),
    "S": ("siemens",),
}
_SCALES: dict[str, dict[str, Fraction | int]] = {
    base: {**dict.fromkeys((base, *words), 1), **{p + base: f for p, f in _PREFIXES.items()}}
    for base, words in _WORDS.items()
}
_SCALES["W"]["MW"] = 10**6
_SCALES["s"] = {
    "ns": Fraction(1, 10**9),
    **dict.fromkeys(("μs", "us", "microseconds"), Fraction(1, 10**6)),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), Fraction(1, 1000)),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minutes"), 60),
    **dict.fromkeys(("h", "hours"), 3600),
}
_LONGEST = 200  # the patterns below take quadratic time
_BRACKETED = re.compile(r"(.+?)\s*[(（\[]\s*(?!\d+\s*[)）\]])([^()\[\]]*?)\s*[)）\]]")
_APPENDED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/,]+)([^\W\d_]+)")


def scale(unit: str, base: str) -> Fraction | None:
    """A unit as a multiple of an SI unit. None if it is no such thing, or is in doubt, as `mw`."""
    known, unit = _SCALES.get(base, {}), unicodedata.normalize("NFKC", unit)
    if not unit or unit in known:
        return Fraction(known.get(unit, 1))
    alike = {factor for name, factor in known.items() if name.casefold() == unit.casefold()}
    return Fraction(alike.pop()) if len(alike) == 1 else None


def units_of(base: str) -> list[str]:
    return [unit for unit in _SCALES[base] if len(unit) <= 2 or unit == "min"]


def is_scaled(unit: str) -> bool:
    """True for a unit such as kW or %, whose numbers are not the SI ones."""
    return unit == "%" or any(scale(unit, base) not in (None, 1) for base in _SCALES)


def split_unit(header: str) -> tuple[str, str]:
    """`P (kW)`, `P [kW]`, `P / kW`, `P in kW` and `P_kW` are all `P` and `kW`."""
    if len(header) > _LONGEST:
        return header, ""
    if match := _BRACKETED.fullmatch(header):
        return match[1], "" if match[2] == "-" else match[2]
    match = _APPENDED.fullmatch(header)
    if match and any(scale(match[2], base) for base in _SCALES):
        return match[1], match[2]
    return header, ""


def matching(name: str, known: Iterable[str]) -> list[str]:
    """The name itself, or else those that differ from it in case and punctuation alone."""
    known = list(known)
    return [k for k in known if k == name] or [k for k in known if _plain(k) == _plain(name)]


@lru_cache(maxsize=1 << 16)
def _plain(name: str) -> str:
    """Separators go, except between digits: `P1[2]` is not `P[12]`."""
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", name).casefold())
    return "".join(f"[{word}]" if word.isdigit() else word for word in words)
