"""An FMU's library in this process, through FMPy's classes, and the FMU's log."""

import contextlib
import ctypes
import itertools
import os
import threading
from collections import deque
from pathlib import Path
from typing import Any, ClassVar

from fmpy import calloc, fmi1, fmi2, fmi3, free

from kpcosim.errors import InputError, SimulationError
from kpcosim.failures import Failure, FailureKind
from kpcosim.fmi.description import Description, Interface
from kpcosim.numerics import releases

_LOG_LINES, _LOG_WIDTH = 6, 400

_loading = threading.Lock()
if hasattr(os, "register_at_fork"):  # no child may begin halfway through another thread's load
    os.register_at_fork(
        before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release
    )


class _Exports:
    """A library that may lack functions which are never called, or put a prefix on them all."""

    def __init__(self, library: ctypes.CDLL, prefix: str) -> None:
        self._library, self._prefix, self._handle = library, prefix, library._handle

    def __getattr__(self, name: str) -> Any:
        for spelling in (name, self._prefix + name):
            with contextlib.suppress(AttributeError):
                return getattr(self._library, spelling)

        def missing(*arguments: object) -> None:
            raise SimulationError(f"The FMU's library has no function {name}. Export it again.")

        return missing


class _Forgiving:
    """FMPy insists on every function of the standard, and works out their types at each load."""

    dll: Any
    modelIdentifier: str
    _functions: dict[str, Any]
    _types: ClassVar[dict[str, tuple[Any, Any]] | None] = None

    def _loadFunctions(self) -> None:
        self.dll = _Exports(self.dll, f"{self.modelIdentifier}_")
        if self._types is None:
            super()._loadFunctions()  # type: ignore[misc]
            type(self)._types = {n: (f.argtypes, f.restype) for n, f in self._functions.items()}
            return
        for name, types in self._types.items():
            function = self._functions[name] = getattr(self.dll, name)
            function.argtypes, function.restype = types


# FMPy reads the version from the name of the class, so the names stay.
_CLASSES = {
    key: type(base.__name__, (_Forgiving, base), {})
    for key, base in {
        (2, "cs"): fmi2.FMU2Slave,
        (2, "me"): fmi2.FMU2Model,
        (3, "cs"): fmi3.FMU3Slave,
        (3, "me"): fmi3.FMU3Model,
    }.items()
}


def load(description: Description, folder: Path, interface: Interface) -> Any:
    """FMPy's object for an unpacked FMU, not yet instantiated."""
    identifier = description.capabilities[interface].identifier
    releases.expect_unloaded(folder / description.binary(interface))
    with _loading:
        here = Path.cwd()
        try:
            return _CLASSES[description.major_version, interface](
                guid=description.token, modelIdentifier=identifier, unzipDirectory=str(folder)
            )
        except Exception as error:
            os.chdir(here)  # FMPy goes to the library, and after a failure stays there
            reason = str(error.__context__ or error).replace(f"{folder}/", "")
            raise InputError(
                f"The FMU's library {description.binary(interface)} cannot be loaded. The loader "
                f"says: {reason}. Install what it needs, or export the FMU for "
                f"{description.platform} with its libraries included."
            ) from error


class Log:
    """The last messages of one instance. Open until `close`."""

    _numbers = itertools.count(1)

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=_LOG_LINES)
        self.number = next(self._numbers)
        _open_logs[self.number] = self

    def close(self) -> None:
        _open_logs.pop(self.number, None)

    def add(self, message: bytes | None) -> None:
        line = " ".join((message or b"").decode(errors="replace").split())[:_LOG_WIDTH]
        if line and line not in self.lines:
            self.lines.append(line)

    def instantiate(self, fmu: Any, version: int) -> None:
        """Make the instance that writes to this log."""
        try:
            self._instantiate(fmu, version)
        except SimulationError:
            raise
        except Exception as error:  # FMPy's plain Exception, for an instance that is NULL
            words = "The FMU could not be instantiated."
            failure = Failure(FailureKind.OTHER, detail=words, log=tuple(self.lines))
            raise SimulationError(failure) from error

    def _instantiate(self, fmu: Any, version: int) -> None:
        if version == 3:
            fmu.instantiate(logMessage=lambda _, status, category, message: self.add(message))
            return
        callbacks = fmi2.fmi2CallbackFunctions(
            logger=_fmi2_logger,
            # Straight to the C library: some FMUs allocate in every step.
            allocateMemory=ctypes.cast(calloc, fmi2.fmi2CallbackAllocateMemoryTYPE),
            freeMemory=ctypes.cast(free, fmi2.fmi2CallbackFreeMemoryTYPE),
            componentEnvironment=self.number,
        )
        if hasattr(fmi2, "addLoggerProxy"):  # fills in printf's arguments, where FMPy can
            fmi2.addLoggerProxy(ctypes.byref(callbacks))
        fmu.instantiate(callbacks=callbacks)


_open_logs: dict[int, Log] = {}


def _route(number: int | None, name: bytes, status: int, category: bytes, message: bytes) -> None:
    """FMPy's proxy serves one logger for the whole process, so this one serves everybody."""
    if log := _open_logs.get(number or 0) or next(reversed(_open_logs.values()), None):
        log.add(message)
    else:
        fmi1.printLogMessage(number, name, status, category, message)


_fmi2_logger = fmi2.fmi2CallbackLoggerTYPE(_route)
