"""The functions of one FMU instance, and what becomes of a call that fails."""

import ctypes
import inspect
from dataclasses import replace
from typing import Any

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.errors import SimulationError
from kpcosim.fmi.binding import Binding
from kpcosim.fmi.description import Interface
from kpcosim.fmi.log import DISCARD, ERROR, WARNING, Log
from kpcosim.fmi.sources import CallStruct, FmuStruct
from kpcosim.fmi.variables import Element

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int)


class FmuCalls:
    """`fmu` is FMPy's object, for all that happens once. C makes the calls of each step.

    A function's `name` is without "fmi2" or "fmi3".
    """

    def __init__(self, binding: Binding, interface: Interface, fmu: Any, log: Log) -> None:
        self.binding = binding
        self.fmu = fmu
        self._log = log
        self.version = binding.description.major_version
        self.capabilities = binding.description.capabilities[interface]
        self.start_time = binding.description.start_time
        """The FMU's clock at our time 0."""
        self.struct = FmuStruct(
            component=fmu.component, version=self.version, start_time=self.start_time
        )
        self._names: dict[str, bytes] = {}  # keeps alive what C points to

    def close(self) -> int:
        """Make any later call an error, and not a crash. Returns the status that broke it, or 0."""
        status: int = self.struct.broken
        self.struct.broken = ERROR
        self.struct.broken_by = b"The closed instance"
        return status

    def has(self, name: str) -> bool:
        return not inspect.isfunction(getattr(self.fmu.dll, self.spelt(name)))  # see `_Exports`

    def spelt(self, name: str) -> str:
        return f"fmi{self.version}{name}"

    def call_struct(self, name: str) -> CallStruct:
        function = getattr(self.fmu.dll, self.spelt(name))
        if not self.has(name):
            function()  # raises, saying so
        return CallStruct(ctypes.cast(function, ctypes.c_void_p).value, self._encoded(name))

    def call(self, name: str, *arguments: Any) -> None:
        """With ctypes objects for the arguments after the instance. Raises SimulationError."""
        function = _PROTOTYPE(self.call_struct(name).function)
        status = self.struct.broken or function(ctypes.c_void_p(self.fmu.component), *arguments)
        if status == WARNING:
            self.struct.warned += 1
        elif status:
            raise self.refused(name, status)

    def refused(self, name: str, status: int) -> SimulationError:
        """After anything worse than Discard, the standard allows no further call."""
        if not self.struct.broken and status != DISCARD:
            self.struct.broken = status
            self.struct.broken_by = self._encoded(name)
        culprit = self.struct.broken_by or self._encoded(name)
        failure = Failure(FailureKind.REFUSED, status, detail=culprit.decode())
        return SimulationError(self.explain(failure))

    def explain(self, failure: Failure) -> Failure:
        """With the FMU's log, and its own name for an input."""
        if failure.kind is FailureKind.NOT_WHOLE:
            channel = self.binding.input_channels[failure.index]
            failure = replace(failure, detail=Element(channel.variable, channel.at).name)
        return replace(failure, log=self._log.lines)

    def _encoded(self, name: str) -> bytes:
        return self._names.setdefault(name, self.spelt(name).encode())
