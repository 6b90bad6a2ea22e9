"""Classes with their modifications applied: inheritance, redeclaration and look-up (MLS 5, 7).

All is worked out when it is first asked for, and nothing here evaluates an expression.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from kpcosim.backends.embedded import limits
from kpcosim.backends.embedded.frontend import modifiers
from kpcosim.backends.embedded.frontend.files import Files
from kpcosim.backends.embedded.frontend.modifiers import Layer
from kpcosim.backends.embedded.frontend.tree import (
    ClassDefinition,
    ClassElement,
    Extends,
    Modification,
    Name,
)
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node, Variability, element_name
from kpcosim.backends.source import missing_library
from kpcosim.errors import InputError, suggestion

Layers = Sequence[Layer["Scope"]]
Primitive = str | tuple[str, ...]  # a predefined type's name, or an enumeration's literals
# Where an instance's variables are: in the flat model, in a function's call, or nowhere, so that
# their values stand for them, as for the constants of a package.
Storage = Literal["model", "function", "none"]

_DEEPEST = 64  # components within each other. More can only be a class that contains itself
_VARIABILITIES: tuple[Variability, ...] = ("constant", "parameter", "discrete")
_HANDED_DOWN = frozenset({*_VARIABILITIES, "final", "protected", "flow", "stream", "evaluate"})


class Scope:
    """One class's text within an instance. It sees its own names and those that it inherits."""

    def __init__(self, instance: "Instance", source: "Class") -> None:
        self.instance = instance
        self.definition = source.definition
        self.enclosing = source.enclosing
        self.top: Top = source.top
        self.names: dict[str, None] = {}  # in the order of their declarations

    def find(self, name: str) -> "Member | None":
        definition = self.definition
        if name in self.names:
            return self.instance.member(name)
        if name in definition.redeclared:
            raise refusal(f"a base class that is redeclared ('{name}')", definition.place)
        if name in definition.imports:
            return self.top.imported(definition.imports[name], definition.place)
        if definition.wildcards:
            packages = (self.top.imported(path, definition.place) for path in definition.wildcards)
            views = {package.view for package in packages if isinstance(package, Class)}
            found = [view.member(name) for view in views if name in view.names]
            if len(found) > 1:
                raise mistake(definition.place, f"two imports with '*' bring the name '{name}'.")
            if found:
                return found[0]
        if "encapsulated" in definition.prefixes:
            return self.top.predefined.get(name)
        return self.enclosing.find(name)

    def known_names(self) -> list[str]:
        return [*self.names, *self.definition.imports, *self.enclosing.known_names()]


class Top:
    """The scope around all classes."""

    def __init__(self, files: Files, predefined: Iterable[ClassDefinition]) -> None:
        self.files = files
        self.top = self
        self.predefined = {item.name: Class(item, self) for item in predefined}
        self._found: dict[str, Class | None] = dict(self.predefined)

    def find(self, name: str) -> "Class | None":
        if name not in self._found:
            stored = self.files.top_level(name)
            self._found[name] = self._placed(*stored) if stored else None
        return self._found[name]

    def _placed(self, within: Name, element: ClassElement) -> "Class":
        assert element.definition
        enclosing: Scope | Top = self
        if within and within[0] != element.name and self.find(within[0]):
            enclosing = find_class(self, within, element.place).view.scopes[0]
        layer = Layer(element.modification, _scope_of(enclosing))
        return Class(element.definition, enclosing, [layer])

    def imported(self, path: Name, place: Place) -> "Member":
        return find_member(self, path[1:] if not path[0] else path, place)

    def known_names(self) -> list[str]:
        return [*self.predefined, *(root.stem for root in self.files.roots)]


def _scope_of(enclosing: "Scope | Top") -> Scope:
    """The names in a top-level short class are looked up from a class that has none."""
    if isinstance(enclosing, Scope):
        return enclosing
    return Class(ClassDefinition("", "package", Place("", 0)), enclosing).view.scopes[0]


def unknown_name(scope: Scope | Top, name: str, place: Place) -> InputError:
    remedy = missing_library(name)
    if not remedy:
        remedy = "Check its spelling, or add the library that has it."
        remedy += suggestion(name, scope.known_names())
    return mistake(place, f"the name '{name}' is not declared. {remedy}")


def find_member(scope: Scope | Top, path: Name, place: Place) -> "Member":
    if not path[0]:
        scope = scope.top
        path = path[1:]
    found = scope.find(path[0])
    if found is None:
        raise unknown_name(scope, path[0], place)
    for name in path[1:]:
        found = found.resolved
        if not isinstance(found, Class):
            raise mistake(place, f"'{found.name}' is a component, where a class belongs.")
        found = found.view.declared(name, place)
    return found.resolved


