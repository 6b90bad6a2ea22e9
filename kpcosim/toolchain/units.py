"""A unit as Modelica writes it ("kV", "V.s/A", "J/(kg.K)"), in SI base units as FMI wants it."""

import re
from collections import defaultdict

_BASES = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_DERIVED = {
    "N": "kg.m/s2",
    "Pa": "N/m2",
    "J": "N.m",
    "W": "J/s",
    "VA": "W",
    "var": "W",
    "V": "W/A",
    "C": "A.s",
    "F": "C/V",
    "Ohm": "V/A",
    "S": "A/V",
    "Wb": "V.s",
    "H": "Wb/A",
    "T": "Wb/m2",
    "Hz": "1/s",
}
_PREFIXES = {"": 0, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9}
_FACTOR = re.compile(r"([A-Za-z]+)([-+]?\d{1,2})?")
_DECADE = "10"


def base_unit(unit: str) -> dict[str, int | float] | None:
    """The attributes of a BaseUnit element, or None for a unit that is not known here."""
    try:
        powers = _powers(unit)
        factor = 10.0 ** powers[_DECADE]
    except (ValueError, OverflowError):
        return None
    attributes: dict[str, int | float] = {base: powers[base] for base in _BASES if powers[base]}
    return attributes if factor == 1 else attributes | {"factor": factor}


def _powers(unit: str) -> dict[str, int]:
    above, _, below = unit.partition("/")
    if "." in below and not below.startswith("("):
        raise ValueError(unit)
    total: dict[str, int] = defaultdict(int)
    for product, sign in ((above, 1), (below.strip("()") or "1", -1)):
        for factor in product.split(".") if product != "1" else ():
            if not (found := _FACTOR.fullmatch(factor)):
                raise ValueError(unit)
            for base, power in _symbol(found[1]).items():
                total[base] += sign * power * int(found[2] or 1)
    return total


def _symbol(symbol: str) -> dict[str, int]:
    for prefix, decades in _PREFIXES.items():
        name = symbol.removeprefix(prefix)
        if name in _BASES:
            return {name: 1, _DECADE: decades}
        if name in _DERIVED:
            return _powers(_DERIVED[name]) | {_DECADE: decades}
    raise ValueError(symbol)
