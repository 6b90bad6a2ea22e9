"""What must be known of a component before the run: its sizes, its presence and its value.

A parameter that is read for one of these shapes the equations, so the FMU does not offer it.
"""

import itertools
import math
from collections.abc import Iterator

import casadi as ca
import numpy as np

from kpcosim.backends.embedded import arrays, limits
from kpcosim.backends.embedded.algorithms import Interpreter
from kpcosim.backends.embedded.arrays import Array
from kpcosim.backends.embedded.frontend import modifiers, values
from kpcosim.backends.embedded.frontend.context import Context, Flattening
from kpcosim.backends.embedded.frontend.instances import (
    Component,
    Instance,
    Layers,
    Scope,
    find_class,
)
from kpcosim.backends.embedded.frontend.modifiers import Layer
from kpcosim.backends.embedded.frontend.values import Type, Value, literal
from kpcosim.backends.embedded.problems import (
    Place,
    located,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.scalars import Operations
from kpcosim.backends.embedded.syntax import Node
from kpcosim.errors import InputError

_OF_THE_RUN = frozenset({"der", "pre", "edge", "change", "initial", "terminal", "sample", "delay"})
_SAME_SIZE = frozenset({"der", "pre", "edge", "change", "delay", "noEvent", "homotopy"})


class _NotKnown(Exception):
    """Before the run."""


def constant(work: Flattening, node: Node, place: Place) -> Array | None:
    """The value, if it is known before the run."""
    if node.kind == "literal":
        return arrays.box(node.value)
    reader = _Parameters(work)
    try:
        result = reader.evaluate(node, place)
    except _NotKnown:
        return None
    work.model.shaping.update(reader.read)
    return result


def required(work: Flattening, node: Node, place: Place, what: str) -> Array:
    result = constant(work, node, place)
    if result is not None:
        return result
    if is_steady(work, node):
        raise refusal(f"{what} that follows from a parameter with fixed = false", place)
    raise mistake(place, f"{what} must be known before the run. Make it follow from parameters.")


def is_steady(work: Flattening, node: Node) -> bool:
    """Whether only parameters, constants and its own iterators stand in an expression."""
    iterators = set()
    for kind, name, _, _ in node.walk():
        if kind == "each":
            iterators.add(name)
        elif kind == "builtin" and name in _OF_THE_RUN:
            return False
        elif kind == "name" and name not in iterators:
            component = work.variables.get(name)
            if component is None or not component.is_parameter:
                return False
    return True


class _Parameters:
    """The evaluator's variables. Where only a size is asked for, a Real stays a symbol."""

    def __init__(self, work: Flattening, sizing: bool = False) -> None:
        self.work = work
        self.sizing = sizing
        self.read: set[str] = set()

    def evaluate(self, node: Node, place: Place) -> Array:
        if not self.sizing and not is_steady(self.work, node):
            raise _NotKnown
        interpreter = Interpreter(self.work.model, self, Operations(set(), place))
        result = interpreter.value(node, place)
        for check in interpreter.checks:
            if check.effect == "error" and not arrays.symbolic(check.holds):
                raise mistake(check.place, f"an assert fails: {''.join(map(str, check.message))}")
        return result

    def value(self, name: str) -> Array:
        work = self.work
        component = work.variables.get(name)
        try:
            if component is None or (self.sizing and component.type.primitive == "Real"):
                raise _NotKnown
            what = f"the value of '{name}'"
            result, read = work.once(
                ("number", name), lambda: _number(work, component), what, component.place
            )
        except _NotKnown:
            if not self.sizing:
                raise
            symbol = arrays.box(ca.SX.sym("unknown"))
            return np.broadcast_to(symbol, shape(work, component) if component else ())
        self.read |= read
        return result


def _number(work: Flattening, component: Component) -> tuple[Array, set[str]]:
    """A parameter's value, and the names of all the parameters that it follows from."""
    if not component.is_parameter:
        raise _NotKnown
    reader = _Parameters(work)
    place = component.place
    fixed = attribute(work, component, "fixed")
    if fixed and not all(reader.evaluate(fixed.node, place).flat):
        raise _NotKnown
    given = binding(work, component) or attribute(work, component, "start")
    if given is None:
        raise mistake(place, f"the parameter '{component.name}' has no value. Give it one.")
    result = reader.evaluate(given.node, place)
    if given.rank < len(component.dimensions):
        result = np.broadcast_to(result, shape(work, component))
    return result, reader.read | {component.name}


def size_of(work: Flattening, node: Node, axis: int, place: Place) -> int:
    """Of an expression outside functions, from 0."""
    if node.kind == "name" and node.value in work.variables:
        return size(work, work.variables[node.value], axis)
    if node.is_a("array", "Array"):
        return size_of(work, node.args[0], axis - 1, place) if axis else len(node.args)
    if node.kind == "builtin" and node.value in _SAME_SIZE:
        return size_of(work, node.args[0], axis, place)

    def measure() -> tuple[Node, tuple[int, ...]]:
        reader = _Parameters(work, sizing=True)
        try:
            found = reader.evaluate(node, place)
        except InputError:  # the size may depend on the value of a Real
            found = required(work, node, place, "a size")
        work.model.shaping.update(reader.read)
        return node, found.shape  # holding the node keeps its id from being used again

    _, sizes = work.once(("shape", id(node)), measure, "this size", place)
    return sizes[axis] if axis < len(sizes) else 0  # an empty array may have lost its other axes


def index_type(dimension: Node, scope: Scope) -> Type:
    """Boolean or an enumeration, if that type is the dimension, and otherwise Integer."""
    if dimension.kind != "reference" or any(part.args for part in dimension.args):
        return "Integer"
    path = tuple(part.value for part in dimension.args)
    if dimension.value:  # it starts with a dot
        path = ("", *path)
    try:
        primitive = find_class(scope, path, scope.definition.place).view.primitive
    except InputError:  # it is a value, or is reported when it is read as one
        return "Integer"
    return primitive if primitive == "Boolean" or isinstance(primitive, tuple) else "Integer"


def dimension(work: Flattening, component: Component, axis: int) -> Node:
    """As it is declared, so it may be a colon."""
    node, scope = component.dimensions[axis]
    if node.kind == "colon":
        return node
    kind = index_type(node, scope)
    if kind != "Integer":
        return literal(len(kind) if isinstance(kind, tuple) else 2).node
    given = Context(work, scope, component.place).value(node)
    return values.require(given, "Integer", 0, component.place, "a size").node


def size(work: Flattening, component: Component, axis: int) -> int:
    name = component.name
    place = component.place

    def find() -> int:
        node = dimension(work, component, axis)
        if node.kind != "colon":
            count = required(work, node, place, f"a size of '{name}'").item()
            if not count >= 0:
                raise mistake(place, f"'{name}' cannot have the size {count}.")
            _check_elements(component, count)
            return int(count)
        given = binding(work, component)
        if given is None and component.is_variable:
            given = attribute(work, component, "start")
        if given is None or given.rank != len(component.dimensions):
            raise mistake(place, f"'{name}' has the size ':', and no value that gives the size.")
        return size_of(work, given.node, axis, place)

    return work.once(("size", component, axis), find, f"the size of '{name}'", place)


def shape(work: Flattening, component: Component) -> tuple[int, ...]:
    sizes = tuple(size(work, component, axis) for axis in range(len(component.dimensions)))
    if len(sizes) > 1:
        _check_elements(component, math.prod(max(length, 1) for length in sizes))
    return sizes


def _check_elements(component: Component, count: float) -> None:
    with located(component.place):
        limits.require_at_most(count, limits.MOST_ELEMENTS, f"'{component.name}' has {{}} elements")


def indices(work: Flattening, component: Component) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape(work, component)))


