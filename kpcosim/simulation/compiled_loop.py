"""Hands stretches of samples to `loop.c`."""

import ctypes
import math
from ctypes import c_double, c_longlong, c_void_p

import numpy as np

from kpcosim.host.abi import NativePlant
from kpcosim.simulation.compiled_detector import CompiledDetector, loop_library
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.outcome import escaped_command, escaped_output
from kpcosim.simulation.python_loop import PythonLoop
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.kernel import Kernel

_PLANT_FAILED = 1
_OUTPUT_ESCAPED = 2
_COMMAND_ESCAPED = 3

_TIMES = ("period", "slack", "time")
_COUNTS = (
    *("k", "row", "cursor"),
    *("input_count", "channel_count", "output_count", "size", "column_count", "whole_steps"),
    *("gather_count", "line_size", "switching_count", "draw_count"),
)
_POINTERS = (
    *("plant", "sense", "control", "actuate", "detector"),
    *("row_times", "lower", "upper", "change_times", "change_values", "change_slopes"),
    *("change_channels", "change_kinds", "gather", "table", "marks"),
    *("values", "slopes", "anchor_values", "anchor_times"),
    *("outputs", "later_outputs", "measured", "gathered", "memory", "next_memory", "command"),
    *("line", "fractions", "levels", "mean", "mean_inputs", "scratch", "order"),
)


class _LoopStruct(ctypes.Structure):
    _fields_ = (
        *((name, c_double) for name in _TIMES),
        *((name, c_longlong) for name in _COUNTS),
        *((name, c_void_p) for name in _POINTERS),
    )


def compile_loop(loop: Loop) -> None:
    """Build all that the compiled loop needs. Raises BuildError where that cannot be done."""
    loop_library()
    for kernel in _kernels(loop).values():
        kernel.native()


def _kernels(loop: Loop) -> dict[str, Kernel]:
    kernels = {
        "sense": loop.sensors.kernel if loop.sensors else None,
        "control": loop.controller.step if isinstance(loop.controller, TracedController) else None,
        "actuate": loop.actuator.kernel if loop.actuator else None,
    }
    return {name: kernel for name, kernel in kernels.items() if kernel}


class CompiledLoop:
    """Takes over from a Python loop that has done its first sample, and so has a memory."""

    def __init__(self, begun: PythonLoop, plant: NativePlant) -> None:
        loop = begun.loop
        drive = begun.drive
        self._loop = loop
        self._plant = plant
        self._draws = begun.draws
        self._detector = detector = begun.detector
        kernels = _kernels(loop)
        outputs = loop.outputs.size
        memory = np.zeros(0) if begun.memory is None else begun.memory
        switchings = kernels["actuate"].output_sizes[1] if loop.actuator else 0
        work_sizes = {
            "later_outputs": outputs,
            "next_memory": len(memory),
            "mean_inputs": plant.inputs.size,
            "fractions": switchings,
            "levels": switchings,
            "scratch": max(outputs, len(begun.line)),
        }
        read = np.zeros(outputs)
        gather = begun.gather.tolist()
        measured = begun.measured if loop.sensors else read
        first = gather[0] if gather else 0
        in_place = gather == list(range(first, first + len(gather)))
        of_drive = (
            *("change_times", "change_values", "change_slopes", "change_channels"),
            *("values", "slopes", "anchor_values", "anchor_times"),
        )
        self._arrays = {
            **{name: np.zeros(size) for name, size in work_sizes.items()},
            **{name: getattr(drive, name) for name in of_drive},
            **{n: getattr(begun, n) for n in ("row_times", "table", "marks", "line")},
            "outputs": read,
            "measured": measured,
            "gathered": measured[first:][: len(gather)] if in_place else np.zeros(len(gather)),
            "command": np.zeros(loop.size) if loop.actuator else begun.u,
            "lower": np.array(loop.bounds.lower, dtype=float),
            "upper": np.array(loop.bounds.upper, dtype=float),
            "memory": memory,
            "mean": begun.mean.copy(),
            "change_kinds": begun.change_kinds,
            "gather": begun.gather.astype(np.intc),
            "order": np.arange(switchings, dtype=np.intc),
        }
        self._struct = _LoopStruct(
            period=begun.period,
            slack=begun.slack,
            k=begun.k,
            row=begun.row,
            cursor=drive.cursor,
            input_count=plant.inputs.size,
            channel_count=len(drive.values),
            output_count=outputs,
            size=loop.size,
            column_count=begun.table.shape[1],
            whole_steps=plant.whole_steps,
            gather_count=0 if in_place else len(gather),
            line_size=len(begun.line),
            switching_count=switchings,
            draw_count=loop.sensors.draws.size if loop.sensors else 0,
            plant=ctypes.addressof(plant.struct),
            detector=detector.address if isinstance(detector, CompiledDetector) else None,
            **{name: ctypes.addressof(kernel.native()) for name, kernel in kernels.items()},
            **{name: array.ctypes.data for name, array in self._arrays.items()},
        )

    @property
    def finished(self) -> bool:
        return math.isinf(self._arrays["row_times"][self._struct.row])

    def run(self, samples: int) -> None:
        """Go on for so many samples, or to the end."""
        draws = self._draws.take(samples) if self._draws else np.zeros(1)
        status = loop_library().kp_loop_run(
            ctypes.addressof(self._struct), samples, draws.ctypes.data
        )
        if status == _PLANT_FAILED:
            raise self._plant.failure()
        if status == _OUTPUT_ESCAPED:
            raise escaped_output(self._loop, self._struct.time, self._arrays["outputs"])
        if status == _COMMAND_ESCAPED:
            memories = (
                self._arrays[name] for name in ("memory", "next_memory")
            )  # which take turns
            memory = next(each for each in memories if each.ctypes.data == self._struct.memory)
            command = self._arrays["command"]
            measured = self._arrays["gathered"]
            references = self._arrays["values"][self._plant.inputs.size :]
            raise escaped_command(self._loop, self._struct.k, command, memory, measured, references)
