"""The `min` and `max` that an FMU declares for its states and continuous inputs.

Most FMUs take them as information, and some refuse any value beyond them. `exchange.c` keeps the
differences and the round-off of our methods away from the limits that an FMU enforces.
"""

import ctypes
import math
from ctypes import c_char_p, c_double, c_int
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Limits, Vector
from kpcosim.fmi.binding import Binding, Channel
from kpcosim.fmi.variables import Element
from kpcosim.host.abi import fields

_UNBOUNDED = 1e30  # tools write 1e60 or the largest number for no limit


class RangeLimit(NamedTuple):
    place: int
    """In the vector of the states and then the inputs."""

    value: float
    """In the unit of that vector."""

    side: int
    """1 for an upper limit and -1 for a lower one."""

    refusal: str


class LimitStruct(ctypes.Structure):
    _fields_ = fields((c_int, "place side"), (c_double, "value reach"), (c_char_p, "refusal"))


def declared_limits(binding: Binding) -> list[RangeLimit]:
    limits = []
    for place, channel in enumerate(_channels(binding)):
        variable = channel.variable
        if not variable.is_continuous or variable.min == variable.max:
            continue
        name = Element(variable, channel.at).name
        for side, bound, words in ((-1, variable.min, "minimum"), (1, variable.max, "maximum")):
            is_absolute_zero = bound == 0 and variable.unit == "K"
            if bound is None or not abs(bound) < _UNBOUNDED or is_absolute_zero:
                continue
            refusal = f"'{name}' leaves its declared {words} of {bound:g}, which the FMU refuses."
            our_side = side if channel.factor > 0 else -side
            limits.append(
                RangeLimit(place, _converted(channel, bound, our_side), our_side, refusal)
            )
    return limits


def input_ranges(binding: Binding) -> Limits:
    """Of each input, in our units. Infinite where none is declared."""
    return _ranges(list(binding.input_channels))


def state_ranges(binding: Binding) -> Limits:
    return _ranges(_state_channels(binding))


def inward(values: Vector, change: Vector, ranges: Limits) -> Vector:
    """A positive `change`, turned round wherever it would take a value past its maximum."""
    return np.where(values + change > ranges.upper, -change, change)


def with_room(values: Vector, room: Vector, ranges: Limits, where: slice) -> Vector:
    """Those values that are within their ranges, moved to leave this room on both sides."""
    lower = ranges.lower[where]
    upper = ranges.upper[where]
    is_within = (lower - room <= values) & (values <= upper + room)
    return np.where(is_within, np.clip(values, lower + room, upper - room), values)


def _ranges(channels: list[Channel]) -> Limits:
    lower = np.zeros(len(channels))
    upper = np.zeros(len(channels))
    for i, channel in enumerate(channels):
        variable = channel.variable
        least = -math.inf if variable.min is None else variable.min
        most = math.inf if variable.max is None else variable.max
        lower[i], upper[i] = sorted(channel.factor * end + channel.offset for end in (least, most))
    return Limits(lower, upper)


def _state_channels(binding: Binding) -> list[Channel]:
    return [Channel(state, i, 1.0, 0.0) for state, _ in binding.states for i in range(state.size)]


def _channels(binding: Binding) -> list[Channel]:
    return [*_state_channels(binding), *binding.input_channels]


def _converted(channel: Channel, bound: float, side: int) -> float:
    """So that the round-off of converting it back leaves it within the range."""
    value = channel.factor * bound + channel.offset
    if (channel.factor, channel.offset) == (1, 0):
        return value
    return value - side * 4 * math.ulp(max(abs(value), abs(channel.offset)))
