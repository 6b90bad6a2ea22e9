"""A model's classes, as one list of variables and one of equations."""

from collections.abc import Iterator
from pathlib import Path

from kpcosim.backends.embedded.frontend import components, connectors, equations, values
from kpcosim.backends.embedded.frontend.builtin_functions import PREDEFINED_ENUMERATIONS
from kpcosim.backends.embedded.frontend.connections import Connections
from kpcosim.backends.embedded.frontend.context import Context, Flattening
from kpcosim.backends.embedded.frontend.declarations import declaration
from kpcosim.backends.embedded.frontend.expressions import translate
from kpcosim.backends.embedded.frontend.files import Files
from kpcosim.backends.embedded.frontend.instances import (
    Class,
    Component,
    Instance,
    Top,
    find_class,
)
from kpcosim.backends.embedded.frontend.size import check_size
from kpcosim.backends.embedded.frontend.tree import ClassDefinition, Section
from kpcosim.backends.embedded.problems import (
    Place,
    located,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Equation, FlatModel
from kpcosim.backends.embedded.table_files import TableFiles
from kpcosim.backends.source import PACKAGE_FILE, ModelicaSource, top_file
from kpcosim.errors import InputError

_LANGUAGE = Place("Modelica's predefined types", 0)


def flatten(source: ModelicaSource) -> FlatModel:
    """Whatever goes wrong is an InputError with a place."""
    whole = Place(str(source.path), 0)
    with located(whole):
        root = _model_class(source, whole)
    with located(root.definition.place):
        return _Flattener(root, source).finished()


def _predefined() -> Iterator[ClassDefinition]:
    for name in ("Real", "Integer", "Boolean", "String"):
        yield ClassDefinition(name, "predefined", _LANGUAGE)
    for name, literals in PREDEFINED_ENUMERATIONS.items():
        yield ClassDefinition(name, "type", _LANGUAGE, literals=literals)


def _model_class(source: ModelicaSource, whole: Place) -> Class:
    files = Files([*source.roots(), *source.installed()])
    top = Top(files, _predefined())
    path = tuple(source.model.split("."))
    # The class of a file may be named with or without the package that the file is within.
    given = Path(source.path).resolve()
    is_class_file = given.is_file() and given.name != PACKAGE_FILE
    within = files.read(given).within if is_class_file else ()
    if within:
        if given == files.roots[0]:
            if path[: len(within)] == within:
                path = path[len(within) :]
        elif path[0] in files.read(given).classes:
            path = within + path
    if given.is_file() and path[0] and top.find(path[0]) is None:
        held = ", ".join(files.read(given).classes) or "no class"
        text = f"the name '{path[0]}' is not declared. The file holds {held}."
        raise mistake(whole._replace(line=1), f"{text} Name one with --model or the key model.")
    found = find_class(top, path, whole)
    if found.view.kind == "package":
        inside = (getattr(element, "definition", None) for element in found.definition.elements)
        names = [each.name for each in inside if each] + list(found.definition.stored)
        raise InputError(
            f"{found.definition.place}: '{source.model}' is a package. Name a model in it, with "
            f"--model or the key model, as in {source.model}.NAME. "
            f"It holds {', '.join(names) or 'nothing'}."
        )
    if found.view.kind not in ("model", "block", "class") or "partial" in found.view.prefixes:
        kind = "partial" if "partial" in found.view.prefixes else f"a {found.view.kind}"
        text = f"'{source.model}' is {kind}. Only a complete model or block can be built."
        raise mistake(found.definition.place, text)
    return found


class _Flattener:
    def __init__(self, root: Class, source: ModelicaSource) -> None:
        self.root = Instance(root, "", "model", None).expand(())
        description = root.definition.description
        place = root.definition.place
        files = TableFiles(top_file(source.path).parent)
        self.model = FlatModel(source.model, description, place, files)
        self.work = Flattening(self.model, translate)
        self.instances: list[Instance] = []
        self.variables: list[Component] = []
        self.bus_variables: list[Component] = []  # which are present only if they are used

    def finished(self) -> FlatModel:
        work = self.work
        model = self.model
        check_size(work, self.root)
        self._gather(self.root)
        connections = Connections(work)
        for section, context in self._sections():
            for node, inside in equations.connects(section.block, context):
                if section.initial or section.algorithm:
                    raise mistake(inside.place, "a connect belongs in an equation section.")
                if node.kind == "connect":
                    connections.connect(node, inside)
                else:
                    connections.graph.state(node, inside)
        connections.close()
        self._declare(self.variables)
        for section, context in self._sections():
            found = model.initial_equations if section.initial else model.equations
            owner = context.scope.instance.name
            found += (Equation(node, owner) for node in equations.of_section(section, context))
        self._declare(connections.on_buses(self.bus_variables))
        flows = (x for x in self.variables if "flow" in x.prefixes and connectors.is_connector(x))
        model.equations.extend(map(Equation, connections.equations(flows)))
        return model

    def _declare(self, variables: list[Component]) -> None:
        self.model.declarations.update((x.name, declaration(self.work, x)) for x in variables)

    def _gather(self, instance: Instance) -> None:
        """Lists the instances and the variables within it, in the order of their declarations."""
        self.instances.append(instance)
        done = 0
        while pending := instance.components()[done:]:  # a missing inner is added meanwhile
            done += len(pending)
            for component in pending:
                self._take(component)

    def _take(self, component: Component) -> None:
        if not components.is_present(self.work, component):
            return
        if component.resolved is not component:
            self._check_outer(component, component.resolved)
            if "inner" not in component.prefixes:
                return
        name = component.name
        place = component.place
        kind = component.type
        if name == "time":
            raise refusal("a component of the whole model that is named 'time'", place)
        if "stream" in component.prefixes:
            raise refusal(f"stream variables ('{name}')", place)
        on_bus = connectors.in_bus(component) and not component.is_parameter
        if on_bus and connectors.has_open_size(component):
            return
        if component.is_variable:
            (self.bus_variables if on_bus else self.variables).append(component)
            return
        if kind.kind in ("package", "function", "operator"):
            raise mistake(place, f"'{name}' cannot be a component: its class is a {kind.kind}.")
        for instance in components.instances(self.work, component):
            if "partial" in instance.prefixes:
                text = f"the class of '{name}' is partial. Redeclare it with a complete one."
                raise mistake(place, text)
            self._gather(instance)

    def _check_outer(self, outer: Component, inner: Component) -> None:
        fitting = len(outer.dimensions) == len(inner.dimensions)
        fitting &= values.fits(values.type_of(inner), values.type_of(outer))
        if "added" in inner.prefixes:
            fitting &= inner.type.source.definition is outer.type.source.definition
        if fitting and not connectors.has_open_size(outer):
            fitting = components.shape(self.work, outer) == components.shape(self.work, inner)
        if not fitting:
            text = f"the outer '{outer.name}' does not fit the inner one at {inner.place}."
            raise mistake(outer.place, text)

    def _sections(self) -> Iterator[tuple[Section, Context]]:
        for instance in self.instances:
            # A class that is inherited twice gives its equations once.
            scopes = {scope.definition: scope for scope in reversed(instance.scopes)}
            for definition, scope in scopes.items():
                context = Context(self.work, scope, definition.place)
                yield from ((section, context) for section in definition.sections)
