"""Manual control: a program's commands in the place of a controller's, before its actuator.

The controller goes on computing, so that its last samples are fresh when it takes over again.
"""

import ctypes
from ctypes import c_longlong, c_void_p
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpcosim.base.signals import Indices, Layout, Limits, Vector
from kpcosim.host.abi import KernelStruct, fields
from kpcosim.sampling.python import PythonController
from kpcosim.sampling.task import Task
from kpcosim.simulation.stepping.engines import stepping_library
from kpcosim.tracing.differences import NumericKernel
from kpcosim.tracing.kernel import Kernel


class _ManualStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "law commands channels own_outputs lower upper"), (c_longlong, "count")
    )


@dataclass(frozen=True)
class _ManualControl:
    commands: Vector
    """For each channel of the loop. NaN leaves it to its controller."""

    channels: Indices
    """Those that the task drives. The other fields have an element for each of them."""

    own_outputs: Indices
    lower: Vector
    upper: Vector

    def applied(self, outputs: Vector) -> Vector:
        commands = np.minimum(np.maximum(self.commands[self.channels], self.lower), self.upper)
        is_given = commands == commands
        outputs[self.own_outputs[is_given]] = commands[is_given]
        return outputs


def under_manual_control(task: Task, channels: Layout, commands: Vector, limits: Limits) -> Task:
    """`commands` and `limits` have an element for each channel. Each sample reads the first."""
    places = task.target_places(channels)
    own_outputs = np.array(task.own_outputs, dtype=np.intp)
    manual = _ManualControl(
        commands, places, own_outputs, limits.lower[places], limits.upper[places]
    )
    controller = task.controller
    if isinstance(controller, PythonController):
        return replace(task, controller=_ManualPython(controller, manual))
    return replace(
        task, controller=replace(controller, step=_ManualKernel(controller.step, manual))
    )


class _ManualPython(PythonController):
    def __init__(self, controller: PythonController, manual: _ManualControl) -> None:
        vars(self).update(vars(controller))
        self._manual = manual

    def step(self, memory: Any, measured: Vector, references: Vector) -> tuple[Any, Vector]:
        memory, outputs = super().step(memory, measured, references)
        return memory, self._manual.applied(outputs)


class _ManualKernel(NumericKernel):
    def __init__(self, law: Kernel, manual: _ManualControl) -> None:
        super().__init__(self, law.input_sizes, law.output_sizes)
        self._law = law
        self._manual = manual

    def __call__(self, *vectors: Vector) -> list[Vector]:
        memory, outputs = self._law(*vectors)
        return [memory, self._manual.applied(outputs)]

    def native(self) -> KernelStruct:
        manual = self._manual
        law = self._law.native()
        arrays: dict[str, Any] = {
            "commands": manual.commands,
            "channels": manual.channels.astype(np.intc),
            "own_outputs": manual.own_outputs.astype(np.intc),
            "lower": manual.lower,
            "upper": manual.upper,
        }
        addresses = {name: array.ctypes.data for name, array in arrays.items()}
        struct = _ManualStruct(law=ctypes.addressof(law), count=len(manual.channels), **addresses)
        evaluate = ctypes.cast(stepping_library().kp_manual_step, c_void_p)
        kernel = KernelStruct(evaluate, None, ctypes.addressof(struct))
        self._kept = (kernel, struct, law, arrays)  # the compiled loop points to them
        return kernel
