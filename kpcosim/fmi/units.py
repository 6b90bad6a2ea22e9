"""From the unit that an FMU declares to the SI unit of a signal."""

from typing import NamedTuple


class Scale(NamedTuple):
    """A value in SI is `factor * value + offset`. `dimension` holds the powers of `BASE_UNITS`."""

    dimension: tuple[int, ...]
    factor: float = 1.0
    offset: float = 0.0


BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd")

_DIMENSIONS = {
    "V": (1, 2, -3, -1),
    "A": (0, 0, 0, 1),
    "W": (1, 2, -3),
    "S": (-1, -2, 3, 2),
    "Ohm": (1, 2, -3, -2),
    "F": (-1, -2, 4, 2),
    "H": (1, 2, -2, -2),
    "J": (1, 2, -2),
    "C": (0, 0, 1, 1),
    "N": (1, 1, -2),
    "Hz": (0, 0, -1),
    "s": (0, 0, 1),
    "m": (0, 1),
    "K": (0, 0, 0, 0, 1),
}
_PREFIXES = {
    **{"": 1.0, "G": 1e9, "M": 1e6, "k": 1e3, "m": 1e-3},
    **{"u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12},
}
_PLAIN = Scale((0,) * len(BASE_UNITS))
_NAMED = {"1": _PLAIN, "%": _PLAIN._replace(factor=0.01)} | {
    prefix + symbol: Scale((*powers, *_PLAIN.dimension[len(powers) :]), factor)
    for symbol, powers in _DIMENSIONS.items()
    for prefix, factor in _PREFIXES.items()
}


def scale_of(name: str, defined: Scale | None = None) -> Scale | None:
    """What a unit means, if that can be told. `defined` is the FMU's own definition of it.

    A well-known name counts for more: exporters often leave a definition empty or drop its factor.
    """
    return _NAMED.get(name.strip()) or (None if defined == _PLAIN else defined)
