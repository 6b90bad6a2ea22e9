"""An FMU's own directional derivatives, in the order and units of our vectors."""

import ctypes
from collections.abc import Sequence
from ctypes import c_size_t, c_void_p

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.fmi.binding import Channel
from kpcosim.fmi.instance import FmuInstance
from kpcosim.fmi.ports import Packing, pointer
from kpcosim.fmi.sources import CallStruct
from kpcosim.host.abi import fields

_FUNCTION = "GetDirectionalDerivative"


class DirectionalStruct(ctypes.Structure):
    _fields_ = fields(
        (CallStruct, "call"),
        (c_void_p, "unknowns knowns seeds results input_slots input_factors slots factors"),
        (c_size_t, "unknown_count known_count seed_count result_count"),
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
    """How some channels move at the FMU's present point, as states and continuous inputs move."""

    def __init__(self, instance: FmuInstance, channels: Sequence[Channel]) -> None:
        binding = instance.binding
        inputs = instance.binding.input_channels
        moving = [channel.variable for channel in inputs if channel.variable.is_continuous]
        knowns = Packing([*(state for state, _ in binding.states), *moving])
        unknowns = Packing([channel.variable for channel in channels])
        self._knowns = knowns.references
        self._unknowns = unknowns.references
        self._seeds = np.zeros(knowns.size)
        self._results = np.zeros(unknowns.size)
        self._input_slots = np.array([knowns.slot(channel) for channel in inputs], dtype=np.intc)
        self._input_factors = np.array([channel.factor for channel in inputs], dtype=float)
        self._slots = np.array([unknowns.slot(channel) for channel in channels], dtype=np.intc)
        self._factors = np.array([channel.factor for channel in channels], dtype=float)
        self._moving = self._input_slots >= 0

        def sized(array: object, count: int, always: bool = False) -> Sequence[object]:
            return [pointer(array), c_size_t(count)][: 2 if always or instance.version == 3 else 1]

        self._call_struct = instance.call_struct(_FUNCTION)
        self._call = instance.bound(
            _FUNCTION,
            *sized(self._unknowns, len(self._unknowns), always=True),
            *sized(self._knowns, len(self._knowns), always=True),
            *sized(self._seeds, knowns.size),
            *sized(self._results, unknowns.size),
        )

    def __call__(self, dx: Vector, dv: Vector) -> Vector:
        self._seeds[: len(dx)] = dx
        self._seeds[self._input_slots[self._moving]] = (dv / self._input_factors)[self._moving]
        self._call()
        return np.asarray(self._factors * self._results[self._slots])

    def struct(self) -> DirectionalStruct:
        arrays = [name for name, kind, *_ in DirectionalStruct._fields_ if kind is c_void_p]
        return DirectionalStruct(
            self._call_struct,
            *(getattr(self, f"_{name}").ctypes.data for name in arrays),
            *(len(each) for each in (self._unknowns, self._knowns, self._seeds, self._results)),
        )
