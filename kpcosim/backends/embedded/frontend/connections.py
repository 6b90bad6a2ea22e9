"""The equations of `connect`: equal potentials, and flows that sum to zero (MLS 9.2)."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kpcosim.backends.embedded import arrays
from kpcosim.backends.embedded.frontend import calls, connectors, functions, values
from kpcosim.backends.embedded.frontend.buses import Buses
from kpcosim.backends.embedded.frontend.connection_graph import ConnectionGraph, Edge
from kpcosim.backends.embedded.frontend.connectors import Part, Parts
from kpcosim.backends.embedded.frontend.context import Context, Flattening
from kpcosim.backends.embedded.frontend.functions import Passed
from kpcosim.backends.embedded.frontend.instances import Component
from kpcosim.backends.embedded.frontend.values import builtin, literal
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node

End = tuple[Part, bool]  # a variable, and whether it is the flow of an outside connector
_POTENTIALS = (False, False)


class Connections:
    def __init__(self, work: Flattening) -> None:
        self.work = work
        self.graph = ConnectionGraph()
        self._buses = Buses(work)
        self._counts: Counter[tuple[str, str]] = Counter()
        self._sets: dict[End, list[End]] = {}
        self._places: dict[End, Place] = {}
        self._others: list[Node] = []

    def connect(self, node: Node, context: Context) -> None:
        left = connectors.selected(node.args[0], context)
        right = connectors.selected(node.args[1], context)
        if any(side.size and not any(side.flat) for side in (left, right)):
            return  # a connect goes with its conditional component
        left, right = _widened(left, right), _widened(right, left)
        if left.shape != right.shape and (left.size or right.size):
            sizes = f"{list(left.shape)} and {list(right.shape)}"
            raise mistake(context.place, f"connectors of the sizes {sizes} are connected.")
        first, second = (connectors.first_component(side, context) for side in node.args)
        # An outside connector is one of the class itself, and not of its components (MLS 9.1.2).
        outside = (first.type.kind == "connector", second.type.kind == "connector")
        for one, other in zip(left.flat, right.flat, strict=True):
            if one is None or other is None:
                continue
            for part in (one, other):
                if not part.undeclared:
                    self._counts["cardinality", part.name] += 1
                if not connectors.is_connector(part.component):
                    raise mistake(context.place, f"'{part.name}' is no connector.")
            if connectors.in_bus(one.component):
                self._buses.connect(one, other, context.place)
            elif connectors.in_bus(other.component):
                self._buses.connect(other, one, context.place)
            else:
                self._join(one, other, outside, context.place, through_graph=True)

    def _join(
        self, one: Part, other: Part, outside: tuple[bool, bool], place: Place, through_graph: bool
    ) -> None:
        """Merges the connection sets of two connectors, variable by variable."""
        left = dict(connectors.variables(self.work, one, whole_graph_nodes=through_graph))
        right = dict(connectors.variables(self.work, other, whole_graph_nodes=through_graph))
        if left.keys() != right.keys() or any(_kind(left[x]) != _kind(right[x]) for x in left):
            raise mistake(place, f"'{one.name}' and '{other.name}' are of different kinds.")
        for steps, part in left.items():
            if through_graph and connectors.is_overdetermined(part.component):
                self.graph.connects.append(Edge(part, right[steps], place))
                continue
            sides = outside if "flow" in part.component.prefixes else _POTENTIALS
            ends = (part, sides[0]), (right[steps], sides[1])
            for end in ends:
                self._places.setdefault(end, place)
            groups = (self._sets.setdefault(end, [end]) for end in ends)
            larger, smaller = sorted(groups, key=len, reverse=True)
            if smaller is not larger:
                larger += smaller
                self._sets |= dict.fromkeys(smaller, larger)

    def close(self) -> None:
        """After the last connect. From here on, the model may ask how it is wired."""
        for (one, other, place), is_kept in self.graph.cut():
            if is_kept:
                self._join(one, other, _POTENTIALS, place, through_graph=False)
                continue
            context = Context(self.work, one.component.scope, place)
            function = calls.member_class(one.component.type, "equalityConstraint", context)
            given = [one.value(self.work), other.value(self.work)]
            if functions.ports(function.view, "input")[0].dimensions:  # it takes whole arrays
                given = [values.stacked([value], value.type) for value in given]
            residue = calls.apply(Passed(function, {}), (given, {}), context).node
            zeros = builtin("fill", literal(0).node, builtin("size", residue, literal(1).node))
            self._others.append(Node("equal", None, (residue, zeros), place))
        self.work.wiring = {**self._counts, **self.graph.answers}

    def on_buses(self, declared: Sequence[Component]) -> list[Component]:
        """Joins the buses' signals, and returns those of their variables that are present."""
        present, unused = self._buses.place(declared)
        for attached in self._buses.joined():
            for (one, _), (other, place) in itertools.pairwise(attached):
                self._join(one, other, _POTENTIALS, place, through_graph=False)
        self._others += (_zero(x.value(self.work).node, x.component.place) for x in unused)
        return present

    def equations(self, flows: Iterable[Component]) -> Iterator[Node]:
        """And asserts that connected parameters are equal. An open flow is zero."""
        distinct_sets = {id(ends): ends for ends in self._sets.values()}
        for ends in distinct_sets.values():
            nodes = [part.value(self.work).node for part, _ in ends]
            first, _ = ends[0]
            if "flow" in first.component.prefixes:
                yield self._balance(ends, nodes)
                continue
            for node, end in zip(nodes[1:], ends[1:], strict=True):
                if first.component.is_parameter:
                    text = f"the connected '{first.name}' and '{end[0].name}' differ"
                    holds = Node("operator", "==", (nodes[0], node))
                    arguments = holds, literal(text).node, literal(2).node
                    yield Node("assert", None, arguments, self._places[end])
                else:
                    yield Node("equal", None, (nodes[0], node), self._places[end])
        for component in flows:
            for part in connectors.parts(self.work, component):
                if (part, False) not in self._sets:
                    yield _zero(part.value(self.work).node, component.place)
        yield from self._others

    def _balance(self, ends: Sequence[End], nodes: Sequence[Node]) -> Node:
        place = self._places[ends[0]]
        first, _ = ends[0]
        for holder in first.component.lineage():
            # A record's '+' would define the sum, and that of Complex is member by member.
            is_overloaded = "flow" in holder.prefixes and "operator" in holder.type.prefixes
            if is_overloaded and values.member_names(holder.type) != ["re", "im"]:
                raise refusal("a flow of an operator record other than Complex", place)
        terms = (
            Node("operator", "-", (node,)) if is_outside else node
            for node, (_, is_outside) in zip(nodes, ends, strict=True)
        )
        return _zero(builtin("sum", Node("array", "Array", tuple(terms))), place)


def _widened(side: Parts, other: Parts) -> Parts:
    """A signal that a bus does not declare takes the size of what it is connected to."""
    if side.ndim >= other.ndim or not all(part and part.undeclared for part in side.flat):
        return side
    added = other.shape[side.ndim :]
    every = (
        part._replace(undeclared=part.undeclared + index)
        for part in side.flat
        for index in np.ndindex(added)
    )
    return arrays.pack(every, side.shape + added)


def _zero(node: Node, place: Place) -> Node:
    return Node("equal", None, (node, literal(0).node), place)


def _kind(part: Part) -> tuple[object, ...]:
    component = part.component
    return (
        component.type.primitive,
        "flow" in component.prefixes,
        component.is_parameter,
    )
