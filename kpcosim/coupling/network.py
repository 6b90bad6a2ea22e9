"""The parts, and the one affine map that all connections and signals make together.

The *sources* are the plant's inputs and then each part's outputs. The *sinks* are the plant's
outputs and then each part's inputs: sinks = gains @ sources + offsets.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from kpcosim.base.signals import Indices, Layout, Matrix, Vector
from kpcosim.coupling.connections import Wire
from kpcosim.coupling.parts import FmuPart, Pin
from kpcosim.coupling.table import GRID
from kpcosim.fmi.binding import Binding, Channel
from kpcosim.fmi.patterns import declared_patterns
from kpcosim.fmi.variables import Element
from kpcosim.host.isolation import SharedArray
from kpcosim.plants.grid import LOADS

Term = tuple[int, int, float]
"""A sink, a source, and the gain between them."""


class LoopCorrection(NamedTuple):
    """Newton's correction of these sinks is `matrix` times their residual. See `loops.py`."""

    sinks: Indices
    matrix: Matrix


@dataclass(frozen=True)
class Network:
    parts: tuple[FmuPart, ...]
    """Those that run by co-simulation come first."""

    inputs: Layout
    outputs: Layout
    gains: csr_array
    offsets: Vector
    feedthrough: csr_array
    """Which sinks each source may follow at once: as its part declares, or is seen to do."""

    running: SharedArray
    """The number, from 1, of the part whose code runs, or 0. It outlives a crash."""

    loop_correction: LoopCorrection | None = None
    """If an algebraic loop passes through a part with co-simulation."""

    @cached_property
    def sources(self) -> list[slice]:
        """Of each part."""
        return slices(self.inputs.size, (part.fmu.binding.outputs.size for part in self.parts))

    @cached_property
    def sinks(self) -> list[slice]:
        return slices(self.outputs.size, (part.fmu.binding.inputs.size for part in self.parts))

    @cached_property
    def source_pins(self) -> dict[int, Pin]:
        return self._pins(self.sources, [part.fmu.binding.output_channels for part in self.parts])

    @cached_property
    def sink_pins(self) -> dict[int, Pin]:
        return self._pins(self.sinks, [part.fmu.binding.input_channels for part in self.parts])

    @cached_property
    def connected_sources(self) -> frozenset[int]:
        """Those that feed a part. The others are only recorded or measured."""
        first = self.gains.indptr[self.outputs.size]
        return frozenset(self.gains.indices[first:].tolist())

    @property
    def stepped(self) -> int:
        """How many parts run by co-simulation."""
        return sum(part.fmu.interface == "cs" for part in self.parts)

    @property
    def part_inputs(self) -> Vector:
        """The start values of all parts' inputs."""
        return np.concatenate([part.fmu.start_inputs for part in self.parts])

    def index_of(self, name: str) -> int:
        return [part.name for part in self.parts].index(name)

    def with_part_inputs(self, values: Vector) -> "Network":
        sinks = np.concatenate([np.zeros(self.outputs.size), values])
        pairs = zip(self.parts, self.sinks, strict=True)
        parts = tuple(part.changed(start_inputs=sinks[where]) for part, where in pairs)
        return replace(self, parts=parts)

    def enter(self, part: int | None) -> None:
        """Notes which part's code is about to run."""
        self.running.array[0] = 0 if part is None else part + 1

    def _pins(self, places: list[slice], channels: list[tuple[Channel, ...]]) -> dict[int, Pin]:
        pins = {}
        for part, where, own in zip(self.parts, places, channels, strict=True):
            for place, channel in enumerate(own, where.start):
                pins[place] = Pin(part.name, Element(channel.variable, channel.at))
        return pins


def slices(first: int, sizes: Iterable[int]) -> list[slice]:
    """Side by side, from `first` on."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=first))]


def adds_to_its_wire(pin: Pin, has_grid: bool) -> bool:
    """What feeds a load of the grid adds to the load that the scenario states."""
    return has_grid and pin.part == GRID and pin.element.name.partition("[")[0] in LOADS


def wires_from(driven: Pin, port_wires: Sequence[Wire]) -> list[Wire]:
    """To the parts' inputs that a signal sets: its pin, or those behind a system's connector."""
    if driven.part:
        return [Wire(driven, driven, 1.0, 0.0)]
    return [wire for wire in port_wires if wire.source.identity == driven.identity]


def connect(
    parts: Sequence[FmuPart],
    wires: Sequence[Wire],
    binding: Binding,
    mapped: Sequence[Pin],
    port_wires: Sequence[Wire],
    has_grid: bool,
) -> Network:
    """`binding` has the plant's signals. Its variables' references are places in `mapped`."""

    def pins_of(channels: Iterable[Channel]) -> list[Pin]:
        return [mapped[channel.variable.reference] for channel in channels]

    driven = pins_of(binding.input_channels)
    shown = pins_of(binding.output_channels)
    fed = {wire.target.identity: wire for wire in (*wires, *port_wires) if wire.source.part}
    to_parts = [wires_from(pin, port_wires) for pin in driven]
    from_parts = [fed.get(pin.identity, Wire(pin, pin, 1.0, 0.0)) for pin in shown]
    inputs = _by_part(wire.target for each in (*to_parts, wires) for wire in each)
    outputs = _by_part(wire.source for wire in (*wires, *from_parts))
    bound = [each.bound(inputs.get(each.name, []), outputs.get(each.name, [])) for each in parts]
    of_the_plant = csr_array((binding.inputs.size, binding.outputs.size))
    of_the_parts = [declared_patterns(part.fmu.binding)[3] for part in bound]
    network = Network(
        tuple(bound),
        binding.inputs,
        binding.outputs,
        gains=csr_array((0, 0)),  # these two need the places that the network gives the pins
        offsets=np.zeros(0),
        feedthrough=csr_array(block_diag([of_the_plant, *of_the_parts], dtype=float)),
        running=SharedArray((1,)),
    )
    source_of = {pin.identity: place for place, pin in network.source_pins.items()}
    sink_of = {pin.identity: place for place, pin in network.sink_pins.items()}

    terms: list[Term] = []
    offsets = np.zeros(network.sinks[-1].stop)
    for wire in wires:
        sink = sink_of[wire.target.identity]
        terms.append((sink, source_of[wire.source.identity], wire.factor))
        offsets[sink] = wire.offset
    for source, channel in enumerate(binding.input_channels):
        for _, target, factor, offset in to_parts[source]:
            if target.identity not in fed or adds_to_its_wire(target, has_grid):
                sink = sink_of[target.identity]
                terms.append((sink, source, factor / channel.factor))
                offsets[sink] += offset - factor * channel.offset / channel.factor
    for sink, (wire, channel) in enumerate(zip(from_parts, binding.output_channels, strict=True)):
        terms.append((sink, source_of[wire.source.identity], channel.factor * wire.factor))
        offsets[sink] = channel.factor * wire.offset + channel.offset

    rows, columns, values = zip(*terms, strict=True)
    gains = csr_array((values, (rows, columns)), shape=(len(offsets), network.sources[-1].stop))
    return replace(network, gains=gains, offsets=offsets)


def _by_part(pins: Iterable[Pin]) -> dict[str, list[Element]]:
    """With each number once."""
    elements: dict[str, list[Element]] = {}
    for pin in {pin.identity: pin for pin in pins}.values():
        elements.setdefault(pin.part, []).append(pin.element)
    return elements
