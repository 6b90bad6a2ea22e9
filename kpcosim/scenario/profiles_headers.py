"""What a column's header says: a name, however it is spelt, and perhaps a unit."""

import re
import unicodedata
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

from kpcosim.units import parse_unit

# For each SI unit of a profile, the usual ones. A header may have these in another case.
USUAL = {
    "A": ("A", "uA", "μA", "mA", "kA", "MA"),
    "V": ("V", "uV", "μV", "mV", "kV", "MV"),
    "W": ("W", "uW", "μW", "mW", "kW", "MW"),
    "S": ("S", "uS", "μS", "mS", "kS", "MS"),
    "s": ("s", "ns", "us", "μs", "ms", "min", "h"),
}
_WORDS = {
    "A": "amps?|amperes?",
    "V": "volts?",
    "W": "watts?",
    "S": "siemens",
    "us": "microseconds",
    "ms": "msec|millis|milliseconds",
    "s": "secs?|seconds?",
    "min": "minutes",
    "h": "hours",
}
_LONGEST = 200  # the patterns below take quadratic time
_BRACKETED = re.compile(r"(.+?)\s*[(（\[]\s*(?!\d+\s*[)）\]])([^()\[\]]*?)\s*[)）\]]")
_APPENDED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/,]+)([^\W\d_]+)")


def scale(unit: str, base: str) -> Fraction | None:
    """A unit as a multiple of an SI unit. None if it is no such thing, or is in doubt, as `mw`."""
    text = unicodedata.normalize("NFKC", unit) or base
    text = next((s for s, word in _WORDS.items() if re.fullmatch(word, text, re.IGNORECASE)), text)
    alike = [name for name in USUAL.get(base, ()) if name.casefold() == text.casefold()]
    if len(alike) > 1:  # m or M: the prefix keeps its case, though many write mw for megawatts
        alike = [name for name in alike if name[0] == text[0] and text != "mw"]
    found, wanted = parse_unit(alike[0] if alike else text), parse_unit(base)
    return found.ratio if found and wanted and found.dimension == wanted.dimension else None


def is_scaled(unit: str) -> bool:
    """True for a unit such as kW or %, whose numbers are not the SI ones."""
    return unit == "%" or any(scale(unit, base) not in (None, 1) for base in USUAL)


def split_unit(header: str) -> tuple[str, str]:
    """`P (kW)`, `P [kW]`, `P / kW`, `P in kW` and `P_kW` are all `P` and `kW`."""
    if len(header) > _LONGEST:
        return header, ""
    if match := _BRACKETED.fullmatch(header):
        return match[1], "" if match[2] == "-" else match[2]
    match = _APPENDED.fullmatch(header)
    if match and any(scale(match[2], base) for base in USUAL):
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
