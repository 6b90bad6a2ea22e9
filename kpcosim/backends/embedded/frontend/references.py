"""Dotted names with subscripts, resolved to variables of the flat model."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from kpcosim.backends.embedded import arrays, limits
from kpcosim.backends.embedded.arrays import Array
from kpcosim.backends.embedded.frontend import components, values
from kpcosim.backends.embedded.frontend.context import Context
from kpcosim.backends.embedded.frontend.instances import (
    Class,
    Component,
    Instance,
    Member,
    unknown_name,
)
from kpcosim.backends.embedded.frontend.values import COLON, Type, Value, builtin, literal
from kpcosim.backends.embedded.problems import (
    Invalid,
    Place,
    located,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node
from kpcosim.errors import InputError

_ALL = Value(COLON, "Integer", 1)
_ONE = literal(1).node
_ZERO = literal(0).node


class Absent(InputError):
    """A component that is not there. That is no mistake in a branch that is never taken."""

    def __init__(self, text: str, place: Place) -> None:
        super().__init__(f"{place}: {text}")
        self.node = Node("invalid", text, (), place)


def first_member(node: Node, context: Context) -> Member | None:
    scope = context.scope.top if node.value else context.scope
    return scope.find(node.args[0].value)


def reference(node: Node, context: Context) -> Value:
    first, *rest = node.args
    if not node.value and first.value in context.iterators:
        return _into(context.iterators[first.value], first.args, rest, context)
    found = first_member(node, context)
    if found is None and first.value == "time" and not context.in_function:
        return _into(Value(Node("name", "time"), "Real"), first.args, rest, context)
    if found is None:
        raise unknown_name(context.scope, first.value, context.place)
    return _from(found, first.args, rest, context)


def _from(
    member: Member, subscripts: Sequence[Node], rest: Sequence[Node], context: Context
) -> Value:
    if isinstance(member, Class):
        return _in_class(member.resolved.view, subscripts, rest, context)
    component = member.resolved
    if not (
        components.is_present(context.work, member)
        and components.is_present(context.work, component)
    ):
        raise Absent(f"'{component.name}' is used here, but its condition is false.", context.place)
    if component.is_variable or component.storage == "function":
        return _into(_whole(component, context), subscripts, rest, context)
    if not component.dimensions and not subscripts:
        return _in_instance(component.instance(), rest, context)
    return _in_array(component, subscripts, rest, context)


def _in_class(
    view: Instance, subscripts: Sequence[Node], rest: Sequence[Node], context: Context
) -> Value:
    literals = view.primitive
    if isinstance(literals, tuple) and len(rest) == 1 and not rest[0].args:
        if rest[0].value not in literals:
            raise mistake(context.place, f"{values.describe(literals)} has no '{rest[0].value}'.")
        return Value(literal(literals.index(rest[0].value) + 1).node, literals)
    if isinstance(literals, tuple) and not rest and not subscripts:
        return all_of(literals, literal(len(literals)).node)
    if literals == "Boolean" and not rest and not subscripts:
        return all_of(literals, _ONE)
    if subscripts or not rest:
        raise mistake(context.place, f"'{view.name}' is a class, where a value belongs.")
    return _from(view.declared(rest[0].value, context.place), rest[0].args, rest[1:], context)


def all_of(kind: Type, count: Node) -> Value:
    """The subscripts of one dimension."""
    if kind == "Boolean":
        return values.stacked([literal(False), literal(True)], kind)
    return Value(Node("range", None, (_ONE, _ONE, count)), kind, 1)


def _in_instance(instance: Instance, rest: Sequence[Node], context: Context) -> Value:
    if rest:
        member = instance.declared(rest[0].value, context.place)
        return _from(member, rest[0].args, rest[1:], context)
    return record(instance, context)


def record(instance: Instance, context: Context) -> Value:
    def member(name: str) -> Value:
        return _from(instance.declared(name, context.place), (), (), context)

    return Value(_ZERO, instance.source.view, 0, member)


def _whole(component: Component, context: Context) -> Value:
    """A variable, or anything in a function. There an array of records is a record of arrays."""
    kind = values.type_of(component)
    rank = len(component.dimensions)
    if component.storage == "model":
        context.work.variables[component.name] = component
        return Value(Node("name", component.name), kind, rank)
    if component.storage == "none":
        return _constant(component, context)
    if not context.in_function:
        raise mistake(context.place, f"'{component.identifier}' belongs to another function.")
    if component.is_variable:
        return Value(Node("name", slot_name(component)), kind, rank)

    def member(name: str) -> Value:
        declared = component.instance().declared(name, context.place)
        return _widened(_from(declared, (), (), context), rank)

    names = values.member_names(kind)
    return Value(member(names[0]).node if names else _ZERO, kind, rank, member)


def _widened(value: Value, axes: int) -> Value:
    """A member of an array of records has the array's axes before those that it declares."""
    member = value.member
    if member is None:
        return Value(value.node, value.type, value.rank + axes)
    return Value(value.node, value.type, value.rank + axes, lambda x: _widened(member(x), axes))


