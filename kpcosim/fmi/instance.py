"""One instance of an FMU, from its making to its end, and what to say when a call fails."""

import contextlib
import ctypes
import inspect
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kpcosim.errors import InputError, SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.description import Interface
from kpcosim.fmi.ports import Port, accessor, make_ports
from kpcosim.fmi.settings import Setting
from kpcosim.fmi.sources import CallStruct, FmuStruct, PortStruct
from kpcosim.fmi.variables import Element, Variable
from kpcosim.native.abi import PlantStruct, SystemStruct
from kpcosim.signals import Vector

WARNING, DISCARD, ERROR, FATAL = 1, 2, 3, 4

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
    "unfit": "takes whole numbers within its type. Make it jump between such values, not ramp.",
}
_LOGGED = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int)


class Instance:
    """`fmu` is FMPy's object, for all that happens once. `bound` gives the calls of each step."""

    def __init__(self, binding: Binding, interface: Interface, fmu: Any, log: Any) -> None:
        self.binding, self.fmu, self._log = binding, fmu, log
        self.version = binding.description.major_version
        self.capabilities = binding.description.capabilities[interface]
        self.struct = FmuStruct(component=fmu.component, version=self.version)
        self._names: dict[str, bytes] = {}  # keeps alive what C points to
        self.input_ports, self.output_ports = make_ports(self)
        self._tables: list[Any] = []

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
        return _with_log(
            re.sub(r"\{(-?\w+)\}", lambda m: _PHRASES.get(m[1], m[1]), message), self._log
        )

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
    from fmpy.fmi1 import FMICallException

    from kpcosim.fmi.loading import Log, load

    description = binding.description
    with contextlib.ExitStack() as stack:
        fmu = load(description, folder, interface)
        unload = stack.enter_context(contextlib.ExitStack())
        unload.callback(fmu.freeLibrary)
        log = stack.enter_context(contextlib.closing(Log()))
        try:
            log.instantiate(fmu, description.major_version)
        except Exception as error:
            cause = str(error) if isinstance(error, SimulationError) else ""
            message = f"The FMU could not be instantiated. {cause}".strip()
            raise SimulationError(_with_log(message, log)) from error
        instance = Instance(binding, interface, fmu, log)
        ready = False
        try:
            try:
                _initialize(instance, start_inputs, stop_time, tolerance)
            except FMICallException as error:
                raise instance._refused(error.function[4:], error.status) from error
            ready = True
            yield instance
        except SimulationError as error:
            if ready:
                raise
            message = f"The FMU failed to initialize: {error}"
            raise SimulationError(instance.explain(message)) from error
        finally:
            if instance.struct.broken == FATAL:
                unload.pop_all()  # nothing of it may run again, not even its destructors
            else:
                _release(instance, terminate=ready)


def _release(instance: Instance, terminate: bool) -> None:
    if terminate:
        with contextlib.suppress(SimulationError):  # the results are in, whatever it says now
            instance.bound("Terminate")()
    if instance.has("FreeInstance"):
        getattr(instance.fmu, f"fmi{instance.version}FreeInstance")(instance.fmu.component)
    # Any later call, by either face, is then an error and not a crash.
    instance.struct.broken, instance.struct.broken_by = ERROR, b"The closed instance"


def _with_log(message: str, log: Any) -> str:
    lines = "".join(f"\n  {line}" for line in log.lines)
    return f"{message} The FMU's log:{lines}" if lines else message


def _initialize(instance: Instance, inputs: Vector, stop_time: float, tolerance: float) -> None:
    fmu, binding = instance.fmu, instance.binding
    categories = [name for name in binding.description.log_categories if name in _LOGGED]
    if categories and instance.has("SetDebugLogging"):
        fmu.setDebugLogging(True, categories)

    def put(*causalities: str) -> None:
        for setting in binding.settings.values():
            if setting.variable.causality in causalities and setting.values:
                _set(instance, setting.variable, list(setting.values))

    if any(each.variable.causality == "structuralParameter" for each in binding.settings.values()):
        fmu.enterConfigurationMode()
        put("structuralParameter")
        fmu.exitConfigurationMode()
    put("parameter", "local", "output")
    stop_time += 1e-6 * max(stop_time, 1.0)  # so that no last step rounds past it
    if instance.version == 2:
        fmu.setupExperiment(tolerance=tolerance, startTime=0.0, stopTime=stop_time)
        fmu.enterInitializationMode()
    else:
        fmu.enterInitializationMode(tolerance=tolerance, startTime=0.0, stopTime=stop_time)
    put("input")
    instance.write(np.asarray(inputs, dtype=float))
    fmu.exitInitializationMode()

    driven = {channel.variable.key for channel in binding.input_channels}
    for key, setting in binding.settings.items():
        if key not in driven and setting.values:
            _read_back(instance, setting)


def _set(instance: Instance, variable: Variable, values: list[Any]) -> None:
    if variable.type == "Binary":
        values = [bytes.fromhex(value) for value in values]
    getattr(instance.fmu, f"set{accessor(variable, instance.version)}")(
        [variable.reference], values
    )


def _read_back(instance: Instance, setting: Setting) -> None:
    """A set call that succeeds proves nothing: an FMU may calculate the value over again."""
    variable = setting.variable
    if len(set(variable.shape)) > 1 and any(variable.sized_by):
        return  # the Reference FMUs use such a matrix rightly, and give it back scrambled
    get = getattr(instance.fmu, f"get{accessor(variable, instance.version)}")
    found = get([variable.reference], *([variable.size] if instance.version == 3 else []))
    for at in sorted(setting.given):
        wanted, value = setting.values[at], found[at]
        if isinstance(wanted, str):
            value = value or ""
            if isinstance(value, bytes):
                value = value.hex() if variable.type == "Binary" else value.decode(errors="replace")
        if isinstance(wanted, float):
            same = abs(value - wanted) <= 1e-6 * abs(wanted)  # some hold a Real in 32 bits
        else:
            same = (bool(value) if variable.type == "Boolean" else value) == wanted
        if not same:
            raise InputError(
                f"{setting.key}: '{Element(variable, at).name}' was set to {wanted!r}, and is "
                f"{value!r} after initialization, so the FMU does not use the value. Set what the "
                "FMU calculates it from, or export it as a free parameter."
            )
