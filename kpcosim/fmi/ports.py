"""Moving signals in and out of an instance, one call for each type. `fmu.h` is the same in C."""

import ctypes
from collections import defaultdict
from typing import Any

import numpy as np

from kpcosim.base.failures import FailureKind
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Channel, start_values
from kpcosim.fmi.calls import FmuCalls
from kpcosim.fmi.sources import PortStruct
from kpcosim.fmi.variables import Key, Variable

# In the order of `kp_type`.
_TYPES = "float64 float32 int8 uint8 int16 uint16 int32 uint32 int64 uint64"
_STORED_AS = {
    2: {"Real": "float64", "Integer": "int32", "Boolean": "int32"},
    3: {"Boolean": "uint8"},
}
_WHOLE = 1e-9


def accessor(variable: Variable, version: int) -> str:
    """The type's name in the FMU's get and set functions."""
    if variable.type == "Enumeration":
        return "Integer" if version == 2 else "Int64"
    return variable.type


def pointer(array: Any) -> ctypes.c_void_p:
    """An argument that keeps its array alive."""
    return array.ctypes.data_as(ctypes.c_void_p)  # type: ignore[no-any-return]


class Packing:
    """Variables as one call takes them: their value references, and their values end to end."""

    def __init__(self, variables: list[Variable]) -> None:
        self.variables = list({variable.key: variable for variable in variables}.values())
        self.references = np.array([each.reference for each in self.variables], dtype=np.uint32)
        self.size = 0
        self.starts: dict[Key, int] = {}
        for variable in self.variables:
            self.starts[variable.key] = self.size
            self.size += variable.size

    def slot(self, channel: Channel) -> int:
        """Where a channel's value lies, or -1."""
        start = self.starts.get(channel.variable.key)
        return -1 if start is None else start + channel.at


class FmuPort:
    """Some channels of one type. `places` are their positions among the inputs or outputs."""

    def __init__(self, instance: FmuCalls, verb: str, channels: dict[int, Channel]) -> None:
        packing = Packing([channel.variable for channel in channels.values()])
        kind = accessor(packing.variables[0], instance.version)
        dtype = np.dtype(_STORED_AS[instance.version].get(kind, kind.lower()))
        self._error = instance.error
        self.stepwise = not packing.variables[0].is_continuous
        self.references = packing.references
        self.raw = np.zeros(packing.size, dtype)
        self.places = np.array(list(channels), dtype=np.intc)
        self.slots = np.array([packing.slot(each) for each in channels.values()], dtype=np.intc)
        self.factors = np.array([channel.factor for channel in channels.values()])
        self.offsets = np.array([channel.offset for channel in channels.values()])
        self._range = (0.0, 1.0)
        if dtype.kind != "f" and kind != "Boolean":
            # The largest 64-bit integers round up as doubles, out of their type.
            self._range = np.iinfo(dtype).min, np.nextafter(np.iinfo(dtype).max + 1.0, 0)

        in_order = np.arange(packing.size)
        first = int(self.places[0])
        self._direct = bool(
            dtype == np.float64
            and np.array_equal(self.slots, in_order)
            and np.array_equal(self.places, first + in_order)
            and (self.factors == 1).all()
            and not self.offsets.any()
        )
        self._where = slice(first, first + packing.size) if self._direct else self.places
        if verb == "Set":  # an array's elements that are not mapped keep their values
            settings = instance.binding.settings
            self.raw[:] = [x for each in packing.variables for x in start_values(each, settings)]
        self.last = self.raw if self._direct else np.zeros(len(channels))
        self.forget()

        counts = [ctypes.c_size_t(n) for n in (len(self.references), packing.size)]
        arguments = [pointer(self.references), counts[0], pointer(self.raw), counts[1]]
        self._call = instance.bound(verb + kind, *arguments[: instance.version + 1])
        self._call_struct = instance.call_struct(verb + kind)

    def forget(self) -> None:
        """Have the next `write` set the values, whatever they are."""
        self.last[:] = np.nan

    def differs(self, inputs: Vector) -> bool:
        return inputs[self._where].tobytes() != self.last.tobytes()

    def write(self, inputs: Vector) -> None:
        values = inputs[self._where]
        if values.tobytes() == self.last.tobytes():
            return
        if not self._direct:
            self.raw[self.slots] = self._stored((values - self.offsets) / self.factors)
        self.last[:] = values
        try:
            self._call()
        except SimulationError:
            self.forget()
            raise

    def read(self, outputs: Vector) -> None:
        self._call()
        outputs[self._where] = (
            self.raw if self._direct else self.factors * self.raw[self.slots] + self.offsets
        )

    def struct(self) -> PortStruct:
        arrays = ("references", "raw", "places", "slots", "factors", "offsets", "last")
        return PortStruct(
            call=self._call_struct,
            **{name: getattr(self, name).ctypes.data for name in arrays},
            reference_count=len(self.references),
            size=len(self.raw),
            lowest=self._range[0],
            highest=self._range[1],
            type=_TYPES.split().index(self.raw.dtype.name),
            count=len(self.places),
            first=int(self.places[0]) if self._direct else -1,
            stepwise=self.stepwise,
        )

    def _stored(self, values: Vector) -> Vector:
        if self.raw.dtype.kind == "f":
            return values
        whole = np.rint(values)
        lowest, highest = self._range
        fit = (abs(values - whole) <= _WHOLE) & (lowest <= whole) & (whole <= highest)
        if not fit.all():
            raise self._error(FailureKind.NOT_WHOLE, int(self.places[fit.argmin()]))
        return whole


def make_ports(instance: FmuCalls) -> tuple[list[FmuPort], list[FmuPort]]:
    """Those of the inputs and those of the outputs.

    `u` has a port of its own, since the other inputs seldom change and are then not set again.
    """
    binding = instance.binding
    controlled = {
        c.variable.key for c in binding.input_channels[: binding.inputs.sizes.get("u", 0)]
    }
    inputs: dict[object, dict[int, Channel]] = defaultdict(dict)
    for place, channel in enumerate(binding.input_channels):
        variable = channel.variable
        inputs[variable.key[0], variable.is_continuous, variable.key in controlled][place] = channel
    outputs: dict[object, dict[int, Channel]] = defaultdict(dict)
    for place, channel in enumerate(binding.output_channels):
        outputs[channel.variable.key[0]][place] = channel
    return (
        [FmuPort(instance, "Set", channels) for channels in inputs.values()],
        [FmuPort(instance, "Get", channels) for channels in outputs.values()],
    )