def slot_name(component: Component) -> str:
    """Of a function's variable. The dollar keeps it apart from the model's names."""
    above = component.owner.component
    if above:
        return f"{slot_name(above)}.{component.identifier}"
    return f"${component.identifier}"


def _constant(component: Component, context: Context) -> Value:
    """Its value stands for it."""
    *_, outermost = component.lineage()
    is_built = outermost.owner.name == ""  # by a record's constructor
    if component.variability != "constant" and not is_built:
        raise mistake(context.place, f"'{component.name}' is no constant, and is in no component.")
    given = components.binding(context.work, component)
    if given is None:
        raise mistake(context.place, f"'{component.name}' has no value. Give it one.")
    # Constants that use each other twice would double the expression with each one.
    context.work.model.budget.spend(elements=sum(1 for _ in given.node.walk()))
    return Value(given.node, values.type_of(component), given.rank)


def _into(
    value: Value, subscripts: Sequence[Node], rest: Sequence[Node], context: Context
) -> Value:
    value = subscript(value, subscripts, context)
    for part in rest:
        value = subscript(field(value, part.value, context), part.args, context, skipped=value.rank)
    return value


def field(value: Value, name: str, context: Context) -> Value:
    if value.member is None:
        raise mistake(context.place, f"a {values.describe(value.type)} has no element '{name}'.")
    return value.member(name)


def subscript(value: Value, nodes: Sequence[Node], context: Context, skipped: int = 0) -> Value:
    if not nodes:
        return value
    given = subscripts(
        nodes, value.rank - skipped, lambda i: size(value, skipped + i, context), context
    )
    return values.subscripted(value, [_ALL] * skipped + given)


def size(value: Value, axis: int, context: Context) -> Value:
    """From 0. It is a number where it can be, so that the value's parameters stay settable."""
    names = {node.value for node in value.node.walk() if node.kind == "name"}
    iterators = {node.value for node in value.node.walk() if node.kind == "each"}
    if any(name.startswith("$") for name in names - iterators):  # only the call knows it
        return Value(builtin("size", value.node, literal(axis + 1).node), "Integer")
    return literal(components.size_of(context.work, value.node, axis, context.place))


def subscripts(
    nodes: Sequence[Node], rank: int, end: Callable[[int], Value], context: Context
) -> list[Value]:
    """As whole numbers."""
    if len(nodes) > rank:
        raise mistake(context.place, f"{len(nodes)} subscripts stand on {rank} dimensions.")
    found = []
    for axis, node in enumerate(nodes):
        inside = context._replace(end=functools.partial(end, axis))
        given = _ALL if node.kind == "colon" else inside.value(node)
        if given.type == "Boolean":
            given = _counted(given, context)
        if given.rank > 1 or not (given.type == "Integer" or isinstance(given.type, tuple)):
            values.require(given, "Integer", min(given.rank, 1), context.place, "a subscript")
        found.append(given if given is _ALL else folded(given, context))
    return found


def _counted(truth: Value, context: Context) -> Value:
    """A Boolean subscript as a number: 1 for false, and 2 for true."""
    name = f"$truth#{next(context.work.serial)}"
    tested = Node("name", name) if truth.rank else truth.node
    node = Node("if", None, (tested, literal(2).node, _ONE))
    if truth.rank:
        node = Node("each", name, (truth.node, node))
    return Value(node, "Integer", truth.rank)


def folded(value: Value, context: Context) -> Value:
    """A size, a range's end or a subscript, as a number if it is known before the run."""
    if value.node.kind == "literal" or not components.is_steady(context.work, value.node):
        return value
    try:
        known = components.constant(context.work, value.node, context.place)
    except InputError:  # it is raised again if a branch that is taken needs the value
        return value
    if known is None or known.ndim:
        return value
    return typed_literal(known.item(), value.type)


def typed_literal(number: arrays.Scalar, kind: Type) -> Value:
    convert = {"Real": float, "Boolean": bool, "String": str}.get(values.base_type(kind), int)
    return Value(Node("literal", convert(number)), kind)


def chosen(shape: tuple[int, ...], given: Sequence[Array | None], context: Context) -> Array:
    """The indices, from 0, that known subscripts select."""
    try:
        positions = arrays.positions(shape, given)
    except Invalid as error:
        raise Absent(str(error), context.place) from None
    by_axis = np.unravel_index(positions.ravel(), shape)
    indices = zip(*(axis.tolist() for axis in by_axis), strict=True)
    return arrays.pack(indices, positions.shape)


