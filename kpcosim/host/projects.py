"""A user's Python file, run with its own copies of the modules that it imports.

Python keeps one module of each name for a whole process. Two projects that both have a `gains.py`
would share the first one's, and an edit would go unseen. So each loading of a file is a `Project`,
which takes its modules out of `sys.modules` when another project's code runs.
"""

import builtins
import importlib
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any

from kpcosim.host import reads
from kpcosim.host.cache import digest
from kpcosim.host.installed import is_installed, is_users_module, users_import_path
from kpcosim.host.surroundings import PATH

_PROJECT = "__kpcosim_project__"  # among the builtins of a project's modules
_MODULE_ENDINGS = (".py", "", "/__init__.py", *EXTENSION_SUFFIXES)

_lock = threading.RLock()
_current: "Project | None" = None


def load(path: Path, source: str) -> ModuleType:
    """Run a file afresh. It can import the modules and packages beside it."""
    project = Project(path.absolute().parent)
    module = ModuleType(f"kpcosim_law_{digest([str(path)])[:16]}")
    module.__file__ = str(path)
    vars(module)["__builtins__"] = project.builtins
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    importlib.invalidate_caches()
    with project.importing([name for name in list(sys.modules) if "." not in name]):
        sys.modules[module.__name__] = module  # where dataclasses and `inspect` look for it
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def leave() -> None:
    """Take the last project's modules out of `sys.modules`, and its folders out of `sys.path`."""
    global _current
    with _lock:
        if _current is not None:
            _current.withdraw()
            _current = None


def unmanaged_modules() -> list[str]:
    """The user's modules that Python has imported in its own way, and will never read again."""
    modules = list(sys.modules.items())
    users = ((name, module) for name, module in modules if is_users_module(module))
    return [name for name, module in users if _PROJECT not in vars(module).get("__builtins__", ())]


class Project:
    def __init__(self, folder: Path) -> None:
        self.builtins = vars(builtins) | {"__import__": self._import, _PROJECT: self}
        self.resident: set[str] = set()
        """Its top-level modules that are in `sys.modules` now."""

        self._folder = str(folder)
        self._set_aside: dict[str, dict[str, ModuleType]] = {}
        self._added_folders: list[str] = []
        self._outer_path: list[str] = []  # `sys.path` without the project
        self._path_before: list[str] = []
        self._depth = 0

    def search_path(self) -> list[str]:
        """The folders that its own code has put on `sys.path`, and then its own."""
        return list(dict.fromkeys([*self._added_folders, self._folder]))

    @contextmanager
    def importing(self, names: Iterable[str]) -> Iterator[None]:
        """Within this, these top-level names mean the project's modules, if it has such."""
        global _current
        with _lock:
            if _current is not self:
                leave()
                _current = self
                self._outer_path = list(sys.path)
                sys.path += [folder for folder in self.search_path() if folder not in sys.path]
            if not self._depth:  # what was added since the last import is the calling program's
                self._path_before = list(sys.path)
            self._note_added_folders()
            self._depth += 1
            displaced = {name: _take_out(name) for name in names if self._replaces(name)}
            for name in displaced.keys() & self._set_aside.keys():
                sys.modules.update(self._set_aside.pop(name))
                self.resident.add(name)
            try:
                yield
            finally:
                self._depth -= 1
                self._note_added_folders()
                for name, modules in displaced.items():
                    if modules:  # the calling program's own, which it gets back
                        self._put_aside(name)
                        sys.modules.update(modules)

    def withdraw(self) -> None:
        for name in list(self.resident):
            self._put_aside(name)
        added = [folder for folder in self.search_path() if folder not in self._outer_path]
        sys.path[:] = [folder for folder in sys.path if folder not in added]

    def _note_added_folders(self) -> None:
        known = (*self._path_before, *self.search_path())
        self._added_folders[:0] = [folder for folder in sys.path if folder not in known]

    def _import(
        self,
        name: str,
        globals: dict[str, Any] | None = None,
        locals: dict[str, Any] | None = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        """An import statement may stand in a method, and run long after another project's."""
        package = (globals or {}).get("__package__") or ""
        full_name = package if level else name
        with self.importing([full_name.partition(".")[0]]):
            return builtins.__import__(name, globals, locals, fromlist, level)

    def _replaces(self, name: str) -> bool:
        if name in self._set_aside:
            return True
        if name in self.resident or name == "__main__":
            return False
        if not is_users_module(sys.modules.get(name)):
            return False
        return PathFinder.find_spec(name, self.search_path()) is not None

    def _put_aside(self, name: str) -> None:
        self.resident.discard(name)
        if modules := _take_out(name):
            self._set_aside[name] = modules


def _take_out(top: str) -> dict[str, ModuleType]:
    """A top-level module with its submodules."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] == top]
    return {name: sys.modules.pop(name) for name in names}


def _calling_project() -> Project | None:
    """None for what a library imports as it is itself imported."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if project := frame.f_builtins.get(_PROJECT):
            assert isinstance(project, Project)
            return project
        if frame.f_code.co_name == "<module>":
            return None
        frame = frame.f_back
    return None


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """From the source. A .pyc file would hide an edit of the same size in the same second."""
        return self.source_to_code(self.get_data(self.path), self.path)

    def exec_module(self, module: ModuleType) -> None:
        if project := _calling_project():
            vars(module)["__builtins__"] = project.builtins
        super().exec_module(module)


class _Finder:
    """Finds the user's modules for a project's code. An installed package of that name wins."""

    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        project = _calling_project()
        top, _, submodule = name.partition(".")
        if project is None or (submodule and top not in project.resident):
            return None
        others = (finder for finder in sys.meta_path if finder is not cls)
        spec = next(filter(None, (finder.find_spec(name, path) for finder in others)), None)
        if spec is not None and not _is_users(spec):
            return spec
        if path is None:
            _note_search(name, [*project.search_path(), *users_import_path()])
            beside = PathFinder.find_spec(name, project.search_path())
            if beside is not None and (beside.has_location or not (spec and spec.has_location)):
                spec = beside
        else:
            _note_search(name.rpartition(".")[2], path)
        if spec is None:
            return None
        if type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.loader.path)
        elif spec.has_location:  # compiled, so it cannot be loaded twice
            return spec
        if spec.submodule_search_locations is not None:  # or it would follow `sys.path`
            spec.submodule_search_locations = list(spec.submodule_search_locations)
        project.resident.add(top)
        return spec


def _is_users(spec: ModuleSpec) -> bool:
    if spec.has_location and spec.origin:
        return not is_installed(spec.origin)
    return any(not is_installed(folder) for folder in spec.submodule_search_locations or ())


def _note_search(name: str, folders: Iterable[str]) -> None:
    """A result depends on where a module was not found, too."""
    for folder in folders:
        candidates = [Path(folder, name + ending) for ending in _MODULE_ENDINGS]
        for candidate in candidates:
            reads.note(PATH, candidate)
        if any(candidate.is_file() for candidate in candidates):
            return


def _free_lock() -> None:
    global _lock
    _lock = threading.RLock()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_free_lock)  # the thread that held it is not in the child
