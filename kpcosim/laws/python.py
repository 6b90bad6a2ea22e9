"""A user's own controller in Python: a `Law`, or any object with `init` and `step`."""

import copy
import inspect
from collections.abc import Mapping
from operator import index
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import PrivateAttr, create_model

from kpcosim.base import limits
from kpcosim.base.protocols import Controller
from kpcosim.base.signals import Vector
from kpcosim.base.textfiles import read_text
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.host import projects
from kpcosim.laws.faults import described
from kpcosim.laws.law import Law, defines, parameter_names
from kpcosim.laws.table import OwnControllerTable
from kpcosim.plants.graphs import Edges
from kpcosim.plants.model import PlantModel


class _ClassTable(OwnControllerTable):
    file: str | None = None

    # The file is run once for each reading of a scenario, so no run begins with another's globals.
    # Copies with other parameters share this, and tuning makes hundreds.
    _modules: dict[str, ModuleType] = PrivateAttr(default_factory=dict)

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Law | Controller:
        return self._instance(self._class())

    def link_count(self) -> int:
        kind = self._class()
        is_linked = getattr(kind, "linked_nodes", Law.linked_nodes) is not Law.linked_nodes
        return len(links_of(self._instance(kind))) if is_linked else 0

    def _class(self) -> type:
        name = getattr(self, "class")
        if self.file is None:
            raise KeyProblem("controller.file", "is missing. Write the .py file that has the law.")
        if self.file not in self._modules:
            self._modules[self.file] = _module(Path(self.file))
        module = self._modules[self.file]
        classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
        if name not in classes:
            defined = [key for key, each in classes.items() if each.__module__ == module.__name__]
            hint = suggestion(name or "", defined) or f" It has {', '.join(defined) or 'none'}."
            problem = "is missing." if name is None else f"{self.file} has no class '{name}'."
            raise KeyProblem("controller.class", problem + hint)
        return classes[name]

    def _instance(self, kind: type) -> Law | Controller:
        try:
            return checked(_constructed(kind, self.parameters or {}))
        except InputError:
            raise
        except Exception as error:
            problem = f"{kind.__name__}: {described(error)}"
            raise KeyProblem("controller.parameters", problem) from error


_KEYWORD: dict[str, Any] = {"class": (str | None, None)}  # which Python does not take as a name
PythonTable = create_model("PythonTable", __base__=_ClassTable, **_KEYWORD)


def checked(controller: Any) -> Law | Controller:
    if isinstance(controller, type):
        raise InputError(f"controller is the class {controller.__name__}. Pass an instance of it.")
    name = type(controller).__name__
    if isinstance(controller, Law):
        if not (defines(controller, "output") or defines(controller, "step")):
            raise InputError(
                f"{name} gives no u. A continuous law needs output(state, samples), and a discrete "
                "one step(memory, samples)."
            )
        if defines(controller, "implicit_step") and (
            defines(controller, "step") or not defines(controller, "rates")
        ):
            raise InputError(
                f"{name}.implicit_step is the discrete form of a continuous law. Write rates and "
                "output beside it, and no step."
            )
        for parameter in parameter_names(controller):
            if not hasattr(controller, parameter):
                key = f"controller.parameters.{parameter}"
                raise KeyProblem(key, f"has no default in {name}. Set it.")
        return controller
    for method in ("init", "step"):
        if not callable(getattr(controller, method, None)):
            raise InputError(
                f"The controller has no method '{method}'. It needs init(samples), which returns "
                "its memory, and step(memory, samples), which returns (memory, u)."
            )
    return controller  # type: ignore[no-any-return]


def links_of(controller: Law | Controller) -> Edges:
    """Its `linked_nodes`, as pairs of whole numbers."""
    if not isinstance(controller, Law):
        return ()
    try:
        return tuple((index(first), index(second)) for first, second in controller.linked_nodes())
    except Exception as error:
        raise InputError(
            f"{type(controller).__name__}.linked_nodes must give pairs of node numbers, as in "
            f"[(1, 2), (2, 3)]: {described(error)}"
        ) from error


def with_parameters(controller: Any, parameters: Mapping[str, Any]) -> Any:
    """The controller itself if there are none, and else a copy with those attributes set."""
    if not parameters:
        return controller
    _check_names(type(controller), parameters, parameter_names(controller))
    twin = copy.copy(controller)
    vars(twin).update(_converted(parameters, controller))
    return twin


def _constructed(kind: type, parameters: Mapping[str, Any]) -> Any:
    """Parameters go to the class's own constructor if that names them, and else are attributes."""
    arguments = inspect.signature(kind).parameters.values()
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    named = [argument.name for argument in arguments if argument.kind not in variadic]
    takes_any = any(argument.kind == argument.VAR_KEYWORD for argument in arguments)
    if takes_any and not issubclass(kind, Law):
        return kind(**parameters)
    _check_names(kind, parameters, [*named, *parameter_names(object.__new__(kind))])
    controller = kind(**{name: value for name, value in parameters.items() if name in named})
    attributes = {name: value for name, value in parameters.items() if name not in named}
    return with_parameters(controller, attributes)


def _check_names(kind: type, parameters: Mapping[str, Any], known: list[str]) -> None:
    if unknown := parameters.keys() - known:
        name = min(unknown)
        hint = suggestion(name, known) or f" It has {', '.join(dict.fromkeys(known)) or 'none'}."
        raise KeyProblem(
            f"controller.parameters.{name}",
            f"is no parameter of {kind.__name__}.{hint} To add one, declare it in the class with "
            f"its default, as in '{name} = 1.0'.",
        )


def _converted(parameters: Mapping[str, Any], controller: Any) -> dict[str, Any]:
    """A whole number for a real parameter is real, and text is not."""
    values = dict(parameters)
    for name, value in parameters.items():
        if isinstance(getattr(controller, name, None), float):
            if isinstance(value, str | bool | dict):
                raise KeyProblem(f"controller.parameters.{name}", f"is {value!r}. Write a number.")
            values[name] = float(value) if isinstance(value, int) else value
    return values


def _module(path: Path) -> ModuleType:
    try:
        source = read_text(path, limits.FILE_BYTES)
    except InputError as error:
        raise KeyProblem("controller.file", str(error)) from error
    try:
        return projects.load(path, source)
    except (Exception, SystemExit) as error:
        raise KeyProblem("controller.file", described(error)) from error
