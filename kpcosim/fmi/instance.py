"""One instance of an FMU with its signals, from its making to its end."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from fmpy.fmi1 import FMICallException

from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.calls import FmuCalls
from kpcosim.fmi.console import without_solver_notes
from kpcosim.fmi.description import Interface
from kpcosim.fmi.initialization import enter_initialization, exit_initialization
from kpcosim.fmi.loading import close_log, instantiate, load
from kpcosim.fmi.log import FATAL, Log
from kpcosim.fmi.ports import FmuPort, make_ports
from kpcosim.fmi.ranges import RangeLimit
from kpcosim.fmi.sources import PortStruct, library
from kpcosim.host import releases


class InstanceSetup(NamedTuple):
    """All that a fresh instance of an unpacked FMU starts from."""

    binding: Binding
    folder: Path
    inputs: Vector
    stop_time: float
    tolerance: float
    enforced_limits: tuple[RangeLimit, ...] = ()
    """Those beyond which the FMU refuses to be evaluated. `trials.py` finds this and the next."""

    failing_derivatives: bool = False


class FmuInstance(FmuCalls):
    def __init__(self, binding: Binding, interface: Interface, fmu: Any, log: Log) -> None:
        super().__init__(binding, interface, fmu, log)
        self.input_ports, self._output_ports = make_ports(self)
        self._input_table = _port_table(self.input_ports)
        self._output_table = _port_table(self._output_ports)
        self.struct.inputs = ctypes.addressof(self._input_table)
        self.struct.outputs = ctypes.addressof(self._output_table)
        self.struct.input_count = len(self.input_ports)
        self.struct.output_count = len(self._output_ports)

    def write(self, inputs: Vector) -> None:
        """Set the inputs that have changed."""
        values = np.array(inputs, dtype=float).reshape(self.binding.inputs.size)
        self._check(library().kp_fmu_write_inputs(ctypes.byref(self.struct), values.ctypes))

    def read(self) -> Vector:
        outputs = np.zeros(self.binding.outputs.size)
        self._check(library().kp_fmu_read_outputs(ctypes.byref(self.struct), outputs.ctypes))
        return outputs

    def _check(self, failed: int) -> None:
        if failed:
            raise SimulationError(self.explain(replace(self.struct.failure.read(), time=None)))


def _port_table(ports: list[FmuPort]) -> Any:
    return _table_of(len(ports))(*(port.struct for port in ports))


@cache
def _table_of(ports: int) -> Any:
    """ctypes forgets an array type, and is slow to make it again."""
    return PortStruct * ports


@contextlib.contextmanager
def at_the_start() -> Iterator[None]:
    """Gives a failure the time 0."""
    try:
        yield
    except SimulationError as error:
        raise SimulationError(replace(error.failure, time=0.0)) from None


@contextlib.contextmanager
def initialized(
    setup: InstanceSetup, interface: Interface, look: Callable[[FmuInstance], None] | None = None
) -> Iterator[FmuInstance]:
    """A fresh instance that has just left initialization at time 0. It is never reset or reused.

    `look` is called within initialization.
    """
    description = setup.binding.description
    releases.catch_up()  # some FMUs allow one instance at a time
    fmu = load(description, setup.folder, interface)
    log = Log(description)
    instance = None
    running = False
    try:
        with without_solver_notes(description, interface):
            instantiate(fmu, description, log)
        instance = FmuInstance(setup.binding, interface, fmu, log)
        with at_the_start():
            try:
                enter_initialization(instance, setup.stop_time, _tolerance(setup, interface))
                instance.write(setup.inputs)
                if look:
                    look(instance)
                exit_initialization(instance)
            except FMICallException as error:
                raise instance.refused(error.function[len("fmi2") :], error.status) from None
        running = True
        yield instance
    finally:
        status = instance.close() if instance else 0
        log.report_warnings(instance.struct.warned if instance else 0)
        releases.release(partial(_release, fmu, log, description.major_version, status, running))


def _tolerance(setup: InstanceSetup, interface: Interface) -> float | None:
    """In model exchange Dymola's FMUs take none, and warn of one."""
    is_dymola = (setup.binding.description.tool or "").startswith("Dymola")
    return None if is_dymola and interface == "me" else setup.tolerance


def _release(fmu: Any, log: Log, version: int, status: int, running: bool) -> None:
    """After Fatal nothing of the FMU may run again, not even its destructors."""
    with contextlib.ExitStack() as stack:
        stack.callback(close_log, log)
        if status == FATAL:
            return
        calls = []
        if running and not status:
            calls.append("Terminate")
        if fmu.component:
            calls.append("FreeInstance")
        for name in calls:
            # The results are in, whatever it says now.
            with contextlib.suppress(FMICallException, SimulationError):
                getattr(fmu, f"fmi{version}{name}")(fmu.component)
        fmu.freeLibrary()
