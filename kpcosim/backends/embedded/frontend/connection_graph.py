"""Overdetermined connectors, such as the reference angle of an AC circuit (MLS 9.4).

A connect that would close a loop, or join two roots, gives `equalityConstraint` in place of its
equations.
"""

from collections import defaultdict
from collections.abc import Iterator

from kpcosim.backends.embedded.frontend import components, connectors, values
from kpcosim.backends.embedded.frontend.connectors import Part
from kpcosim.backends.embedded.frontend.context import Context
from kpcosim.backends.embedded.syntax import Node, Place, mistake

Edge = tuple[Part, Part, Place]
_DEFINITE = -1  # a root's priority, before that of any potential root


def is_graph_statement(node: Node) -> bool:
    names = [part.value for part in node.args[0].args] if node.kind == "apply" else []
    return names[:-1] == ["Connections"] and names[-1] in ("branch", "root", "potentialRoot")


class ConnectionGraph:
    def __init__(self) -> None:
        self.connects: list[Edge] = []
        self.answers: dict[tuple[str, str], int] = {}  # to isRoot and rooted
        self._branches: list[Edge] = []
        self._roots: list[tuple[int, Part]] = []

    def state(self, node: Node, context: Context) -> None:
        name = node.args[0].args[-1].value
        given = node.args[1:]
        count = 2 if name == "branch" else 1
        if len(given) not in (count, 1 if name == "root" else 2):
            raise mistake(context.place, f"Connections.{name} does not take these arguments.")
        ends = [x for end in given[:count] if (x := connectors.single(end, context, name))]
        if not all(connectors.is_overdetermined(end.component) for end in ends):
            raise mistake(context.place, f"Connections.{name} needs an overdetermined type.")
        if len(ends) == 2:
            self._branches.append((ends[0], ends[1], context.place))
        elif len(ends) == count:
            priority = _DEFINITE if name == "root" else 0
            for argument in given[1:]:
                value = context.value(argument.args[0] if argument.kind == "named" else argument)
                values.require(value, "Integer", 0, context.place, "a priority")
                priority = components.required(
                    context.work, value.node, context.place, "a priority"
                ).item()
            self._roots.append((priority, ends[0]))

    def cut(self) -> Iterator[tuple[Edge, bool]]:
        """Each connect that says something new, and whether it is in the spanning trees."""
        edges = [*self._branches, *self.connects]
        nodes = [*(end for edge in edges for end in edge[:2]), *(root for _, root in self._roots)]
        if not nodes:
            return
        from scipy.cluster.hierarchy import DisjointSet

        islands, trees, wires = (DisjointSet([None, *nodes]) for _ in range(3))
        for one, other, _ in edges:
            islands.merge(one, other)
        roots = []
        for priority, root in sorted(self._roots, key=lambda pair: pair[0]):
            if islands.merge(None, root) or priority == _DEFINITE:
                trees.merge(None, root)
                roots.append(root)
        for one, _, place in edges:
            if not islands.connected(None, one):
                raise mistake(place, f"no Connections.root or potentialRoot reaches '{one.name}'.")
        neighbours = defaultdict(list)
        for number, (one, other, place) in enumerate(edges):
            is_branch = number < len(self._branches)
            is_kept = trees.merge(one, other)
            if is_branch and not is_kept:
                raise mistake(place, "this Connections.branch closes a loop, or joins two roots.")
            if is_kept:
                neighbours[one].append(other)
                neighbours[other].append(one)
            if not is_branch and wires.merge(one, other):
                yield (one, other, place), is_kept
        depths = dict.fromkeys(roots, 0)
        reached = list(roots)
        for node in reached:
            further = [other for other in neighbours[node] if other not in depths]
            depths |= dict.fromkeys(further, depths[node] + 1)
            reached += further
        self.answers = {("isRoot", root.name): 1 for root in roots}
        self.answers |= {("rooted", a.name): depths[a] < depths[b] for a, b, _ in self._branches}