def find_class(scope: Scope | Top, path: Name, place: Place) -> "Class":
    found = find_member(scope, path, place)
    if not isinstance(found, Class):
        raise mistake(place, f"'{'.'.join(path)}' is a component, where a class belongs.")
    return found


class Class:
    """A definition where it was found, with the modifications of the class itself."""

    def __init__(
        self,
        definition: ClassDefinition,
        enclosing: Scope | Top,
        layers: Layers = (),
        replaced: "Class | None" = None,  # what `model extends A` extends
    ) -> None:
        self.definition = definition
        self.enclosing = enclosing
        self.top = enclosing.top
        self.layers = layers
        self.replaced = replaced
        self.resolved: Class = self  # the inner class, if this one is outer
        self.owner = enclosing.instance if isinstance(enclosing, Scope) else None
        self.name = self.owner.named(definition.name) if self.owner else definition.name
        self._view: Instance | None = None

    @property
    def view(self) -> "Instance":
        """The class by itself. Its own bases may be looked up through it while it is expanded."""
        if self._view is None:
            self._view = Instance(self, self.name, "none", self.owner)
            try:
                self._view.expand(())
            except BaseException:
                self._view = None  # or a second use would go on with half of it
                raise
        return self._view


class _Declared(NamedTuple):
    element: ClassElement | Path
    scope: Scope
    layers: Layers  # of the class that has it
    protected: bool


