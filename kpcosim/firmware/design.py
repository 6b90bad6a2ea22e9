"""Firmware as a scenario's controller."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import InputError, KeyProblem
from kpcosim.firmware.access import C_NAME, Interface, Named
from kpcosim.firmware.build import Firmware, build_firmware
from kpcosim.firmware.instance import FirmwareInstance, FirmwareKernel, driver_library
from kpcosim.firmware.project import CProject
from kpcosim.firmware.wiring import FirmwareCopy, FirmwareMemory, MemoryCell
from kpcosim.laws.law import ALL_NODES
from kpcosim.numerics.matrices import Mask
from kpcosim.sampling.design import ControllerDesign
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.differences import NumericKernel


@dataclass(frozen=True, kw_only=True)
class FirmwareDesign(ControllerDesign):
    """Its state is in its own variables, so it can be run and not linearized.

    Its `written` law is the bare one, for the start.
    """

    firmware: Firmware
    interface: Interface
    copies: tuple[FirmwareCopy, ...]
    measured: Layout
    references: Layout
    step_timeout: float
    project: CProject
    exposed: tuple[str, ...] = ()
    """The variables that its memory has a copy of, after the number of the sample."""

    @property
    def name(self) -> str:
        return self.interface.step.name

    @property
    def description(self) -> str:
        return f"{self.name}, firmware in C"

    @property
    def parameters(self) -> dict[str, Any]:
        """Each variable that can be set and holds no signal. A whole number's value is an int."""
        first = self.copies[0]
        signals = {wire.name for wire in (*first.inputs, *first.outputs)}
        variables = self.firmware.variables
        values = {name: [each.initial] for name, each in variables.items() if name not in signals}
        for number, setting in enumerate(first.settings):
            values[setting.name] = [copy.settings[number].value for copy in self.copies]
        found = {}
        for name, of_copies in values.items():
            if not np.isfinite(of_copies).all():
                continue
            numbers = [int(value) if variables[name].is_whole else value for value in of_copies]
            are_equal = len(set(numbers)) == 1
            found[_in_key(name)] = numbers[0] if are_equal else numbers
        return found

    @property
    def usual_gains(self) -> list[str]:
        """Those that the scenario sets, if it sets any. Other variables may be flags or states."""
        stated = [_in_key(setting.name) for setting in self.copies[0].settings]
        every = super().usual_gains
        if not stated:
            return every
        return [name for name in every if name in stated]

    @property
    def resolutions(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for copy in self.copies:
            whole = [wire for wire in copy.inputs if self.firmware.variables[wire.name].is_whole]
            whole += compress(copy.outputs, self.firmware.whole_outputs)
            for wire in whole:
                signal = wire.signal.removeprefix(ALL_NODES)
                found[signal] = max(abs(wire.scale), found.get(signal, 0.0))
        return found

    @property
    def runs_its_law(self) -> bool:
        return False

    @property
    def timeout(self) -> float:
        return self.step_timeout

    @property
    def why_not_traced(self) -> None:
        return None

    @property
    def traced(self) -> TracedController:
        raise InputError("This needs a law that can be traced, and the controller is firmware.")

    @property
    def vectorized(self) -> None:
        return None

    def used_references(self, surely: bool) -> tuple[Layout, Mask]:
        """The elements that are mapped to variables."""
        references = self.references
        used = np.zeros(references.size, dtype=bool)
        for copy in self.copies:
            for wire in copy.inputs:
                is_unsure = surely and wire.signal.startswith(ALL_NODES)
                if wire.signal in references and not is_unsure:
                    used[references[wire.signal].start + wire.element] = True
        return references, used

    def opened(
        self, signals: Mapping[str, Vector], stop_time: float, tolerance: float
    ) -> AbstractContextManager["FirmwareDesign"]:
        driver_library()  # here, where no time limit runs
        return nullcontext(self)

    @cached_property
    def memory_shapes(self) -> dict[str, tuple[int, ...]]:
        """The variables that get no signal, each with a value for each copy."""
        inputs = {wire.name for wire in self.copies[0].inputs}
        return {name: (self._copy_count,) for name in self.firmware.variables if name not in inputs}

    def exposing(self, keys: Mapping[str, str]) -> "FirmwareDesign":
        """A field or an array's element must be named to the compiler."""
        known = self.firmware.variables
        unknown = [name for name in keys if name not in known and C_NAME.fullmatch(name)]
        # After a variable's name, an index counts the copies.
        named = [Named(keys[n], n) for n in unknown if n.rpartition("[")[0] not in known]
        design = self
        if named:
            interface = replace(self.interface, parameters=(*self.interface.parameters, *named))
            firmware = build_firmware(self.project, interface)
            copies = tuple(copy.numbered_as(firmware.variables) for copy in self.copies)
            design = replace(self, firmware=firmware, interface=interface, copies=copies)
        names = [name for name in (*self.exposed, *keys) if name in design.memory_shapes]
        return replace(design, exposed=tuple(dict.fromkeys(names)))

    def check_memory(self, key: str, entry: str, values: Vector) -> None:
        variable = self.firmware.variables[entry]
        for value in values[~np.isnan(values)]:
            is_fraction = variable.is_whole and not value.is_integer()
            if is_fraction or not variable.lowest <= value <= variable.highest:
                kind = "whole numbers from " if variable.is_whole else ""
                problem = f"is {value:g}, which does not fit. The variable holds {kind}"
                raise KeyProblem(key, f"{problem}{variable.range}.")

    @property
    def _copy_count(self) -> int:
        """On all clocks together."""
        return len(self.wiring.start_input) // len(self.copies[0].outputs)

    def _element(self, copy: FirmwareCopy) -> int:
        """That of a copy's value in an entry."""
        return copy.outputs[0].element if self._copy_count > 1 else 0

    def _first_values(self) -> list[tuple[int, int, float]]:
        """The copy, the variable's number and the value, of all that is stated."""
        found = []
        for entry in self.stated_entries:
            variable = self.firmware.variables[entry.name]
            for number, copy in enumerate(self.copies):
                if entry.is_stated[self._element(copy)]:
                    found.append((number, variable.number, entry.values[self._element(copy)]))
        return found

    def with_gains_of(self, other: ControllerDesign) -> "FirmwareDesign":
        assert isinstance(other, FirmwareDesign)
        return replace(self, firmware=other.firmware, copies=other.copies)

    def for_outputs(self, outputs: tuple[int, ...]) -> "FirmwareDesign":
        """A converter's copy runs on its own clock alone."""
        if len(self.copies) == 1:
            return self
        return replace(self, copies=tuple(self.copies[output] for output in outputs))

    def sampled(self, outputs: Layout) -> TracedController:
        size = len(self.wiring.start_input)
        free = np.full(size, np.inf)
        limits = self.limits or Limits(-free, free)
        memory = Layout({"k": 1} | {f"state_{name}": self._copy_count for name in self.exposed})
        cells = []
        for name, entry in zip(self.exposed, memory.without("k"), strict=True):
            for number, copy in enumerate(self.copies):
                place = memory[entry].start + self._element(copy)
                cells.append(MemoryCell(number, self.firmware.variables[name].number, place))
        instance = FirmwareInstance(
            self.firmware,
            self.interface,
            self.copies,
            self.measured,
            self.references,
            limits,
            FirmwareMemory(memory.size, cells, self._first_values()),
        )
        sizes = [self.measured.size, self.references.size]
        return TracedController(
            measured=self.measured,
            references=self.references,
            memory=memory,
            size=size,
            start=NumericKernel(instance.start, sizes, [memory.size]),
            step=FirmwareKernel(instance, [memory.size, *sizes], [memory.size, size]),
            blame=instance.blame,
            post_mortem=instance.post_mortem,
        )


def _in_key(name: str) -> str:
    """Without quotes, a key's brackets would count the entries of a list."""
    return f'"{name}"' if "[" in name or ":" in name else name
