"""The one table of units: as Modelica and FMI write them (`V.s/A`), and as people do (`mΩ`)."""

import math
import re
import unicodedata
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

SIGNAL_UNITS = {
    "I": "A",
    "V": "V",
    "I_line": "A",
    "load_conductance": "S",
    "load_current": "A",
    "load_power": "W",
    "source_voltage": "V",
    "voltage_reference": "V",
}
BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")


class Unit(NamedTuple):
    """A value in SI is `factor * value + offset`. `dimension` holds the powers of `BASE_UNITS`."""

    dimension: tuple[int, ...]
    factor: float = 1.0
    offset: float = 0.0

    @property
    def ratio(self) -> Fraction:
        """The factor as its digits name it. Dividing by 1000 is exact where 1e-3 is not."""
        return Fraction(repr(self.factor))


_PLAIN = Unit((0,) * len(BASE_UNITS))
_DECADES = {"p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9}
_WITH_PREFIXES = {
    "m": "m",
    "A": "A",
    "K": "K",
    "mol": "mol",
    "rad": "rad",
    "N": "kg.m/s2",
    "Nm": "N.m",
    "Pa": "N/m2",
    "J": "N.m",
    "W": "J/s",
    "VA": "W",
    "var": "W",
    "Wh": "W.h",
    "V": "W/A",
    "C": "A.s",
    "As": "A.s",
    "Ah": "A.h",
    "F": "C/V",
    "Ohm": "V/A",
    "Ω": "V/A",
    "S": "A/V",
    "Wb": "V.s",
    "Vs": "V.s",
    "H": "Wb/A",
    "T": "Wb/m2",
    "Hz": "1/s",
}
# Each symbol as a multiple of other units. No one means megaseconds by "Ms".
_SYMBOLS: dict[str, tuple[Fraction, str]] = {
    **{prefix + "s": (Fraction(10) ** n, "s") for prefix, n in _DECADES.items() if n < 0},
    **{
        prefix + symbol: (Fraction(10) ** n, meaning)
        for prefix, n in {**_DECADES, "": 0}.items()
        for symbol, meaning in _WITH_PREFIXES.items()
    },
    "min": (Fraction(60), "s"),
    "h": (Fraction(3600), "s"),
    "d": (Fraction(24), "h"),
    "g": (Fraction(1, 1000), "kg"),
    "bar": (Fraction(10**5), "Pa"),
    "%": (Fraction(1, 100), "1"),
    "ppm": (Fraction(1, 1_000_000), "1"),
    "deg": (Fraction(math.pi) / 180, "rad"),
    "°": (Fraction(1), "deg"),
    "rpm": (Fraction(360), "deg/min"),
}
_WORDS = {
    "A": "amp|ampere",
    "V": "volt",
    "W": "watt",
    "Ohm": "ohm",
    "S": "siemen",
    "s": "sec|second",
    "ms": "milli",
    "min": "minute",
    "h": "hour",
    "d": "day",
    "deg": "degree",
}
_SPELT_PREFIXES = {"micro": "u", "milli": "m", "kilo": "k", "mega": "M"}
_CELSIUS = Unit(tuple(int(base == "K") for base in BASE_UNITS), 1.0, 273.15)
_LONGEST = 100  # characters: far above any unit, and it keeps the exact factors small
_TIMES = re.compile(r"\s*[.*·⋅]\s*|\s+")
_POWER = re.compile(r"([^\d^+-]+)(?:\^?([-+]?\d{1,2}))?")


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> Unit | None:
    """None for a unit that is not known here. A prefix keeps its case: MA is not mA."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if text.startswith("/"):
        text = "1" + text
    if len(text) >= _LONGEST:
        return None
    if text in ("degC", "°C"):
        return _CELSIUS
    try:
        dimension, factor = _quotient(text)
        unit = Unit(tuple(dimension), float(factor))
    except (KeyError, OverflowError):
        return None
    has_underflowed = unit.factor == 0
    return None if has_underflowed else unit


def declared_unit(name: str, defined: Unit | None = None) -> Unit | None:
    """What an FMU's unit means, if that can be told. `defined` is the FMU's own definition of it.

    A well-known name counts for more: exporters often leave a definition empty or drop its factor.
    """
    return parse_unit(name) or (None if defined == _PLAIN else defined)


def base_unit(name: str) -> dict[str, int | float] | None:
    """The attributes of FMI's BaseUnit element, or None for a unit that is not known here."""
    unit = parse_unit(name)
    if unit is None:
        return None
    attributes: dict[str, int | float] = dict(zip(BASE_UNITS, unit.dimension, strict=True))
    if unit.factor != 1:
        attributes["factor"] = unit.factor
    attributes["offset"] = unit.offset
    return {key: value for key, value in attributes.items() if value}


def symbols_of(dimension: tuple[int, ...]) -> list[str]:
    """Those of one kind, with their prefixes."""
    symbols = (*BASE_UNITS, *_SYMBOLS)
    return [each for each in symbols if tuple(_quotient(each)[0]) == dimension]


def _symbol(text: str) -> str:
    """`Volts`, `kilowatt` and `mOhms` as `V`, `kW` and `mOhm`."""
    for symbol, words in _WORDS.items():
        if found := re.fullmatch(rf"(.?|(?i:micro|milli|kilo|mega))(?i:(?:{words})s?)", text):
            return _SPELT_PREFIXES.get(found[1].lower(), found[1]) + symbol
    return text


def _quotient(text: str) -> tuple[list[int], Fraction]:
    """The powers of `BASE_UNITS` and the factor to SI, from each symbol's meaning in turn.

    Raises KeyError for an unknown symbol, and for `V/A.s`, which may be read in two ways.
    """
    dimension = list(_PLAIN.dimension)
    factor = Fraction(1)
    for place, product in enumerate(map(str.strip, text.split("/"))):
        bracketed = product.startswith("(") and product.endswith(")")
        terms = _TIMES.split(product[1:-1].strip() if bracketed else product)
        is_divisor = place > 0
        if is_divisor and len(terms) > 1 and not bracketed:
            raise KeyError(text)
        if terms == ["1"]:
            continue
        sign = -1 if is_divisor else 1
        for term in terms:
            found = _POWER.fullmatch(term)
            if found is None:
                raise KeyError(text)
            symbol = _symbol(found[1])
            power = sign * int(found[2] or 1)
            if symbol in BASE_UNITS:
                dimension[BASE_UNITS.index(symbol)] += power
                continue
            multiple, meaning = _SYMBOLS[symbol]
            inner, inner_factor = _quotient(meaning)
            dimension = [old + power * new for old, new in zip(dimension, inner, strict=True)]
            factor *= (multiple * inner_factor) ** power
    return dimension, factor
