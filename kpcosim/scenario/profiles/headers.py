"""What a column's header says: a name, however it is spelt, and perhaps a unit."""

import re
import unicodedata
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

from kpcosim.base.quantities import split_quantity
from kpcosim.base.units import Unit, parse_unit

# For each SI unit of a profile, the usual ones. A header may have these in another case.
USUAL = {
    "A": ("A", "uA", "μA", "mA", "kA", "MA"),
    "V": ("V", "uV", "μV", "mV", "kV", "MV"),
    "W": ("W", "uW", "μW", "mW", "kW", "MW"),
    "S": ("S", "uS", "μS", "mS", "kS", "MS"),
    "s": ("s", "ns", "us", "μs", "ms", "min", "h"),
}
_LONGEST = 200  # the patterns below take quadratic time
_BRACKETED = re.compile(r"(.+?)\s*[(（\[]\s*(?!\d+\s*[)）\]])([^()\[\]]*?)\s*[)）\]]")
_SPICE = re.compile(r"(I[bcdegsx]?|V)\(([^()]+)\)", re.IGNORECASE)
_APPENDED = re.compile(r"(.+?)(?:\s+in\s+|[\s_/,]+)([^\W\d_]+)")
_BEFORE_A_REMARK = re.compile(r"(.+?)\s*[(\[]\s*([^\W\d_]+)\s*[)\]][^()\[\]]+")
_LETTERED = re.compile(r"(channel|kanal|canal|phase|probe) [A-Z]", re.IGNORECASE)  # A is no unit
_CHANNEL = re.compile(r"(CH\d)(m?[VAW])")  # Rigol's CH1V
_WITH_ZONE = re.compile(r"(.+?),? ((?:GMT|UTC)(?: ?[-+][\d:]+)?)")  # HOBO's Date Time, GMT-05:00
_DIRECT = re.compile(r"(?<=[VAW]) ?_?(?:DC|dc)$")  # a multimeter's VDC and mADC
_REMARKS = re.compile(
    r"((remark|comment|note|annotation|event|alarm|marker|label|flag)s?|status|quality|"
    r"bemerkung(en)?|kommentar|index|record|sample|scan|number|no\.?|nr\.?|#)( ?\d*)",
    re.IGNORECASE,
)


def header_unit(text: str, base: str = "") -> Unit | None:
    """A header's unit, of any kind. Where its case is in doubt, it is taken to be like `base`."""
    text = _DIRECT.sub("", unicodedata.normalize("NFKC", text))
    for usual in (USUAL.get(base, ()), *USUAL.values()):
        alike = [name for name in usual if name.casefold() == text.casefold()]
        if len(alike) > 1:  # m or M: the prefix keeps its case, though many write mw for megawatts
            return None if text == "mw" else parse_unit(text[0] + alike[0][1:])
        if alike:
            return parse_unit(alike[0])
    return parse_unit(text)


@lru_cache(maxsize=1 << 10)
def scale(unit: str, base: str) -> Fraction | None:
    """A unit as a multiple of an SI unit. None if it is no such thing, or is in doubt, as `mw`."""
    found = header_unit(unit or base, base)
    wanted = parse_unit(base)
    return found.ratio if found and wanted and found.dimension == wanted.dimension else None


def probe_factor(probe: float | str, unit: str, base: str | None) -> Fraction | None:
    """What turns a column in `unit` into a signal in `base`. None if the units do not fit.

    A probe is marked either way round, as `10 A/V` or `100 mV/A`, and gives volts unless told.
    """
    column = header_unit(unit or "V", "V")
    if column is None:
        return None
    if not isinstance(probe, str):
        return column.ratio * Fraction(repr(probe))
    number, name = split_quantity(probe) or (Fraction(0), "")
    marked = parse_unit(name)
    wanted = parse_unit(base or "")
    if not (marked and wanted and number):
        return None
    for power in (1, -1):
        powers = zip(column.dimension, marked.dimension, strict=True)
        if (
            tuple(of_column + power * of_probe for of_column, of_probe in powers)
            == wanted.dimension
        ):
            return column.ratio * (number * marked.ratio) ** power
    return None


def is_scaled(unit: str) -> bool:
    """True for a unit such as kW or %, whose numbers are not the SI ones."""
    return unit == "%" or any(scale(unit, base) not in (None, 1) for base in USUAL)


@lru_cache(maxsize=1 << 12)
def split_unit(header: str) -> tuple[str, str]:
    """`P (kW)`, `P [kW]`, `P / kW`, `P in kW`, `P_kW` and `P [kW](Hourly)` are `P` and `kW`."""
    if len(header) > _LONGEST or _LETTERED.fullmatch(header):
        return header, ""
    if match := _SPICE.fullmatch(header):  # I(Rload) is the current of a part, in A
        base = "V" if match[1].upper() == "V" else "A"
        if not scale(match[2], base):
            return header, base
    if match := _CHANNEL.fullmatch(header) or _WITH_ZONE.fullmatch(header):
        return match[1], match[2]
    if match := _BRACKETED.fullmatch(header):
        name, bracketed = match.groups()
        if header_unit(bracketed) is None and _is_usual(split_unit(name)[1]):
            return split_unit(name)  # the brackets hold a remark
        return name, "" if bracketed == "-" else bracketed
    for pattern in (_APPENDED, _BEFORE_A_REMARK):
        match = pattern.fullmatch(header)
        if match and _is_usual(match[2]):
            return match[1], match[2]
    return header, ""


def _is_usual(unit: str) -> bool:
    return bool(unit) and any(scale(unit, base) for base in USUAL)


def names_remarks(header: str) -> bool:
    """True for a column that is no signal, whatever it holds: remarks, or the rows' numbers."""
    return bool(_REMARKS.fullmatch(header))


def matching(name: str, known: Iterable[str]) -> list[str]:
    """The name itself, or else those that differ from it in case and punctuation alone."""
    known = list(known)
    return [k for k in known if k == name] or [k for k in known if _plain(k) == _plain(name)]


@lru_cache(maxsize=1 << 16)
def _plain(name: str) -> str:
    """Separators go, except between digits: `P1[2]` is not `P[12]`."""
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", name).casefold())
    return "".join(f"[{word}]" if word.isdigit() else word for word in words)
