"""The equations of `connect`: equal potentials, and flows that sum to zero (MLS 9.2)."""

from collections import Counter
from collections.abc import Iterable, Iterator

from kpcosim.toolchain.embedded.frontend import components, connectors, values
from kpcosim.toolchain.embedded.frontend.connectors import Part
from kpcosim.toolchain.embedded.frontend.context import Context, Flattening
from kpcosim.toolchain.embedded.frontend.instances import Component
from kpcosim.toolchain.embedded.frontend.tree import mistake
from kpcosim.toolchain.embedded.frontend.values import builtin, literal
from kpcosim.toolchain.embedded.syntax import Node, Place

End = tuple[Part, bool]  # a variable, and whether it is seen from inside the class that has it


class Connections:
    def __init__(self, work: Flattening) -> None:
        self.work = work
        self.counts: Counter[str] = Counter()
        self._sets: dict[End, list[End]] = {}
        self._places: dict[End, Place] = {}

    def connect(self, node: Node, context: Context) -> None:
        left, right = (connectors.selected(side, context) for side in node.args)
        if any(not side.size or not any(side.flat) for side in (left, right)):
            if (
                left.size != right.size
                and any([*left.flat, *right.flat])
                and left.ndim * right.ndim
            ):
                raise _unequal(left.shape, right.shape, context.place)
            return
        if left.shape != right.shape:
            raise _unequal(left.shape, right.shape, context.place)
        first, second = (connectors.first_component(side, context) for side in node.args)
        own = (first.type.kind == "connector", second.type.kind == "connector")
        for one, other in zip(left.flat, right.flat, strict=True):
            if one and other:
                self.counts.update((one.name, other.name))
                self._join(one, other, own, context.place)

    def _join(self, one: Part, other: Part, own: tuple[bool, bool], place: Place) -> None:
        for part in (one, other):
            if not connectors.is_connector(part.component):
                raise mistake(place, f"'{part.name}' is no connector.")
        left, right = (dict(connectors.variables(self.work, part)) for part in (one, other))
        if left.keys() != right.keys() or any(_kind(left[x]) != _kind(right[x]) for x in left):
            raise mistake(
                place, f"'{one.name}' and '{other.name}' are connectors of different kinds."
            )
        for name, part in left.items():
            is_flow = "flow" in part.component.prefixes
            ends = (part, is_flow and own[0]), (right[name], is_flow and own[1])
            smaller, larger = sorted((self._sets.setdefault(x, [x]) for x in ends), key=len)[:2]
            if len(smaller) == len(larger):
                smaller, larger = larger, smaller
            for end in ends:
                self._places.setdefault(end, place)
            if smaller is not larger:
                larger += smaller
                self._sets |= dict.fromkeys(smaller, larger)

    def equations(self, flows: Iterable[Component]) -> Iterator[Node]:
        """And asserts that connected parameters are equal. An open flow is zero."""
        for ends in {id(ends): ends for ends in self._sets.values()}.values():
            nodes = [part.value(self.work).node for part, _ in ends]
            component, place = ends[0][0].component, self._places[ends[0]]
            if "flow" in component.prefixes:
                terms = (
                    Node("operator", "Minus", (node,)) if own else node
                    for node, (_, own) in zip(nodes, ends, strict=True)
                )
                yield _zero(builtin("sum", Node("array", "Array", tuple(terms))), place)
                continue
            for node, end in zip(nodes[1:], ends[1:], strict=True):
                if components.is_parameter(component):
                    text = f"the connected '{ends[0][0].name}' and '{end[0].name}' differ"
                    holds = Node("operator", "Eq", (nodes[0], node))
                    arguments = holds, literal(text).node, literal(2).node
                    yield Node("assert", None, arguments, self._places[end])
                else:
                    yield Node("operator", "Sub", (nodes[0], node), self._places[end])
        for component in flows:
            for part in connectors.parts(self.work, component):
                if (part, False) not in self._sets:
                    yield _zero(part.value(self.work).node, component.place)


def _zero(node: Node, place: Place) -> Node:
    return Node("operator", "Sub", (node, literal(0).node), place)


def _kind(part: Part) -> tuple[object, ...]:
    component = part.component
    is_flow = "flow" in component.prefixes
    return values.type_of(component), is_flow, components.is_parameter(component)


def _unequal(left: tuple[int, ...], right: tuple[int, ...], place: Place) -> Exception:
    return mistake(place, f"connectors of the sizes {list(left)} and {list(right)} are connected.")