def _in_array(
    component: Component, nodes: Sequence[Node], rest: Sequence[Node], context: Context
) -> Value:
    """Where a subscript is not known before the run, it chooses among all the components."""
    shape = components.shape(context.work, component)
    given = subscripts(nodes, len(shape), lambda axis: literal(shape[axis]), context)
    known = [
        None if item is _ALL else components.constant(context.work, item.node, context.place)
        for item in given
    ]
    indices = chosen(shape, known, context)

    def gathered(part: Array) -> Value:
        if not part.ndim:
            return _in_instance(component.instance(part.item(), shape), rest, context)
        members = [gathered(part[i, ...]) for i in range(len(part))]
        return values.stacked(members, members[0].type)

    if indices.size:
        whole = gathered(indices)
    else:
        whole = _empty(component.type, indices.shape, rest, context)
    remaining = []
    for item, numbers in zip(given, known, strict=True):
        if numbers is None:
            remaining.append(item)
        elif numbers.ndim:
            remaining.append(_ALL)
    return values.subscripted(whole, remaining)


def _empty(view: Instance, sizes: tuple[int, ...], rest: Sequence[Node], context: Context) -> Value:
    """A member of no components. The sizes within them are not defined, and are taken as 0."""
    for part in rest:
        member = view.declared(part.value, context.place)
        if not isinstance(member, Component):
            raise refusal("a class within an empty array of components", context.place)
        given = subscripts(part.args, len(member.dimensions), lambda _: literal(0), context)
        scalar_count = sum(not item.rank for item in given)
        sizes += (0,) * (len(member.dimensions) - scalar_count)
        view = member.type
    node = builtin("fill", _ZERO, *(literal(count).node for count in sizes))
    if view.primitive is not None:
        return Value(node, view.primitive, len(sizes))
    return Value(node, view, len(sizes), lambda x: _empty(view, sizes, [Node("part", x)], context))


def iterator_range(loop: Node, context: Context) -> Value:
    """Of a `for` or a comprehension. Without one, it is that of an array which it subscripts."""
    if loop.args[0].kind != "implicit":
        given = context.value(loop.args[0])
        if not given.rank:
            values.require(given, given.type, 1, context.place, f"the range of '{loop.value}'")
        return given
    iterator = [("reference", False), ("part", loop.value)]
    found = []
    for node in loop.args[1].walk():
        if node.kind != "reference":
            continue
        for depth, part in enumerate(node.args):
            for axis, used in enumerate(part.args):
                if [(piece.kind, piece.value) for piece in used.walk()] == iterator:
                    found.append(_axis(node, depth, axis, context))
    differ = not context.in_function and any(item.node != found[0].node for item in found)
    if not found or differ:
        raise mistake(context.place, f"no one array gives '{loop.value}' its range. Give it one.")
    return found[0]


def _axis(node: Node, depth: int, axis: int, context: Context) -> Value:
    """The subscripts of one axis of a reference's part, both counted from 0."""
    parts = tuple(part._replace(args=()) for part in node.args[: depth + 1])
    whole = context.value(node._replace(args=parts))
    before = context.value(node._replace(args=parts[:-1])).rank if depth else 0
    member = first_member(node, context)
    kind: Type = "Integer"
    for part in parts[1:]:
        if member:
            owner = member.type if isinstance(member, Component) else member.view
            member = owner.declared(part.value, context.place)
    if isinstance(member, Component) and axis < len(member.dimensions):
        dimension, scope = member.dimensions[axis]
        kind = components.index_type(dimension, scope)
    return all_of(kind, size(whole, before + axis, context).node)


def elements(given: Value, context: Context) -> list[Value] | None:
    """Those of an iterator's range, if their number is known before the run."""
    if given.node.kind == "range":
        known = components.constant(context.work, given.node, context.place)
        if known is None:
            return None
        _check_rounds(known.size, context)
        return [typed_literal(number, given.type) for number in known.flat]
    count = size(given, 0, context).node
    if count.kind != "literal":
        return None
    _check_rounds(count.value, context)
    return [values.subscripted(given, [literal(i + 1)]) for i in range(count.value)]


def _check_rounds(count: int, context: Context) -> None:
    with located(context.place):
        what = "this loop is written out {} times"
        limits.require_at_most(context.rounds * count, limits.MOST_ROUNDS, what)
        context.work.model.budget.spend(count)


def symbolic_iterator(loop: Node, given: Value, context: Context) -> tuple[str, Node, Context]:
    """For a loop that stays one: the iterator's flat name, its range, and the context inside."""
    name = f"${loop.value}#{next(context.work.serial)}"
    if given.rank == 1 and given.member is None:
        element = Value(Node("name", name), given.type)
        return name, given.node, context.iterating(loop.value, element)
    element = values.subscripted(given, [Value(Node("name", name), "Integer")])
    positions = all_of("Integer", size(given, 0, context).node)
    return name, positions.node, context.iterating(loop.value, element)
