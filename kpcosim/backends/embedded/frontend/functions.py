"""Functions, as the flat model has them: a record is a slot for each of its variables."""

import graphlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from kpcosim.backends.embedded.frontend import components, statements, values
from kpcosim.backends.embedded.frontend.context import Context, Flattening
from kpcosim.backends.embedded.frontend.instances import Class, Component, Instance
from kpcosim.backends.embedded.frontend.references import slot_name
from kpcosim.backends.embedded.frontend.tree import ExternalClause
from kpcosim.backends.embedded.frontend.values import COLON, Value, builtin
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import ELEMENTARY, Function, Node, Slot

_IN_C = frozenset({*ELEMENTARY.split(), "floor", "ceil"})


class Passed(NamedTuple):
    """A function as an argument, with the values that `function f(k = 1)` gives its inputs."""

    function: Class
    given: Mapping[str, Value]


class Callee(NamedTuple):
    key: str
    inputs: list[Component]
    outputs: list[Component]


def ports(instance: Instance, causality: str) -> list[Component]:
    found = instance.components()
    return [x for x in found if x.causality == causality and "protected" not in x.prefixes]


def callee(work: Flattening, function: Class, passed: Mapping[str, Passed], place: Place) -> Callee:
    """One that takes functions is made once for each, and their given values follow its inputs."""
    variant = tuple((name, item.function, *item.given) for name, item in passed.items())
    if (function, variant) in work.callees:
        found: Callee = work.callees[function, variant]
        return found
    instance = Instance(function, function.name, "function", function.owner).expand(())
    if "partial" in instance.prefixes:
        raise mistake(place, f"the function '{function.name}' is partial, and cannot be called.")
    taken = any(other.key == function.name for other in work.callees.values())
    key = f"{function.name}#{next(work.serial)}" if taken else function.name
    found = Callee(key, ports(instance, "input"), ports(instance, "output"))
    extra = []
    for component in found.inputs:
        if component.identifier not in passed:
            continue
        item = passed[component.identifier]
        inside = {}
        for name, value in item.given.items():
            if value.member:
                raise refusal("a record as an argument of a function that is passed on", place)
            slot = f"{slot_name(component)}.{name}"
            extra.append(Slot(slot, (COLON,) * value.rank, None, values.base_type(value.type)))
            inside[name] = Value(Node("name", slot), value.type, value.rank)
        work.passed[component] = Passed(item.function, inside)
    work.callees[function, variant] = found  # before its body, which may call it
    try:
        work.model.functions[key] = _function(work, instance, found, extra)
    except BaseException:
        del work.callees[function, variant]
        raise
    return found


def _function(work: Flattening, instance: Instance, found: Callee, extra: list[Slot]) -> Function:
    place = instance.source.definition.place
    sections = [(x, scope) for scope in instance.scopes for x in scope.definition.sections]
    externals = [(x.definition.external, x) for x in instance.scopes if x.definition.external]
    if any(section.initial or not section.algorithm for section, _ in sections):
        raise mistake(place, f"the function '{instance.name}' cannot have equations.")
    # A class that is inherited twice has its body once.
    bodies = {id(clause) for clause, _ in externals} | {id(section) for section, _ in sections}
    if len(bodies) > 1:
        raise mistake(place, f"the function '{instance.name}' has more than one body.")
    body = Node("block")
    if sections:
        section, scope = sections[0]
        statements.check_nesting(section.block, in_function=True)
        body = statements.block(section.block, Context(work, scope, place))
    if externals:
        clause, scope = externals[0]
        body = _external(clause, Context(work, scope, clause.place), found)
    protected = [
        item
        for item in instance.components()
        if item.storage == "function" and item not in (*found.inputs, *found.outputs)
    ]

    def slots(group: list[Component]) -> tuple[Slot, ...]:
        variables = [item for item in group if item not in work.passed]
        return tuple(slot for item in variables for slot in _slots(work, item))

    inputs = slots(found.inputs) + tuple(extra)
    outputs = slots(found.outputs)
    return Function(inputs, outputs, _ordered(inputs + outputs + slots(protected), place), body)


def _slots(work: Flattening, component: Component, outer: tuple[Node, ...] = ()) -> Iterator[Slot]:
    """`outer` are the dimensions of the arrays of records that hold it."""
    rank = len(component.dimensions)
    dimensions = tuple(components.dimension(work, component, axis) for axis in range(rank))
    if component.type.kind == "function":
        raise refusal(f"this use of the function '{component.identifier}'", component.place)
    if not component.is_variable:
        for member in component.instance().components():
            yield from _slots(work, member, outer + dimensions)
        return
    given = components.binding(work, component, (rank + len(outer), rank))
    default = given.node if given else None
    if given and given.rank < rank + len(outer):
        default = None if COLON in outer else builtin("fill", given.node, *outer)
    kind = values.base_type(values.type_of(component))
    yield Slot(slot_name(component), outer + dimensions, default, kind)


def _ordered(slots: tuple[Slot, ...], place: Place) -> tuple[Slot, ...]:
    """Each after those that its default and its sizes use."""
    by_name = {slot.name: slot for slot in slots}
    sorter = graphlib.TopologicalSorter[str]()
    for slot in slots:
        nodes = (slot.default,) if slot.default else slot.shape
        used = {part.value for node in nodes for part in node.walk() if part.kind == "name"}
        sorter.add(slot.name, *sorted(used.intersection(by_name) - {slot.name}))
    try:
        return tuple(by_name[name] for name in sorter.static_order())
    except graphlib.CycleError:
        raise mistake(
            place, "the defaults of this function's variables depend on each other."
        ) from None


def _external(clause: ExternalClause, context: Context, found: Callee) -> Node:
    name = clause.name
    arguments = clause.arguments
    output = clause.output
    if not name:
        if len(found.outputs) > 1:
            raise refusal("an external function with several outputs", clause.place)
        name = context.scope.definition.name
        arguments = tuple(map(_reference, found.inputs))
        output = _reference(found.outputs[0]) if found.outputs else None
    given = [context.value(node) for node in arguments]
    nodes = tuple(leaf.node for value in given for leaf in values.leaves(value, value.type))
    target = context.value(output).node if output else None
    if target and (clause.language == "builtin" or name in _IN_C):
        if name in _IN_C and len(nodes) != (2 if name == "atan2" else 1):
            raise mistake(clause.place, f"'{name}' does not take {len(nodes)} arguments.")
        return Node("assign", None, (target, builtin(name, *nodes)), clause.place)
    if clause.language == "builtin":
        raise refusal(f"the built-in function '{name}'", clause.place)
    return Node("external", name, nodes)


def _reference(component: Component) -> Node:
    return Node("reference", False, (Node("part", component.identifier),))
