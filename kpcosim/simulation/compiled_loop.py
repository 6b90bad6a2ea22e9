"""Hands stretches of periods to `loop.c`."""

import ctypes
import math
from ctypes import c_double, c_longlong, c_void_p

import numpy as np

from kpcosim.host.abi import NativePlant, fields
from kpcosim.sampling.task import REHEARSALS
from kpcosim.simulation.compiled_task import CompiledTask, TaskStruct
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.outcome import escaped_output
from kpcosim.simulation.peak_detector import loop_library
from kpcosim.simulation.python_loop import PythonLoop
from kpcosim.tracing.controller import TracedController

_PLANT_FAILED = 1
_OUTPUT_ESCAPED = 2
_COMMAND_ESCAPED = 3


class _LoopStruct(ctypes.Structure):
    """It begins with the fields of `kp_board`."""

    _fields_ = fields(
        (c_double, "slack"),
        (c_longlong, "output_count"),
        (c_void_p, "values commands means measured outputs"),
        (c_double, "period"),
        (c_longlong, "k"),
        (c_double, "failed_time"),
        (c_longlong, "failed_task"),
        (c_void_p, "plant"),
        (c_longlong, "whole_steps input_count"),
        (c_void_p, "lower upper later_outputs mean_inputs tasks"),
        (c_longlong, "task_count rehearsals"),
        (c_double, "next_sample next_task_stop"),
        (c_longlong, "channel_count cursor"),
        (c_void_p, "change_times change_values change_slopes change_channels change_kinds"),
        (c_void_p, "slopes anchor_values anchor_times"),
        (c_longlong, "ramping inputs_ramping"),
        (c_void_p, "detector row_times"),
        (c_longlong, "row"),
        (c_void_p, "table"),
        (c_longlong, "column_count size has_actuator has_sensors"),
        (c_void_p, "between_tasks"),
        (c_longlong, "between_count"),
        (c_void_p, "marks"),
    )


def compile_loop(loop: Loop) -> None:
    """Build all that the compiled loop needs. Raises BuildError where that cannot be done."""
    loop_library()
    for task in loop.tasks:
        if sensors := task.hardware.sensors(loop.outputs):
            sensors.kernel.native()
        if isinstance(task.controller, TracedController):
            task.controller.step.native()
        if task.actuator:
            task.actuator.kernel.native()


class CompiledLoop:
    """Takes over from a Python loop that has crossed its first period, and so has memories."""

    def __init__(self, begun: PythonLoop, plant: NativePlant) -> None:
        loop = begun.loop
        drive = begun.drive
        board = begun.board
        self._begun = begun
        self._plant = plant
        self._outputs = np.zeros(loop.outputs.size)
        self._task_structs = (TaskStruct * len(begun.tasks))()
        self._tasks = [
            CompiledTask(task, struct, self._outputs)
            for task, struct in zip(begun.tasks, self._task_structs, strict=True)
        ]
        self._arrays = {
            "values": board.values,
            "commands": board.commands,
            "means": board.means,
            "measured": board.measured,
            "outputs": self._outputs,
            "lower": np.array(loop.bounds.lower, dtype=float),
            "upper": np.array(loop.bounds.upper, dtype=float),
            "later_outputs": np.zeros(loop.outputs.size),
            "mean_inputs": np.zeros(plant.inputs.size),
            "change_times": drive.change_times,
            "change_values": drive.change_values,
            "change_slopes": drive.change_slopes,
            "change_channels": drive.change_channels,
            "change_kinds": begun.change_kinds,
            "slopes": drive.slopes,
            "anchor_values": drive.anchor_values,
            "anchor_times": drive.anchor_times,
            "row_times": begun.row_times,
            "table": begun.table,
            "between_tasks": begun.between_tasks.astype(np.intc),
            "marks": begun.marks,
        }
        detector = begun.detector
        self._struct = _LoopStruct(
            slack=begun.slack,
            output_count=loop.outputs.size,
            period=begun.period,
            k=begun.k,
            plant=ctypes.addressof(plant.struct),
            whole_steps=plant.whole_steps,
            input_count=plant.inputs.size,
            tasks=ctypes.addressof(self._task_structs),
            task_count=len(self._tasks),
            rehearsals=REHEARSALS if begun.linked else 0,
            next_sample=begun.next_sample,
            next_task_stop=begun.next_task_stop,
            channel_count=len(drive.values),
            cursor=drive.cursor,
            detector=detector.address if detector else None,
            row=begun.row,
            column_count=begun.table.shape[1],
            size=loop.size,
            has_actuator=begun.has_actuator,
            has_sensors=begun.has_sensors,
            between_count=len(begun.between_tasks),
            **{name: array.ctypes.data for name, array in self._arrays.items()},
        )

    @property
    def finished(self) -> bool:
        return math.isinf(self._begun.row_times[self._struct.row])

    def run(self, periods: int) -> None:
        """Go on for so many of the shortest periods, or to the end."""
        for task in self._tasks:
            task.draw_for(periods * self._begun.period)
        status = loop_library().kp_loop_run(ctypes.addressof(self._struct), periods)
        if status == _PLANT_FAILED:
            raise self._plant.failure()
        if status == _OUTPUT_ESCAPED:
            raise escaped_output(self._begun.loop, self._struct.failed_time, self._outputs)
        if status == _COMMAND_ESCAPED:
            raise self._tasks[self._struct.failed_task].escaped()
