"""An FMU's own directional derivatives, in the order and units of our vectors."""

import ctypes
from collections.abc import Sequence
from ctypes import c_int, c_size_t, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpcosim.fmi.binding import Channel
from kpcosim.fmi.instance import FmuInstance
from kpcosim.fmi.ports import Packing
from kpcosim.fmi.sources import CallStruct
from kpcosim.host.abi import fields

_FUNCTION = "GetDirectionalDerivative"


class DirectionalStruct(ctypes.Structure):
    _fields_ = fields(
        (CallStruct, "call"),
        (c_void_p, "unknowns knowns seeds results input_slots input_factors slots factors"),
        (c_size_t, "unknown_count known_count seed_count result_count"),
        (c_int, "count"),
    )


def offered(instance: FmuInstance, channels: Sequence[Channel]) -> bool:
    """The standard gives derivatives only of the outputs and rates that the description lists."""
    listed = instance.binding.description.structure.dependencies
    return (
        instance.capabilities.directional_derivatives
        and instance.has(_FUNCTION)
        and all(channel.variable.key in listed for channel in channels)
    )


class Directional:
    """The call that tells how some channels move as the states and continuous inputs move."""

    def __init__(self, instance: FmuInstance, channels: Sequence[Channel]) -> None:
        binding = instance.binding
        inputs = binding.input_channels
        moving = [channel.variable for channel in inputs if channel.variable.is_continuous]
        knowns = Packing([*(state for state, _ in binding.states), *moving])
        unknowns = Packing([channel.variable for channel in channels])
        self._arrays: dict[str, NDArray[Any]] = {
            "unknowns": unknowns.references,
            "knowns": knowns.references,
            "seeds": np.zeros(knowns.size),
            "results": np.zeros(unknowns.size),
            "input_slots": np.array([knowns.slot(channel) for channel in inputs], dtype=np.intc),
            "input_factors": np.array([channel.factor for channel in inputs], dtype=float),
            "slots": np.array([unknowns.slot(channel) for channel in channels], dtype=np.intc),
            "factors": np.array([channel.factor for channel in channels], dtype=float),
        }
        self.struct = DirectionalStruct(
            call=instance.call_struct(_FUNCTION),
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            unknown_count=len(unknowns.references),
            known_count=len(knowns.references),
            seed_count=knowns.size,
            result_count=unknowns.size,
            count=len(channels),
        )
