"""The connectors that a reference in `connect` or `cardinality` means."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kpcosim.toolchain.embedded import arrays
from kpcosim.toolchain.embedded.arrays import Array
from kpcosim.toolchain.embedded.frontend import components, references, values
from kpcosim.toolchain.embedded.frontend.context import Context, Flattening
from kpcosim.toolchain.embedded.frontend.instances import Component, Instance, unknown_name
from kpcosim.toolchain.embedded.frontend.tree import mistake
from kpcosim.toolchain.embedded.frontend.values import Value, literal
from kpcosim.toolchain.embedded.syntax import Node, refusal


class Part(NamedTuple):
    """One element of a component, counted from 0."""

    component: Component
    position: tuple[int, ...]

    @property
    def name(self) -> str:
        subscripts = ",".join(str(i + 1) for i in self.position)
        return self.component.name + (f"[{subscripts}]" if subscripts else "")

    def instance(self, work: Flattening) -> Instance:
        return self.component.instance(self.position, components.shape(work, self.component))

    def value(self, work: Flattening) -> Value:
        """Of a variable."""
        work.variables[self.component.name] = self.component
        name, kind = Node("name", self.component.name), values.type_of(self.component)
        whole = Value(name, kind, len(self.position))
        return values.subscripted(whole, [literal(i + 1) for i in self.position])


def parts(work: Flattening, component: Component) -> list[Part]:
    return [Part(component, index) for index in np.ndindex(components.shape(work, component))]


def first_component(node: Node, context: Context) -> Component:
    member = references.first_member(node, context) if node.kind == "reference" else None
    if node.kind == "reference" and member is None:
        raise unknown_name(context.scope, node.args[0].value, context.place)
    if not isinstance(member, Component) or member.owner is not context.scope.instance:
        raise mistake(
            context.place, "a connector of this class, or of its components, belongs here."
        )
    return member


def selected(node: Node, context: Context) -> Array:
    """An array of `Part`s, with None for each whose condition is false."""
    return _selected(first_component(node, context), node.args, context)


def _selected(member: Component, path: Sequence[Node], context: Context) -> Array:
    work, component = context.work, member.resolved
    if not (components.is_present(work, member) and components.is_present(work, component)):
        return arrays.box(None)
    shape, indices = components.shape(work, component), arrays.box(())
    if shape or path[0].args:
        given = references.subscripts(
            path[0].args, len(shape), lambda i: literal(shape[i]), context
        )
        known = [
            None
            if item.node == values.COLON
            else components.required(work, item.node, context.place, "a connect's subscript")
            for item in given
        ]
        indices = references.chosen(shape, known, context)
    found = [Part(component, index) for index in indices.flat]
    if len(path) == 1 or not found:
        return arrays.pack(found, indices.shape)
    members = [_selected(_member(x, path[1].value, context), path[1:], context) for x in found]
    sizes = {x.shape for x in members if x.ndim or x.item()} or {()}
    if len(sizes) > 1:
        raise mistake(
            context.place, f"the sizes of '{path[1].value}' differ between the components."
        )
    inner = sizes.pop()
    every = (part for x in members for part in np.broadcast_to(x, inner).flat)
    return arrays.pack(every, indices.shape + inner)


def _member(part: Part, name: str, context: Context) -> Component:
    if not part.component.is_variable:
        member = part.instance(context.work).declared(name, context.place)
        if isinstance(member, Component):
            return member
    raise mistake(context.place, f"'{part.name}' has no connector '{name}'.")


def is_connector(component: Component) -> bool:
    """Or a part of one."""
    above = component.owner.component
    return component.type.kind == "connector" or (above is not None and is_connector(above))


def variables(work: Flattening, part: Part, path: str = "") -> Iterator[tuple[str, Part]]:
    """A connector's scalar variables, by their names within it."""
    if part.component.is_variable:
        yield path, part
        return
    for member in part.instance(work).components():
        if components.is_present(work, member):
            for inner in parts(work, member.resolved):
                yield from variables(
                    work, inner, f"{path}.{member.identifier}{inner.position or ''}"
                )


def cardinality(node: Node, context: Context) -> Value:
    found, counts = selected(node, context), context.work.connects
    if counts is None or found.ndim:
        raise refusal("'cardinality' of an array, or where it decides a connect", context.place)
    part = found.item()
    return literal(counts[part.name] if part else 0)


def graph_query(name: str, nodes: Sequence[Node], context: Context) -> Value:
    raise refusal("overconstrained connectors", context.place)
