"""How a run ended."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.signals import Vector, signal_of
from kpcosim.plants.collapse import as_collapse
from kpcosim.sampling.task import Task
from kpcosim.simulation.loop import Loop

Status = Literal["completed", "diverged", "failed"]


@dataclass(frozen=True)
class Outcome:
    status: Status
    time: float
    message: str = ""
    signal: str | None = None
    interrupted: bool = False
    failure: Failure | None = None
    warnings: tuple[str, ...] = ()
    """What the run's FMUs have warned of."""

    @classmethod
    def after(cls, failure: Failure, time: float) -> "Outcome":
        """Of a run whose plant failed on its way from `time`. A collapse is a divergence."""
        failure = as_collapse(failure)
        if failure.kind.is_divergence:
            time = time if failure.time is None else failure.time
            return cls("diverged", time, str(failure), failure.signal, failure=failure)
        return cls("failed", time, str(failure), failure=failure)


class DivergenceError(Exception):
    """Ends a loop from inside."""

    def __init__(self, time: float, signal: str, finding: str, more: str = "") -> None:
        super().__init__(f"{signal} {finding} at t = {time:.6g} s.{more}")
        self.outcome = Outcome("diverged", time, str(self), signal)


def escaped_output(loop: Loop, time: float, outputs: Vector) -> DivergenceError:
    """The error for outputs of which at least one is out of bounds."""
    beyond = np.maximum(loop.bounds.lower - outputs, outputs - loop.bounds.upper)
    i = int(np.argmax(np.nan_to_num(beyond, nan=np.inf)))
    value = outputs[i]
    column = loop.outputs.columns()[i]
    if not math.isfinite(value):
        finding = f"became {value}"
    elif value > loop.bounds.upper[i]:
        finding = f"rose to {value:.6g}, above its bound of {loop.bounds.upper[i]:.6g},"
    else:
        stated = signal_of(column) in loop.stated_bounds
        verb = "collapsed" if loop.bounds.lower[i] > 0 and not stated else "fell"
        finding = f"{verb} to {value:.6g}, below its bound of {loop.bounds.lower[i]:.6g},"
    return DivergenceError(time, column, finding)


def escaped_command(task: Task, k: int, command: Vector, *arguments: Any) -> DivergenceError:
    """The error for a command that is not finite, from the arguments of the controller's step."""
    i = int(np.argmax(np.nan_to_num(abs(command), nan=np.inf)))
    column = f"{task.target.signal}[{task.target.elements[i] + 1}]"
    blame = task.controller.blame
    where = f" It came from {blame(*arguments)}, in sample {k}." if blame else ""
    return DivergenceError(task.clock.time(k), column, f"became {command[i]:.6g}", where)