class Instance:
    """A class with all that it inherits, under the modifications of one use of it."""

    def __init__(
        self,
        source: Class,
        name: str,
        storage: Storage,
        parent: "Instance | None",
        component: "Component | None" = None,
    ) -> None:
        self.source = source
        self.name = name
        self.storage = storage
        self.parent = parent
        self.component = component
        self.kind = source.definition.kind
        self.index: tuple[int, ...] = ()  # in its component's array
        self.depth: int = component.owner.depth + 1 if component else 0
        self.scopes: list[Scope] = []  # that of its class first, and then one for each base class
        self.primitive: Primitive | None = None
        self.attributes: Layers = ()  # of a primitive type
        self.dimensions: list[tuple[Node, Scope]] = []  # of an array type
        self.prefixes: set[str] = set()  # of it and the classes that it is short for
        self.is_object = False
        self._declared: dict[str, _Declared] = {}
        self._members: dict[str, Member] = {}
        if self.depth > _DEEPEST:
            raise mistake(source.definition.place, f"'{source.definition.name}' contains itself.")

    @property
    def names(self) -> dict[str, None]:
        return self.scopes[0].names

    def named(self, member: str) -> str:
        return f"{self.name}.{member}" if self.name else member

    def expand(
        self, layers: Layers, index: Sequence[int] = (), shape: Sequence[int] = ()
    ) -> "Instance":
        """`index` is its place in the dimensions that its type has."""
        self._inherit(self.source, layers, index, shape, protected=False, path=())
        if self.primitive is None:
            return self
        if self.components() or any(scope.definition.sections for scope in self.scopes):
            text = f"'{self.source.name}' extends a simple type, and so can have no components."
            raise mistake(self.source.definition.place, text)
        return self

    def _inherit(
        self,
        source: Class,
        given: Layers,
        index: Sequence[int],
        shape: Sequence[int],
        protected: bool,
        path: tuple[ClassDefinition, ...],
    ) -> Scope:
        """Takes in a class and its bases. `path` are the classes through which it is inherited."""
        definition = source.definition
        self._check_inheritable(definition, path)
        scope = Scope(self, source)
        self.scopes.append(scope)
        layers = [layer for layer in (*given, *source.layers) if modifiers.acts(layer.modification)]
        if all(outer.short for outer in path):
            self.prefixes |= definition.prefixes
        self.prefixes |= definition.prefixes & {"input", "output", "expandable", "operator"}
        if definition.kind == "predefined" or definition.literals is not None:
            self.primitive = definition.name if definition.literals is None else definition.literals
            self.attributes = layers
            return scope
        if definition.dimensions:
            count = len(definition.dimensions)
            outside = _scope_of(source.enclosing)
            self.dimensions += [(dimension, outside) for dimension in definition.dimensions]
            layers = [layer.picking(index[:count], shape[:count]) for layer in layers]
            index = index[count:]
            shape = shape[count:]
        declared_here: dict[str, ClassElement | Path] = {
            **definition.stored,
            **{item.name: item for item in definition.elements if isinstance(item, ClassElement)},
        }
        for name, element in declared_here.items():
            self._declare(name, _Declared(element, scope, layers, protected))
        scope.names = dict.fromkeys(declared_here)

        inward = layers
        if definition.redeclared:
            inward = [*layers, Layer(Modification(definition.place, definition.redeclared), scope)]
        names: dict[str, None] = {}
        items = definition.elements
        if definition.inherited:  # `model extends A` has the class that it replaces as its base
            items = [Extends((), definition.inherited), *items]
        for item in items:
            if isinstance(item, ClassElement):
                names[item.name] = None
            elif item.base == ("ExternalObject",):
                self.is_object = True
            else:
                passed = [*inward, Layer(item.modification, scope)]
                hidden = protected or item.protected
                base = self._base(item, source, scope)
                inherited = self._inherit(base, passed, index, shape, hidden, (*path, definition))
                if self.primitive is None:  # whose attributes are checked where they are used
                    modifiers.check_names(passed[-1:], inherited.names, base.definition.name)
                names |= inherited.names
        scope.names = names | scope.names
        if self.primitive is None:
            modifiers.check_names(inward[len(layers) :], names, f"the base of {definition.name}")
            modifiers.check_names(source.layers if path else layers, scope.names, definition.name)
        return scope

    def _check_inheritable(
        self, definition: ClassDefinition, path: tuple[ClassDefinition, ...]
    ) -> None:
        if definition.fault:
            raise definition.fault
        if definition.sections and self.kind in ("record", "connector", "package", "type"):
            raise mistake(definition.place, f"a {self.kind} cannot have equations or algorithms.")
        if path.count(definition) > 1:
            raise mistake(definition.place, f"'{definition.name}' extends itself.")
        if len(self.scopes) >= limits.MOST_BASES:
            text = f"it has more base classes than the limit of {limits.MOST_BASES:,}."
            raise mistake(self.source.definition.place, text)

    def _base(self, clause: Extends, source: Class, scope: Scope) -> Class:
        place = clause.modification.place
        if clause.base:
            start = source.enclosing if source.definition.short else scope
            return find_class(start, clause.base, place)
        if source.replaced is None:
            raise mistake(place, f"no class '{source.definition.name}' is inherited, to extend.")
        return source.replaced

    def _declare(self, name: str, declared: _Declared) -> None:
        """An element that is inherited twice is one, if both are the same (MLS 7.1)."""
        first = self._declared.setdefault(name, declared)
        if first is not declared:
            one = self._layers(name, first)
            other = self._layers(name, declared)
            if modifiers.signature(one) != modifiers.signature(other):
                first_place = one[-1].modification.place
                text = f"'{name}' is inherited from {first_place} too, and the two differ."
                raise mistake(other[-1].modification.place, text)

    def _layers(self, name: str, declared: _Declared) -> list[Layer[Scope]]:
        element, scope, layers, _ = declared
        if isinstance(element, Path):
            element = scope.top.files.member(element)
        found = modifiers.on_member(layers, name, of_record=element.definition is None)
        return [*found, Layer(Modification(element.place, {}, element=element), scope)]

    def member(self, name: str) -> "Member":
        if name not in self._members:
            declared = self._declared[name]
            self._members[name] = self._make(name, self._layers(name, declared), declared.protected)
        return self._members[name]

    def declared(self, name: str, place: Place) -> "Member":
        if name not in self.names:
            owner = self.name or self.source.name
            remedy = missing_library(self.named(name)) or suggestion(name, self.names).lstrip()
            raise mistake(place, f"'{owner}' has no element '{name}'. {remedy}".rstrip())
        return self.member(name)

    def components(self) -> list["Component"]:
        """In the order of their declarations. No class is loaded for this."""
        found = []
        for name in self.names:
            element = self._declared[name].element
            if isinstance(element, ClassElement) and not element.definition:
                member = self.member(name)
                if isinstance(member, Component):
                    found.append(member)
        return found

    def _make(self, name: str, layers: Layers, protected: bool) -> "Member":
        declarations = modifiers.declarations(layers)
        element, scope = declarations[0]
        original, _ = declarations[-1]
        if element.definition is None:
            return Component(self, name, layers, protected)
        replaced = None
        if element.definition.inherited and len(declarations) > 1:
            cut = next(i for i, layer in enumerate(layers) if layer.modification.element) + 1
            previous = self._make(name, layers[cut:], protected)
            assert isinstance(previous, Class)
            replaced = previous
            layers = layers[:cut]
        made = Class(element.definition, scope, modifiers.settled(layers, name), replaced)
        if "outer" in original.prefixes and self.storage == "model":
            inner = self.inner(name)
            if not isinstance(inner, Class):
                raise mistake(element.place, f"the outer class '{name}' has no inner one.")
            made.resolved = inner
        return made

    def inner(self, name: str) -> "Member | None":
        """The nearest `inner` of this name, in the instances around this one."""
        instance = self.parent
        while instance:
            declared = instance._declared.get(name)
            if declared and isinstance(declared.element, ClassElement):
                member = instance.member(name)
                prefixed = member if isinstance(member, Component) else declared.element
                if "inner" in prefixed.prefixes:
                    return member
            instance = instance.parent
        return None

    def add_inner(self, outer: "Component") -> "Component":
        """For an outer that has none, as MLS 5.4 asks of the whole model."""
        name = outer.identifier
        place = outer.place
        like = outer.element
        if name in self._declared:
            raise mistake(place, f"the outer '{name}' has no inner declaration.")
        prefixes = like.prefixes - {"outer"} | {"inner", "added"}
        element = ClassElement(
            name, place, prefixes, Modification(place, {}), None, like.type, like.dimensions
        )
        self._declared[name] = _Declared(element, outer.scope, (), protected=False)
        self.names[name] = None
        return self.components()[-1]


