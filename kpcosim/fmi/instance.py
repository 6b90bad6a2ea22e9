"""One instance of an FMU, from its making to its end, and what to say when a call fails."""

import contextlib
import ctypes
import inspect
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fmpy.fmi1 import FMICallException

from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.description import Interface
from kpcosim.fmi.initialization import initialize
from kpcosim.fmi.loading import Log, load
from kpcosim.fmi.ports import Port, make_ports
from kpcosim.fmi.sources import CallStruct, FmuStruct, PortStruct
from kpcosim.fmi.variables import Element
from kpcosim.numerics import releases
from kpcosim.numerics.abi import PlantStruct, SystemStruct
from kpcosim.signals import Vector

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4
WHOLE_REFUSAL = "takes whole numbers within its type"

# Both faces write a failure with these keys in braces, and `explain` puts in the words.
_PHRASES = {
    **{"2": "Discard", "3": "Error", "4": "Fatal", "5": "Pending"},
    "terminated": "the FMU asked to end the simulation. Stop the scenario sooner.",
    "stuck": "the FMU returns early from its step again and again, and does not get to its end.",
    "restless": "the FMU's event iteration does not settle. Give its switches some hysteresis.",
    "uneven": (
        "the FMU takes steps of one length only, and this one differs. Make the stop time, the "
        "record interval, the delay and the times of events multiples of the period."
    ),
    "unfit": f"{WHOLE_REFUSAL}. Make it jump between such values, not ramp.",
}
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int)


class Instance:
    """`fmu` is FMPy's object, for all that happens once. `bound` gives the calls of each step."""

    def __init__(self, binding: Binding, interface: Interface, fmu: Any, log: Log) -> None:
        self.binding, self.fmu, self._log = binding, fmu, log
        self.version = binding.description.major_version
        self.capabilities = binding.description.capabilities[interface]
        self.struct = FmuStruct(component=fmu.component, version=self.version)
        self._names: dict[str, bytes] = {}  # keeps alive what C points to
        self.input_ports, self.output_ports = make_ports(self)
        self._tables: list[Any] = []

    def initialize(self, inputs: Vector, stop_time: float, tolerance: float) -> None:
        try:
            try:
                initialize(self, inputs, stop_time, tolerance)
            except FMICallException as error:
                raise self._refused(error.function[len("fmi2") :], error.status) from error
        except SimulationError as error:
            raise SimulationError(self.explain(f"In initialization, {error}")) from error

    def close(self) -> int:
        """Make any later call an error, and not a crash. Returns the status that broke it, or 0."""
        status: int = self.struct.broken
        self.struct.broken, self.struct.broken_by = ERROR, b"The closed instance"
        return status

    def has(self, name: str) -> bool:
        return not inspect.isfunction(getattr(self.fmu.dll, self._spelt(name)))  # see `_Exports`

    def call_struct(self, name: str) -> CallStruct:
        """`name` is a function's, without "fmi2" or "fmi3"."""
        function = getattr(self.fmu.dll, self._spelt(name))
        if not self.has(name):
            function()  # raises, saying so
        return CallStruct(ctypes.cast(function, ctypes.c_void_p).value, self._encoded(name))

    def bound(self, name: str, *arguments: Any) -> Callable[[], None]:
        """A call whose arguments are ctypes objects that are made once and then only refilled."""
        function = _PROTOTYPE(self.call_struct(name).function)
        call, state = (
            partial(function, ctypes.c_void_p(self.fmu.component), *arguments),
            self.struct,
        )

        def checked() -> None:
            status = state.broken or call()
            if status and status != WARNING:
                raise self._refused(name, status)

        return checked

    def write(self, inputs: Vector, *, stepwise: bool = True) -> None:
        """Set the inputs that have changed. Without `stepwise`, only the continuous ones."""
        for port in self.input_ports:
            if stepwise or not port.stepwise:
                port.write(inputs)

    def read(self, outputs: Vector) -> Vector:
        for port in self.output_ports:
            port.read(outputs)
        return outputs

    def native(self, face: PlantStruct | SystemStruct) -> Any:
        """A pointer to the `kp_fmu`, which from now on writes its failures to `face`."""

        def table(ports: list[Port]) -> int:
            self._tables.append((PortStruct * len(ports))(*(port.struct() for port in ports)))
            return ctypes.addressof(self._tables[-1])

        state = self.struct
        state.message = ctypes.addressof(face) + type(face).message.offset
        state.inputs, state.input_count = table(self.input_ports), len(self.input_ports)
        state.outputs, state.output_count = table(self.output_ports), len(self.output_ports)
        return ctypes.pointer(state)

    def explain(self, message: str) -> str:
        """A failure in words, with the FMU's log."""
        channels = self.binding.input_channels
        message = re.sub(
            r"\{input (\d+)\}", lambda m: f"'{Element(*channels[int(m[1])][:2]).name}'", message
        )
        message = re.sub(r"\{(-?\w+)\}", lambda m: _PHRASES.get(m[1], m[1]), message)
        return self._log.after(message)

    def _refused(self, name: str, status: int) -> SimulationError:
        """After anything worse than Discard, the standard allows no further call."""
        if not self.struct.broken and status != DISCARD:
            self.struct.broken, self.struct.broken_by = status, self._encoded(name)
        culprit = self.struct.broken_by or self._encoded(name)
        return SimulationError(f"{culprit.decode()} returned {{{status}}}.")

    def _spelt(self, name: str) -> str:
        return f"fmi{self.version}{name}"

    def _encoded(self, name: str) -> bytes:
        return self._names.setdefault(name, self._spelt(name).encode())


@contextlib.contextmanager
def initialized(
    binding: Binding,
    folder: Path,
    interface: Interface,
    start_inputs: Vector,
    stop_time: float,
    tolerance: float,
) -> Iterator[Instance]:
    """A fresh instance that has just left initialization at time 0. It is never reset or reused."""
    description = binding.description
    releases.catch_up()  # some FMUs allow one instance at a time
    fmu, log = load(description, folder, interface), Log()
    instance, running = None, False
    try:
        log.instantiate(fmu, description.major_version)
        instance = Instance(binding, interface, fmu, log)
        instance.initialize(start_inputs, stop_time, tolerance)
        running = True
        yield instance
    finally:
        status = instance.close() if instance else 0
        releases.release(partial(_release, fmu, log, description.major_version, status, running))


def _release(fmu: Any, log: Log, version: int, status: int, running: bool) -> None:
    """After Fatal nothing of the FMU may run again, not even its destructors."""
    with contextlib.closing(log):
        if status == FATAL:
            return
        calls = ["Terminate"] * (running and not status) + ["FreeInstance"] * bool(fmu.component)
        for name in calls:
            # The results are in, whatever it says now.
            with contextlib.suppress(FMICallException, SimulationError):
                getattr(fmu, f"fmi{version}{name}")(fmu.component)
        fmu.freeLibrary()
