"""The copies of a firmware in one task, run by `instance.c`.

They are loaded as a run starts, in its child process. So each run has fresh ones.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int, c_longlong, c_void_p
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from kpcosim.base.keys import counted
from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KpcosimError
from kpcosim.firmware.access import Interface
from kpcosim.firmware.build import Firmware
from kpcosim.firmware.loading import LoadedFirmware
from kpcosim.firmware.wiring import FirmwareCopy, FirmwareMemory, VariableWire
from kpcosim.fmi.log import close_with_collector, warn
from kpcosim.host import releases
from kpcosim.host.abi import KernelStruct, fields
from kpcosim.host.compiler import LIBRARY_SUFFIX, load_library, read_sources
from kpcosim.host.isolation import SharedArray
from kpcosim.host.processes import ChildDiedError
from kpcosim.host.scratch import Scratch
from kpcosim.tracing.differences import NumericKernel

# As in `instance.c`: a place in `activity`, two phases, and two of the kernel's arguments.
_PHASE = 0
_OUTSIDE = 0
_IN_INIT = 1
_MEASURED = 1
_REFERENCES = 2

_Addresses = c_void_p * 3
_BY_ZERO = "a whole number was divided by zero"
_WRONG_ADDRESS = "a pointer or an index was wrong, or a register has no stub"
_ASSERT = "an assert failed"
_USUAL_CAUSES = {
    "signal SIGFPE": _BY_ZERO,
    "signal SIGSEGV": _WRONG_ADDRESS,
    "signal SIGABRT": _ASSERT,
    # Windows has codes for them. Its `abort` gives the last, or 3.
    "exit code 0xc0000094": _BY_ZERO,
    "exit code 0xc0000005": _WRONG_ADDRESS,
    "exit code 0xc00000fd": "the stack overflowed",
    "exit code 0xc0000409": _ASSERT,
}
if sys.platform == "win32":
    _USUAL_CAUSES["exit code 3"] = _ASSERT


class _FirmwareInput(ctypes.Structure):
    _fields_ = fields(
        (c_double, "scale offset lowest highest first_overflow first_overflow_sample"),
        (c_longlong, "overflows"),
        (c_int, "argument index is_whole"),
    )


class _FirmwareOutput(ctypes.Structure):
    _fields_ = fields((c_double, "scale offset lowest highest"), (c_int, "index"))


class _FirmwareCell(ctypes.Structure):
    _fields_ = fields((c_void_p, "get"), (c_int, "variable place"))


class _FirmwareStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "copies inputs outputs written read cells activity"),
        (c_int, "copy_count input_count output_count cell_count"),
    )


class FirmwareInstance:
    def __init__(
        self,
        firmware: Firmware,
        interface: Interface,
        copies: Sequence[FirmwareCopy],
        measured: Layout,
        references: Layout,
        limits: Limits,
        memory: FirmwareMemory,
    ) -> None:
        self._firmware = firmware
        self._interface = interface
        self._copies = copies
        self._measured = measured
        self._references = references
        self._limits = limits
        self._memory = memory
        self._activity = SharedArray((3,))
        self._owner = os.getpid()
        self._struct: _FirmwareStruct | None = None

    def start(self, measured: Vector, references: Vector) -> list[Vector]:
        """Load each copy, set its parameters, write the first samples and call `init`."""
        assert os.getpid() != self._owner, "firmware runs in a child process alone"
        loaded = self._load()
        for copy, library in zip(self._copies, loaded, strict=True):
            for setting in copy.settings:
                library.set(setting.variable.number, setting.value)
        before_init = self._settings_in(loaded)
        self._connect(loaded)
        close_with_collector(self._end)
        self._warn_of_fractions()
        memory = np.zeros(self._memory.size)
        self._call("kp_start", [memory, measured, references], [])
        after_init = self._settings_in(loaded)
        for name in before_init:
            if after_init[name] != before_init[name]:
                warn(
                    f"The firmware's init function changes the parameter {name}, so the "
                    "scenario's value may have no effect. Give it its first value where it is "
                    "defined."
                )
        for number, variable, value in self._memory.first_values:
            loaded[number].set(variable, value)
        for cell in self._memory.cells:
            memory[cell.place] = loaded[cell.copy].get(cell.variable)
        return [memory]

    def step(self, memory: Vector, measured: Vector, references: Vector) -> list[Vector]:
        results = [np.zeros(len(memory)), np.zeros(len(self._limits.lower))]
        self._call("kp_sample", [memory, measured, references], results)
        return results

    def kernel_struct(self) -> KernelStruct:
        """Before the start this only compiles."""
        evaluate = ctypes.cast(driver_library().kp_sample, c_void_p)
        if self._struct is None:
            return KernelStruct()
        return KernelStruct(evaluate, None, ctypes.addressof(self._struct))

    def blame(self, *arguments: Vector) -> str:
        return f"the firmware's {self._interface.step.name}"

    def post_mortem(self, end: KpcosimError, time_of: Callable[[int], float]) -> str | None:
        """In the parent, whose child has died or was stopped. None if not in this firmware."""
        phase, number, sample = map(int, self._activity.array)
        self._activity.array[_PHASE] = _OUTSIDE
        if phase == _OUTSIDE:
            return None
        who = f"The firmware{self._copies[number].place}"
        if phase == _IN_INIT and self._interface.init:
            where = f"{self._interface.init.name}, before sample 0"
        else:
            where = f"{self._interface.step.name}, in sample {sample} at t = {time_of(sample):g} s"
        if not isinstance(end, ChildDiedError):
            return (
                f"{who} did not return from {where}, and was stopped. Look for an endless loop, "
                "such as a wait for a flag that only hardware sets. If it is only slow, raise the "
                "controller's timeout."
            )
        cause = _USUAL_CAUSES.get(str(end))
        hint = f" Most often this means that {cause}." if cause else ""
        return f"{who} crashed in {where} ({end}).{hint}"

    def _load(self) -> list[LoadedFirmware]:
        scratch = Scratch()
        loaded = [
            LoadedFirmware(self._firmware.code, scratch.path / f"copy{number}{LIBRARY_SUFFIX}")
            for number in range(len(self._copies))
        ]
        if os.name == "posix":  # which keeps what is loaded, so that a crash leaves no files
            scratch.remove()
        releases.at_end_of_job(partial(_unload, loaded, scratch))
        return loaded

    def _warn_of_fractions(self) -> None:
        """A fraction is no error, since a sweep's ranges and tolerances give such values."""
        settings = (setting for copy in self._copies for setting in copy.settings)
        rounded = {each.name: each for each in settings if each.value != each.stated}
        for name, setting in rounded.items():
            warn(
                f"The firmware's {name} holds whole numbers, so it gets {setting.value:.0f} in "
                f"place of {setting.stated:.10g}."
            )

    def _settings_in(self, loaded: Sequence[LoadedFirmware]) -> dict[str, list[float]]:
        """The value of each parameter in each copy."""
        return {
            setting.name: [library.get(setting.variable.number) for library in loaded]
            for setting in self._copies[0].settings
        }

    def _connect(self, loaded: Sequence[LoadedFirmware]) -> None:
        first = self._copies[0]
        entries = [library.address(name) for library in loaded for name in ("init", "step")]
        inputs = [self._input(wire) for copy in self._copies for wire in copy.inputs]
        outputs = [self._output(wire) for copy in self._copies for wire in copy.outputs]
        cells = [
            _FirmwareCell(loaded[cell.copy].address("get"), cell.variable, cell.place)
            for cell in self._memory.cells
        ]
        self._arrays: dict[str, Any] = {
            "cells": (_FirmwareCell * len(cells))(*cells),
            "copies": (c_void_p * len(entries))(*entries),
            "inputs": (_FirmwareInput * len(inputs))(*inputs),
            "outputs": (_FirmwareOutput * len(outputs))(*outputs),
            "written": (c_double * len(first.inputs))(),
            "read": (c_double * len(first.outputs))(),
        }
        self._struct = _FirmwareStruct(
            **{name: ctypes.addressof(array) for name, array in self._arrays.items()},
            activity=self._activity.array.ctypes.data,
            copy_count=len(loaded),
            cell_count=len(cells),
            input_count=len(first.inputs),
            output_count=len(first.outputs),
        )

    def _input(self, wire: VariableWire) -> _FirmwareInput:
        variable = self._firmware.variables[wire.name]
        is_measured = wire.signal in self._measured
        layout = self._measured if is_measured else self._references
        return _FirmwareInput(
            scale=wire.scale,
            offset=wire.offset,
            lowest=variable.lowest,
            highest=variable.highest,
            argument=_MEASURED if is_measured else _REFERENCES,
            index=layout[wire.signal].start + wire.element,
            is_whole=variable.is_whole,
        )

    def _output(self, wire: VariableWire) -> _FirmwareOutput:
        return _FirmwareOutput(
            scale=wire.scale,
            offset=wire.offset,
            lowest=self._limits.lower[wire.element],
            highest=self._limits.upper[wire.element],
            index=wire.element,
        )

    def _call(self, name: str, arguments: Sequence[Vector], results: Sequence[Vector]) -> None:
        assert self._struct is not None
        given = _Addresses(*(vector.ctypes.data for vector in arguments))
        found = _Addresses(*(vector.ctypes.data for vector in results))
        getattr(driver_library(), name)(given, found, ctypes.byref(self._struct))

    def _end(self) -> None:
        """Warn of each variable that a signal did not fit, in the copy where it first did not."""
        driver_library().kp_flush()
        wires = [(copy, wire) for copy in self._copies for wire in copy.inputs]
        pairs = zip(wires, self._arrays["inputs"], strict=True)
        earliest_first = sorted(pairs, key=lambda pair: pair[1].first_overflow_sample)
        reported = set()
        for (copy, wire), counts in earliest_first:
            if counts.overflows and wire.name not in reported:
                reported.add(wire.name)
                value = wire.offset + wire.scale * counts.first_overflow
                warn(
                    f"{wire.signal} did not fit the variable {wire.name}{copy.place} in "
                    f"{counted(counts.overflows, 'sample')}, and was kept within its range, "
                    f"{self._firmware.variables[wire.name].range}. The first was sample "
                    f"{counts.first_overflow_sample:.0f}, where {value:.6g} needed "
                    f"{counts.first_overflow:.10g}."
                )


class FirmwareKernel(NumericKernel):
    """An instance's step, for both loops. Its memory begins with the number of the sample."""

    can_compile = True

    def __init__(self, instance: FirmwareInstance, inputs: list[int], outputs: list[int]) -> None:
        super().__init__(instance.step, inputs, outputs)
        self._instance = instance

    def __reduce__(self) -> tuple[Any, ...]:
        return FirmwareKernel, (self._instance, self.input_sizes, self.output_sizes)

    def native(self) -> KernelStruct:
        self._kept = self._instance.kernel_struct()  # the compiled loop points to it
        return self._kept


@cache
def driver_library() -> ctypes.CDLL:
    return load_library(read_sources(Path(__file__).with_suffix(".c")))


def _unload(loaded: Sequence[LoadedFirmware], scratch: Scratch) -> None:
    for library in loaded:
        library.unload()
    scratch.remove()
