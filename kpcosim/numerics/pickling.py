"""Pickles that carry the user's own code with them.

Another process cannot import a class from the user's script, and another machine not from their
modules either. A worker that is used again would also keep a module's old text after an edit.
"""

import io
import site
import sys
import sysconfig
import threading
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

import kpcosim

_registry = threading.Lock()  # cloudpickle has one list of such modules for the whole process


def dumps(value: object) -> bytes:
    """A pickle in which only installed packages are named, and all other code is included."""
    with _registry, io.BytesIO() as file:
        before = cloudpickle.list_registry_pickle_by_value()
        try:
            _ByValue(file).dump(value)
            return file.getvalue()
        except Exception:
            pass  # such a module holds a lock or an open file, so it has to be imported there
        finally:
            for name in cloudpickle.list_registry_pickle_by_value() - before:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])
        return bytes(cloudpickle.dumps(value))


class _ByValue(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        module = (
            sys.modules.get(value.__module__) if isinstance(value, type | FunctionType) else value
        )
        if isinstance(module, ModuleType) and _is_users(getattr(module, "__file__", None)):
            cloudpickle.register_pickle_by_value(module)
        return super().reducer_override(value)


@cache
def _is_users(file: str | None) -> bool:
    if file is None or not file.endswith(".py"):
        return False
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), *kpcosim.__path__]
    path = Path(file).resolve()
    return "site-packages" not in path.parts and not any(
        path.is_relative_to(Path(folder).resolve()) for folder in installed
    )
