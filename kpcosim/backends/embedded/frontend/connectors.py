"""The connectors that a reference in `connect`, `cardinality` or `Connections.…` means."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from kpcosim.backends.embedded import arrays
from kpcosim.backends.embedded.frontend import components, references, values
from kpcosim.backends.embedded.frontend.context import Context, Flattening
from kpcosim.backends.embedded.frontend.instances import Component, Instance, unknown_name
from kpcosim.backends.embedded.frontend.values import Value, literal
from kpcosim.backends.embedded.problems import (
    located,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node, element_name

Steps = tuple[str | int, ...]  # into a connector: its members' names, and positions from 0
Parts = npt.NDArray[Any]  # of `Part`s, with None for each whose condition is false


class Part(NamedTuple):
    """One element of a component, counted from 0."""

    component: Component
    position: tuple[int, ...]
    undeclared: Steps = ()  # to a signal within it, if it is an expandable connector

    @property
    def name(self) -> str:
        return element_name(self.component.name, self.position)

    def instance(self, work: Flattening) -> Instance:
        return self.component.instance(self.position, components.shape(work, self.component))

    def value(self, work: Flattening) -> Value:
        component = self.component
        if not component.is_variable:
            context = Context(work, component.scope, component.place)
            return references.record(self.instance(work), context)
        work.variables[component.name] = component
        whole = Value(Node("name", component.name), values.type_of(component), len(self.position))
        return values.subscripted(whole, [literal(i + 1) for i in self.position])


def parts(work: Flattening, component: Component) -> list[Part]:
    return [Part(component, index) for index in components.indices(work, component)]


def is_connector(component: Component) -> bool:
    """Or a part of one."""
    return any(item.type.kind == "connector" for item in component.lineage())


def in_bus(component: Component) -> bool:
    """Whether it is an expandable connector, or a part of one."""
    return any("expandable" in item.type.prefixes for item in component.lineage())


def is_overdetermined(component: Component) -> bool:
    return "equalityConstraint" in component.type.names


def has_open_size(component: Component) -> bool:
    return any(node.kind == "colon" for node, _ in component.dimensions)


def first_component(node: Node, context: Context) -> Component:
    member = references.first_member(node, context) if node.kind == "reference" else None
    if node.kind == "reference" and member is None:
        raise unknown_name(context.scope, node.args[0].value, context.place)
    if not isinstance(member, Component) or member.owner is not context.scope.instance:
        raise mistake(context.place, "a connector of this class or its components belongs here.")
    return member


def selected(node: Node, context: Context) -> Parts:
    return _selected(first_component(node, context), node.args, context)


def _selected(member: Component, path: Sequence[Node], context: Context) -> Parts:
    work = context.work
    component = member.resolved
    if not (components.is_present(work, member) and components.is_present(work, component)):
        return arrays.box(None)
    shape = components.shape(work, component)
    indices: Parts = arrays.box(())
    if shape or path[0].args:
        indices = references.chosen(shape, _subscripts(path[0], shape, context), context)
    found = [Part(component, index) for index in indices.flat]
    if len(path) == 1 or not found:
        return arrays.pack(found, indices.shape)
    members = [_within(part, path[1:], context) for part in found]
    present = [inner for inner in members if inner.ndim or inner.item()]
    sizes = {inner.shape for inner in present} or {()}
    if len(sizes) > 1:
        raise mistake(context.place, f"the size of '{path[1].value}' is not the same in all.")
    inner_shape = sizes.pop()
    every = [part for inner in members for part in np.broadcast_to(inner, inner_shape).flat]
    return arrays.pack(every, indices.shape + inner_shape)


def _subscripts(part: Node, shape: Sequence[int], context: Context) -> list[Parts | None]:
    given = references.subscripts(part.args, len(shape), lambda i: literal(shape[i]), context)
    return [
        None
        if item.node == values.COLON
        else components.required(context.work, item.node, context.place, "a connect's subscript")
        for item in given
    ]


def _within(part: Part, path: Sequence[Node], context: Context) -> Parts:
    name = path[0].value
    kind = part.component.type
    if "expandable" in kind.prefixes:
        member = part.instance(context.work).member(name) if name in kind.names else None
        if not isinstance(member, Component) or has_open_size(member):
            return _undeclared(part, path, context)
    elif not part.component.is_variable:
        member = part.instance(context.work).declared(name, context.place)
    if part.component.is_variable or not isinstance(member, Component):
        raise mistake(context.place, f"'{part.name}' has no connector '{name}'.")
    return _selected(member, path, context)


def _undeclared(bus: Part, path: Sequence[Node], context: Context) -> Parts:
    """The signals of a bus that a connect brings into being."""
    paths: list[Steps] = [()]
    shape: tuple[int, ...] = ()
    for part in path:
        paths = [(*steps, part.value) for steps in paths]
        if any(node.kind in ("colon", "end") for x in part.args for node in x.walk()):
            raise refusal("':' or 'end' on a signal that a bus does not declare", context.place)
        for given in _subscripts(part, [0] * len(part.args), context):
            assert given is not None
            shape += given.shape
            with located(context.place):
                arrays.check_shape(shape)
            paths = [(*steps, int(i) - 1) for steps in paths for i in given.flat]
    return arrays.pack((bus._replace(undeclared=steps) for steps in paths), shape)


def variables(
    work: Flattening, part: Part, steps: Steps = (), whole_graph_nodes: bool = False
) -> Iterator[tuple[Steps, Part]]:
    """A connector's scalar variables. A record with an equalityConstraint may be left whole."""
    if part.component.is_variable or (whole_graph_nodes and is_overdetermined(part.component)):
        yield steps, part
        return
    for member in part.instance(work).components():
        if components.is_present(work, member):
            for inner in parts(work, member.resolved):
                further = (*steps, member.identifier, *inner.position)
                yield from variables(work, inner, further, whole_graph_nodes)


def graph_nodes(node: Node, context: Context) -> list[Part]:
    """What an argument of `Connections.…` means: none, one, or each element of an array."""
    return [part for part in selected(node, context).flat if part]


def query(name: str, nodes: Sequence[Node], context: Context) -> Value:
    """`cardinality`, `isRoot` or `rooted`."""
    answers = context.work.wiring
    if answers is None or name not in ("cardinality", "isRoot", "rooted") or len(nodes) != 1:
        raise refusal(f"this use of '{name}'", context.place)
    if name == "cardinality" and selected(nodes[0], context).ndim:
        raise mistake(context.place, "'cardinality' takes one connector, and no array.")
    keys = [(name, part.name) for part in graph_nodes(nodes[0], context)]
    if name == "rooted" and not all(key in answers for key in keys):
        raise mistake(context.place, "'rooted' needs the first end of a Connections.branch.")
    found = {answers.get(key, 0) for key in keys}
    if len(found) > 1:
        raise refusal(f"'{name}' of an array whose elements differ in it", context.place)
    answer = found.pop() if found else 0
    return literal(answer if name == "cardinality" else bool(answer))
