"""An FMU's library in this process, through FMPy's classes."""

import _ctypes
import contextlib
import copy
import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

from fmpy import calloc, fmi1, fmi2, fmi3, free

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.errors import InputError, SimulationError
from kpcosim.fmi.description import Description, Interface
from kpcosim.fmi.log import Log
from kpcosim.host import releases

_loading = threading.Lock()
if hasattr(os, "register_at_fork"):  # no child may begin halfway through another thread's load
    os.register_at_fork(
        before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_loading.release
    )


class _Exports:
    """A library that may lack functions which are never called, or put a prefix on them all."""

    def __init__(self, library: ctypes.CDLL, prefix: str) -> None:
        self._library = library
        self._prefix = prefix
        self._handle = library._handle

    def __getattr__(self, name: str) -> Any:
        for spelling in (name, self._prefix + name):
            if function := getattr(self._library, spelling, None):
                return function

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
            function = getattr(self.dll, name)
            function.argtypes, function.restype = types
            self._functions[name] = function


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


_kept: dict[Path, dict[Interface, Any]] = {}


@contextlib.contextmanager
def kept_loaded(folder: Path) -> Iterator[None]:
    """In here the instances of an unpacked FMU share one load of its library."""
    _kept[folder] = {}
    try:
        yield
    finally:
        for fmu in _kept.pop(folder).values():
            fmu.freeLibrary()


def load(description: Description, folder: Path, interface: Interface) -> Any:
    """FMPy's object for an unpacked FMU, not yet instantiated."""
    kept = _kept.get(folder)
    if kept is None:
        releases.expect_unloaded(folder / description.binary(interface))
        return _load(description, folder, interface)
    if interface not in kept:
        kept[interface] = _load(description, folder, interface)
    borrowed = copy.copy(kept[interface])
    borrowed.freeLibrary = lambda: None
    return borrowed


def _load(description: Description, folder: Path, interface: Interface) -> Any:
    library = folder / description.binary(interface)
    with _loading, contextlib.ExitStack() as stack:
        here = Path.cwd()
        try:
            # The library holds on to those that it needs, so they can be let go at once.
            stack.enter_context(_loaded(library, _bundled(library, folder)))
            return _CLASSES[description.major_version, interface](
                guid=description.token,
                modelIdentifier=description.capabilities[interface].identifier,
                unzipDirectory=str(folder),
                libraryPath=str(library),
            )
        except Exception as error:
            os.chdir(here)  # FMPy goes to the library, and after a failure stays there
            reason = str(error.__context__ or error).replace(f"{folder}/", "")
            advice = "Install what it needs, or export the FMU with its libraries included."
            held = [path for name, path in _bundled(library, folder).items() if name in reason]
            if held:
                advice = (
                    f"The FMU holds {held[0].relative_to(folder)}, but the loader does not take it "
                    "from there. Copy it to a folder in LD_LIBRARY_PATH."
                )
            raise InputError(
                f"The FMU's library {description.binary(interface)} cannot be loaded. The loader "
                f"says: {reason}. {advice}"
            ) from error


def _bundled(library: Path, folder: Path) -> dict[str, Path]:
    """The other libraries in the FMU, by name. One beside its own counts first."""
    places = (folder / "resources", library.parent)
    found = (path for place in places for path in place.rglob(f"*{library.suffix}*"))
    return {path.name: path for path in found if path != library}


@contextlib.contextmanager
def _loaded(library: Path, bundled: dict[str, Path]) -> Iterator[None]:
    """Only Windows looks beside a library for those that it needs. So load them first."""
    with contextlib.ExitStack() as stack:
        while bundled and sys.platform != "win32":
            try:
                stack.callback(_ctypes.dlclose, ctypes.CDLL(str(library))._handle)
                break
            except OSError as error:
                reason = str(error).replace(str(library), "")
                named = [name for name in bundled if name in reason]
                if not named:
                    break
            needed = bundled.pop(max(named, key=len))
            releases.expect_unloaded(needed)
            stack.enter_context(_loaded(needed, bundled))
            stack.callback(_ctypes.dlclose, ctypes.CDLL(str(needed))._handle)
        yield


def instantiate(fmu: Any, description: Description, log: Log) -> None:
    """With logging off, an FMU need not say why it fails.

    With all of it on, many log each call. So one that has categories to choose from is made with
    logging off, and again with it on if that fails.
    """
    _open_logs[id(log)] = log
    attempts = (False, True) if description.log_categories else (True,)
    for logging in attempts:
        try:
            if description.major_version == 3:
                fmu.instantiate(
                    loggingOn=logging, logMessage=lambda _, status, __, text: log.add(status, text)
                )
            else:
                fmu.instantiate(loggingOn=logging, callbacks=_fmi2_callbacks(id(log)))
        except SimulationError:
            raise
        except Exception:  # FMPy's plain Exception, for an instance that is NULL
            continue
        return
    words = "The FMU could not be instantiated."
    raise SimulationError(Failure(FailureKind.OTHER, detail=words, log=log.lines))


def close_log(log: Log) -> None:
    _open_logs.pop(id(log), None)


def _fmi2_callbacks(number: int) -> Any:
    callbacks = fmi2.fmi2CallbackFunctions(
        logger=_fmi2_logger,
        # Straight to the C library: some FMUs allocate in every step.
        allocateMemory=ctypes.cast(calloc, fmi2.fmi2CallbackAllocateMemoryTYPE),
        freeMemory=ctypes.cast(free, fmi2.fmi2CallbackFreeMemoryTYPE),
        componentEnvironment=number,
    )
    if hasattr(fmi2, "addLoggerProxy"):  # fills in printf's arguments, where FMPy can
        fmi2.addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


_open_logs: dict[int, Log] = {}


def _route(number: int | None, name: bytes, status: int, category: bytes, message: bytes) -> None:
    """FMPy's proxy serves one logger for the whole process, so this one serves everybody."""
    newest = next(reversed(_open_logs.values()), None)
    log = _open_logs.get(number or 0, newest)
    if log:
        log.add(status, message)
    else:
        fmi1.printLogMessage(number, name, status, category, message)


_fmi2_logger = fmi2.fmi2CallbackLoggerTYPE(_route)