class Component:
    """A declaration in an instance. It may be an array, and may be absent."""

    def __init__(
        self,
        owner: Instance,
        identifier: str,
        layers: Layers,
        protected: bool,
    ) -> None:
        self.owner = owner
        self.identifier = identifier
        self.name = owner.named(identifier)
        self.declarations = modifiers.declarations(layers)
        self.element, self.scope = self.declarations[0]
        self.place = self.element.place
        self.layers = modifiers.settled(layers, identifier)
        self.prefixes = modifiers.prefixes(layers)
        if protected:
            self.prefixes.add("protected")
        if owner.component:
            self.prefixes |= owner.component.prefixes & _HANDED_DOWN
        self.variability: Variability = next(
            (prefix for prefix in _VARIABILITIES if prefix in self.prefixes), "varying"
        )
        self.is_parameter = self.variability in ("constant", "parameter")
        self.storage = owner.storage
        if owner.storage == "function" and self.variability == "constant" and not owner.component:
            self.storage = "none"
        self._instances: dict[tuple[int, ...], Instance] = {}

    @cached_property
    def type(self) -> Instance:
        return find_class(self.scope, self.element.type, self.place).view

    @cached_property
    def dimensions(self) -> list[tuple[Node, Scope]]:
        """Those of the outermost declaration that has any, and then those of its type."""
        for element, scope in self.declarations:
            if element.dimensions:
                declared = [(dimension, scope) for dimension in element.dimensions]
                return declared + self.type.dimensions
        return list(self.type.dimensions)

    @cached_property
    def causality(self) -> str:
        """Input, output or empty. That of a whole record or connector holds for its members."""
        above = self.owner.component
        if above and above.causality:
            return above.causality
        given = (self.prefixes | self.type.prefixes) & {"input", "output"}
        return min(given, default="")

    def lineage(self) -> Iterator["Component"]:
        """It and the components that hold it, from the innermost out."""
        component: Component | None = self
        while component:
            yield component
            component = component.owner.component

    @property
    def has_binding(self) -> bool:
        return any(layer.modification.binding for layer in self.layers)

    @property
    def is_variable(self) -> bool:
        return self.type.primitive is not None or self.type.is_object

    @cached_property
    def resolved(self) -> "Component":
        """The inner one, if it is outer."""
        if "outer" not in self.prefixes:
            return self
        is_both = "inner" in self.prefixes
        if not is_both and any(modifiers.acts(layer.modification) for layer in self.layers):
            raise mistake(self.place, f"the outer '{self.name}' cannot be modified.")
        inner = self.owner.inner(self.identifier)
        if isinstance(inner, Class):
            raise mistake(self.place, f"the inner '{self.identifier}' is no component.")
        if inner or self.storage != "model" or (is_both and not self.owner.parent):
            return inner or self
        *_, outermost = self.lineage()
        return outermost.owner.add_inner(self)

    def instance(self, index: tuple[int, ...] = (), shape: tuple[int, ...] = ()) -> Instance:
        """One element, counted from 0."""
        if index not in self._instances:
            name = element_name(self.name, index)
            axes = len(self.dimensions) - len(self.type.dimensions)  # the rest are its type's
            layers = [layer.picking(index[:axes], shape[:axes]) for layer in self.layers]
            made = Instance(self.type.source, name, self.storage, self.owner, self)
            made.index = index
            self._instances[index] = made.expand(layers, index[axes:], shape[axes:])
        return self._instances[index]


Member = Class | Component
