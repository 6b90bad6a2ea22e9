"""How signals go in and out of an instance, with one call for each type. `fmu.h` moves them."""

from collections import defaultdict
from typing import Any

import numpy as np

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


def accessor(variable: Variable, version: int) -> str:
    """The type's name in the FMU's get and set functions."""
    if variable.type == "Enumeration":
        return "Integer" if version == 2 else "Int64"
    return variable.type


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
        self.places = np.array(list(channels), dtype=np.intc)
        slots = np.array([packing.slot(each) for each in channels.values()], dtype=np.intc)
        factors = np.array([channel.factor for channel in channels.values()])
        offsets = np.array([channel.offset for channel in channels.values()])
        raw = np.zeros(packing.size, dtype)
        if verb == "Set":  # an array's elements that are not mapped keep their values
            settings = instance.binding.settings
            raw[:] = [x for each in packing.variables for x in start_values(each, settings)]

        in_order = np.arange(packing.size)
        first = int(self.places[0])
        needs_no_conversion = bool(
            dtype == np.float64
            and np.array_equal(slots, in_order)
            and np.array_equal(self.places, first + in_order)
            and (factors == 1).all()
            and not offsets.any()
        )
        self.last = raw if needs_no_conversion else np.zeros(len(channels))
        """The values that were set last."""
        self.last[:] = np.nan

        self._arrays = {
            "references": packing.references,
            "raw": raw,
            "places": self.places,
            "slots": slots,
            "factors": factors,
            "offsets": offsets,
            "last": self.last,
        }
        lowest, highest = _whole_range(kind, dtype)
        self.struct = PortStruct(
            call=instance.call_struct(verb + kind),
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            reference_count=len(packing.references),
            size=packing.size,
            lowest=lowest,
            highest=highest,
            type=_TYPES.split().index(dtype.name),
            count=len(channels),
            first=first if needs_no_conversion else -1,
            stepwise=not packing.variables[0].is_continuous,
        )


def _whole_range(kind: str, dtype: np.dtype[Any]) -> tuple[float, float]:
    """The whole numbers that a type holds. For a real type it has no meaning."""
    if dtype.kind == "f" or kind == "Boolean":
        return 0.0, 1.0
    limits = np.iinfo(dtype)
    # The largest 64-bit integers round up as doubles, out of their type.
    return limits.min, np.nextafter(limits.max + 1.0, 0)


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
