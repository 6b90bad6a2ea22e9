"""Firmware as a scenario's controller."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import InputError
from kpcosim.firmware.access import Interface
from kpcosim.firmware.build import Firmware
from kpcosim.firmware.instance import FirmwareInstance, FirmwareKernel, driver_library
from kpcosim.firmware.wiring import FirmwareCopy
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
        for name, each in values.items():
            if np.isfinite(each).all():
                numbers = [int(value) if variables[name].is_whole else value for value in each]
                found[_in_key(name)] = numbers if len(set(numbers)) > 1 else numbers[0]
        return found

    @property
    def usual_gains(self) -> list[str]:
        """Those that the scenario sets, if it sets any. Other variables may be flags or states."""
        stated = [_in_key(setting.name) for setting in self.copies[0].settings]
        every = super().usual_gains
        return [name for name in every if name in stated] if stated else every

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
        instance = FirmwareInstance(
            self.firmware, self.interface, self.copies, self.measured, self.references, limits
        )
        sizes = [self.measured.size, self.references.size]
        return TracedController(
            measured=self.measured,
            references=self.references,
            memory=Layout({"k": 1}),
            size=size,
            start=NumericKernel(instance.start, sizes, [1]),
            step=FirmwareKernel(instance, [1, *sizes], [1, size]),
            blame=instance.blame,
            post_mortem=instance.post_mortem,
        )


def _in_key(name: str) -> str:
    """Without quotes, a key's brackets would count the entries of a list."""
    return f'"{name}"' if "[" in name or ":" in name else name