def instances(work: Flattening, component: Component) -> Iterator[Instance]:
    sizes = shape(work, component)
    return (component.instance(index, sizes) for index in indices(work, component))


def is_present(work: Flattening, component: Component) -> bool:
    element, scope = component.declarations[-1]
    condition = element.condition
    if condition is None:
        return True
    place = element.place
    what = f"the condition of '{component.name}'"

    def find() -> bool:
        given = Context(work, scope, place).value(condition)
        node = values.require(given, "Boolean", 0, place, what).node
        return bool(required(work, node, place, "a component's condition").item())

    return work.once(("present", component), find, what, place)


def binding(work: Flattening, component: Component, ranks: tuple[int, ...] = ()) -> Value | None:
    """`ranks` are the numbers of dimensions that it may have, if not just the component's."""
    if not component.has_binding:
        return None
    what = f"the value of '{component.name}'"
    ranks = ranks or (len(component.dimensions),)
    return work.once(
        ("binding", component),
        lambda: _given(work, component.layers, values.type_of(component), ranks, what),
        what,
        component.place,
    )


def attribute(work: Flattening, component: Component, name: str) -> Value | None:
    """It may have fewer dimensions than the variable, and then holds for each element."""
    layers = modifiers.on_member([*component.layers, *component.type.attributes], name)
    if not layers:
        return None
    rank = len(component.dimensions)
    ranks = (0, len(component.type.dimensions)) if layers[0].modification.each else (rank,)
    wanted = ATTRIBUTES[name] or values.type_of(component)
    what = f"'{name}' of '{component.name}'"
    return _given(work, modifiers.settled(layers, name), wanted, (*ranks, *range(rank + 1)), what)


