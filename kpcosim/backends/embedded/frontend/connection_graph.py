"""Overdetermined connectors, such as the reference angle of an AC circuit (MLS 9.4).

A connect that would close a loop, or join two roots, gives `equalityConstraint` in place of its
equations. Each element of an array is a node of its own, so an empty array takes no part.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kpcosim.backends.embedded.frontend import components, connectors, values
from kpcosim.backends.embedded.frontend.connectors import Part
from kpcosim.backends.embedded.frontend.context import Context
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
)
from kpcosim.backends.embedded.syntax import Node

_DEFINITE = -1  # a root's priority, before that of any potential root
_ARGUMENT_COUNTS = {"branch": (2,), "root": (1,), "potentialRoot": (1, 2)}
_GROUND = None  # a node of the disjoint sets to which every root is joined


class Edge(NamedTuple):
    one: Part
    other: Part
    place: Place


def is_graph_statement(node: Node) -> bool:
    if node.kind != "apply":
        return False
    *package, name = (part.value for part in node.args[0].args)
    return package == ["Connections"] and name in _ARGUMENT_COUNTS


class ConnectionGraph:
    def __init__(self) -> None:
        self.connects: list[Edge] = []
        self.answers: dict[tuple[str, str], int] = {}  # to isRoot and rooted
        self._branches: list[Edge] = []
        self._candidates: list[tuple[int, Part]] = []  # for roots, each with its priority

    def state(self, node: Node, context: Context) -> None:
        """Takes a `Connections.branch`, `root` or `potentialRoot`."""
        function, *arguments = node.args
        name = function.args[-1].value
        if len(arguments) not in _ARGUMENT_COUNTS[name]:
            raise mistake(context.place, f"Connections.{name} does not take these arguments.")
        ends = _ends(arguments[0], name, context)
        if name != "branch":
            priority = _DEFINITE if name == "root" else _priority(arguments[1:], context)
            self._candidates += [(priority, end) for end in ends]
            return
        others = _ends(arguments[1], name, context)
        if ends and others and len(ends) != len(others):
            raise mistake(context.place, "Connections.branch needs two arrays of one size.")
        for one, other in zip(ends, others, strict=False):  # a conditional end may be absent
            self._branches.append(Edge(one, other, context.place))

    def cut(self) -> Iterator[tuple[Edge, bool]]:
        """Each connect that says something new, and whether it is in the spanning trees."""
        edges = [*self._branches, *self.connects]
        nodes = [end for edge in edges for end in (edge.one, edge.other)]
        nodes += [part for _, part in self._candidates]
        if not nodes:
            return
        from scipy.cluster.hierarchy import DisjointSet

        roots = self._roots(nodes, edges)
        trees = DisjointSet([_GROUND, *nodes])
        for root in roots:
            trees.merge(_GROUND, root)
        for one, other, place in self._branches:
            if not trees.merge(one, other):
                raise mistake(place, "this Connections.branch closes a loop, or joins two roots.")
        tree_edges = list(self._branches)
        connected = DisjointSet(nodes)
        for edge in self.connects:
            is_in_tree = trees.merge(edge.one, edge.other)
            if is_in_tree:
                tree_edges.append(edge)
            if connected.merge(edge.one, edge.other):
                yield edge, is_in_tree
        depths = _depths(roots, tree_edges)
        self.answers = {("isRoot", root.name): 1 for root in roots}
        for one, other, _ in self._branches:
            self.answers["rooted", one.name] = depths[one] < depths[other]

    def _roots(self, nodes: Sequence[Part], edges: Sequence[Edge]) -> list[Part]:
        """The definite ones, and the first potential one of each island that has none."""
        from scipy.cluster.hierarchy import DisjointSet

        islands = DisjointSet([_GROUND, *nodes])
        for one, other, _ in edges:
            islands.merge(one, other)
        roots = []
        for priority, part in sorted(self._candidates, key=lambda candidate: candidate[0]):
            is_first = islands.merge(_GROUND, part)
            if is_first or priority == _DEFINITE:
                roots.append(part)
        for one, _, place in edges:
            if not islands.connected(_GROUND, one):
                raise mistake(place, f"no Connections.root or potentialRoot reaches '{one.name}'.")
        return roots


def _ends(argument: Node, name: str, context: Context) -> list[Part]:
    ends = connectors.graph_nodes(argument, context)
    if not all(connectors.is_overdetermined(end.component) for end in ends):
        raise mistake(context.place, f"Connections.{name} needs an overdetermined type.")
    return ends


def _priority(arguments: Sequence[Node], context: Context) -> int:
    if not arguments:
        return 0
    [argument] = arguments
    value = context.value(argument.args[0] if argument.kind == "named" else argument)
    values.require(value, "Integer", 0, context.place, "a priority")
    return int(components.required(context.work, value.node, context.place, "a priority").item())


def _depths(roots: Sequence[Part], edges: Sequence[Edge]) -> dict[Part, int]:
    """Each node's distance from its root."""
    neighbours = defaultdict(list)
    for one, other, _ in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    depths = dict.fromkeys(roots, 0)
    reached = list(roots)
    for node in reached:  # which grows meanwhile
        for neighbour in neighbours[node]:
            if neighbour not in depths:
                depths[neighbour] = depths[node] + 1
                reached.append(neighbour)
    return depths
