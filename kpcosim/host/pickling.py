"""Pickles that carry the user's own code with them.

Another process cannot import a class from the user's script, and another machine not from their
modules either. A worker that is used again would also keep a module's old text after an edit.
"""

import io
import pickle
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from kpcosim.host.installed import is_users_module

_registry = threading.Lock()  # cloudpickle has one list of such modules for the whole process


def dumps(value: object) -> bytes:
    """A pickle in which only installed packages are named, and all other code is included."""
    try:
        return _with_symbols(_by_value, value)
    except Exception:  # a module of the user's holds a lock, say, so it has to be imported there
        return _with_symbols(cloudpickle.dumps, value)


def _with_symbols(dump: Callable[[object], bytes], value: object) -> bytes:
    """CasADi's symbols need its context at both ends. Only a value with some gets that import."""
    try:
        return dump(value)
    except Exception:
        casadi = sys.modules.get("casadi")
        if casadi is None:
            raise
    with casadi.global_pickle_context():
        return pickle.dumps(_InCasadiContext(dump(value)))


@dataclass
class _InCasadiContext:
    """Unpickles as the value in `data`."""

    data: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_in_context, (self.data,)


def _load_in_context(data: bytes) -> Any:
    import casadi

    with casadi.global_unpickle_context():
        return pickle.loads(data)


def _by_value(value: object) -> bytes:
    with _registry, io.BytesIO() as file:
        before = cloudpickle.list_registry_pickle_by_value()
        try:
            _ByValue(file).dump(value)
            return file.getvalue()
        finally:
            for name in cloudpickle.list_registry_pickle_by_value() - before:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])


class _ByValue(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        module = value
        if isinstance(value, type | FunctionType):
            module = sys.modules.get(value.__module__)
        # One that is not in `sys.modules` is pickled by value anyway.
        is_imported = isinstance(module, ModuleType) and module.__name__ in sys.modules
        if is_imported and is_users_module(module):
            cloudpickle.register_pickle_by_value(module)
        return super().reducer_override(value)