STATE_SELECT = ("never", "avoid", "default", "prefer", "always")
ATTRIBUTES: dict[str, Type | None] = {  # None is the variable's own type
    **dict.fromkeys(("start", "min", "max", "nominal")),
    **dict.fromkeys(("quantity", "unit", "displayUnit"), "String"),
    **dict.fromkeys(("fixed", "unbounded"), "Boolean"),
    "stateSelect": STATE_SELECT,
}


def _given(
    work: Flattening, layers: Layers, wanted: Type, ranks: tuple[int, ...], what: str
) -> Value | None:
    """The outermost value among the layers, as far as it is meant for this component."""
    layer = next((layer for layer in layers if layer.modification.binding), None)
    if layer is None:
        return None
    node = layer.modification.binding
    if node is None or node.kind == "break":
        return None
    place = layer.modification.place
    whole = _translated(work, layer, node)
    splits = modifiers.splits(layer.picks)
    readings = [picks for rank in ranks for picks in splits if whole.rank == rank + len(picks)]
    is_standard = any(whole.rank == ranks[0] + len(picks) for picks in splits[:2])
    is_ambiguous = not is_standard and any(picks != readings[0] for picks in readings)
    if not readings or is_ambiguous:
        needed = ranks[0] + sum(not pick.each for pick in layer.picks)
        return values.require(whole, wanted, needed, place, what)
    chosen = _picked(work, whole, readings[0], place, what)
    return values.require(chosen, wanted, None, place, what)


def _translated(work: Flattening, layer: Layer[Scope], node: Node) -> Value:
    """Once for all the elements of an array of components, and all the members of a record."""
    context = Context(work, layer.scope, layer.modification.place)
    if node.kind == "literal":
        return literal(node.value)
    if node.kind == "field" and layer.implied:
        record = _translated(work, layer, node.args[0])
        return context.value(node._replace(args=(Node("value", record),)))
    key = ("translated", id(node), layer.scope)
    # Holding the node keeps its id from being used again.
    _, value = work.once(key, lambda: (node, context.value(node)), "this value", context.place)
    return value


def _picked(
    work: Flattening, whole: Value, picks: list[modifiers.Pick], place: Place, what: str
) -> Value:
    for axis, pick in enumerate(picks):
        found = size_of(work, whole.node, axis, place)
        if found != pick.size:
            raise mistake(place, f"{what} comes from {found} values for {pick.size} components.")
    return values.subscripted(whole, [literal(pick.position + 1) for pick in picks])
