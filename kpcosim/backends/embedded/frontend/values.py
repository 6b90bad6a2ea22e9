"""An expression whose names are resolved, with its type and its number of dimensions."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, get_args

from kpcosim.backends.embedded.frontend.instances import Component, Instance, Primitive
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
)
from kpcosim.backends.embedded.syntax import BaseType, Node

Type = Primitive | Instance  # an instance is a record's or an external object's class

NUMBERS = ("Integer", "Real")
COLON = Node("colon")
_BASE_TYPES: dict[Type, BaseType] = {name: name for name in get_args(BaseType)}


class Value(NamedTuple):
    """Of an array of records, a member is one array, and `node` has its sizes on its first axes."""

    node: Node
    type: Type
    rank: int = 0
    member: Callable[[str], "Value"] | None = None  # of a record
    outputs: tuple["Value", ...] = ()  # all of a call's


def literal(value: bool | int | float | str) -> Value:
    names = {bool: "Boolean", int: "Integer", float: "Real", str: "String"}
    return Value(Node("literal", value), names[type(value)])


def builtin(name: str, *operands: Node) -> Node:
    return Node("builtin", name, operands)


def type_of(component: Component) -> Type:
    primitive = component.type.primitive
    return component.type if primitive is None else primitive


def base_type(given: Type) -> BaseType:
    if isinstance(given, Instance):
        return "Object"
    return _BASE_TYPES.get(given, "Integer")  # which an enumeration is too


def describe(given: Type, rank: int = 0) -> str:
    if isinstance(given, Instance):
        name = given.source.definition.name
    else:
        name = given if isinstance(given, str) else f"enumeration({', '.join(given)})"
    if not rank:
        return name
    colons = ", ".join([":"] * rank)
    return f"{name}[{colons}]"


def member_names(record: Type) -> list[str]:
    assert isinstance(record, Instance)
    return [component.identifier for component in record.components()]


def fits(given: Type, wanted: Type) -> bool:
    """Whether a value of the given type may stand where the other is wanted."""
    if isinstance(given, Instance) and isinstance(wanted, Instance):
        return given is wanted or set(member_names(given)) >= set(member_names(wanted))
    if isinstance(given, tuple) and wanted == ():  # enumeration(:)
        return True
    return given == wanted or (given, wanted) == NUMBERS


def require(value: Value, wanted: Type, rank: int | None, place: Place, what: str) -> Value:
    """With any number of dimensions, if `rank` is None."""
    if not fits(value.type, wanted) or rank not in (None, value.rank):
        needed = describe(wanted, value.rank if rank is None else rank)
        raise mistake(place, f"{what} must be {needed}, and is {describe(value.type, value.rank)}.")
    return value


def common_type(values: Sequence[Value], place: Place, what: str, same_rank: bool = True) -> Type:
    widest = values[0].type
    for value in values[1:]:
        if not fits(value.type, widest):
            widest = value.type
        if not fits(values[0].type, widest) or (same_rank and value.rank != values[0].rank):
            types = " and ".join(describe(x.type, x.rank) for x in (values[0], value))
            raise mistake(place, f"{what} do not go together: {types}.")
    return widest


def combined(build: Callable[..., Node], values: Sequence[Value], type: Type, rank: int) -> Value:
    """What `build` makes of the values' nodes. Of records, it makes each member."""
    node = build(*(value.node for value in values))
    if values[0].member is None:
        return Value(node, type, rank)

    def member(name: str) -> Value:
        members = [value.member(name) for value in values if value.member]
        added = members[0].rank - values[0].rank
        return combined(build, members, members[0].type, rank + added)

    return Value(node, type, rank, member)


def stacked(values: Sequence[Value], type: Type) -> Value:
    return combined(lambda *nodes: Node("array", "Array", nodes), values, type, values[0].rank + 1)


def subscripted(value: Value, subscripts: Sequence[Value]) -> Value:
    """A colon is a subscript of one dimension."""
    if all(subscript.node == COLON for subscript in subscripts):
        return value
    rank = value.rank - sum(not subscript.rank for subscript in subscripts)
    return combined(lambda node: _index(node, subscripts), [value], value.type, rank)


def _index(base: Node, subscripts: Sequence[Value]) -> Node:
    """Picks from a literal array at once, and joins `a[i][j]` into `a[i, j]`."""
    while subscripts and base.is_a("array", "Array"):
        kind, position, *_ = subscripts[0].node
        if kind != "literal" or not 1 <= position <= len(base.args):
            break
        base = base.args[position - 1]
        subscripts = subscripts[1:]
    nodes = tuple(subscript.node for subscript in subscripts)
    if nodes and base.kind == "index" and base.value == "scalars":
        nodes = base.args[1:] + nodes
        base = base.args[0]
    if not nodes:
        return base
    are_scalars = not any(subscript.rank for subscript in subscripts)
    return Node("index", "scalars" if are_scalars else None, (base, *nodes))


def leaves(value: Value, layout: Type) -> Iterator[Value]:
    """The value itself, or a record's variables in the order that `layout` declares them."""
    if value.member is None:
        yield value
        return
    assert isinstance(layout, Instance)
    for component in layout.components():
        yield from leaves(value.member(component.identifier), type_of(component))
