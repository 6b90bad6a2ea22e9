"""The statements of algorithm sections, and what equations share with them."""

from collections.abc import Callable, Iterator

from kpcosim.backends.embedded.frontend import references, values
from kpcosim.backends.embedded.frontend.context import Context
from kpcosim.backends.embedded.frontend.references import Absent
from kpcosim.backends.embedded.frontend.values import Value
from kpcosim.backends.embedded.problems import (
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node

_SKIP = Node("skip")


def check_nesting(node: Node, within: tuple[str, ...] = (), in_function: bool = False) -> None:
    for member in node.args:
        assert member.place
        if member.kind == "break" and "for" not in within and "while" not in within:
            raise mistake(member.place, "'break' stands outside a loop.")
        if member.kind == "when" and (in_function or "when" in within):
            raise mistake(member.place, "'when' cannot stand in a function or another 'when'.")
        for part in member.args:
            if part.kind == "block":
                check_nesting(part, (*within, member.kind), in_function)


def block(node: Node, context: Context) -> Node:
    members = tuple(_statement(member, context.at(member)) for member in node.args)
    return Node("block", None, members, node.place)


def _statement(node: Node, context: Context) -> Node:
    match node.kind:
        case "assign":
            return _assignment(node, context)
        case "apply":
            return bare_call(node, context)
        case "branch" | "when":
            return guarded(node, context, block)
        case "while":
            return node._replace(
                args=(condition(node.args[0], context), block(node.args[1], context))
            )
        case "for":
            return _loop(node, context)
        case "break":
            return node
        case "return" if context.in_function:
            return node
    found = {"equal": "'=', where ':=' belongs,", "return": "'return' outside a function"}
    raise mistake(context.place, f"{found.get(node.kind, node.kind)} cannot stand in an algorithm.")


def bare_call(node: Node, context: Context) -> Node:
    """A call whose results are not used."""
    found = context.value(node).node
    return found._replace(place=context.place) if found.kind != "literal" else Node("block")


def condition(node: Node, context: Context, ranks: tuple[int, ...] = (0,)) -> Node:
    given = context.value(node)
    rank = given.rank if given.rank in ranks else 0
    return values.require(given, "Boolean", rank, context.place, "a condition").node


def guarded(node: Node, context: Context, body: Callable[[Node, Context], Node]) -> Node:
    """A `branch` or a `when`, with its conditions and blocks translated."""
    parts = []
    for part in node.args:
        try:
            if part.kind == "block":
                parts.append(body(part, context))
            else:
                parts.append(condition(part, context, (0, 1) if node.kind == "when" else (0,)))
        except Absent as absent:
            parts.append(absent.node)
    return node._replace(args=tuple(parts))


def _loop(node: Node, context: Context) -> Node:
    """In a model it is written out, so that its iterator can choose components."""
    given = references.iterator_range(node, context)
    body = node.args[1]
    stays_a_loop = context.in_function or any(part.kind == "break" for part in body.walk())
    elements = None if stays_a_loop else references.elements(given, context)
    if not elements:  # one that never runs still says which variables the section determines
        name, positions, inside = references.symbolic_iterator(node, given, context)
        return Node("for", name, (positions, block(body, inside)), node.place)
    rounds = tuple(
        block(body, context.iterating(node.value, item, len(elements))) for item in elements
    )
    return Node("block", None, rounds, node.place)


def _assignment(node: Node, context: Context) -> Node:
    left, right = node.args
    if left.kind == "tuple":
        targets, source = results(left, right, context, assigning=True)
        return Node("assign", None, (targets, source), node.place)
    target = _target(left, context)
    given = context.value(right)
    values.require(given, target.type, target.rank, context.place, "the value")
    leaves = zip(values.leaves(target, target.type), values.leaves(given, target.type), strict=True)
    pairs = [pair for leaf, value in leaves for pair in _variables(leaf, value)]
    if len(pairs) == 1:
        return Node("assign", None, pairs[0], node.place)
    targets = Node("tuple", None, tuple(variable for variable, _ in pairs))
    source = Node("tuple", None, tuple(value for _, value in pairs))
    return Node("assign", None, (targets, source), node.place)


def _target(node: Node, context: Context) -> Value:
    if node.kind != "reference" or node.args[0].value in context.iterators:
        raise mistake(context.place, "only a variable can be given a value.")
    target = context.value(node)
    for leaf in values.leaves(target, target.type):
        for variable, _ in _variables(leaf, leaf):
            base = variable.args[0] if variable.kind == "index" else variable
            if base.is_a("name", "time") or base.kind == "literal":
                raise mistake(context.place, "only a variable can be given a value.")
            if base.kind != "name":
                raise refusal("an assignment to this target", context.place)
    return target


def _variables(target: Value, given: Value) -> Iterator[tuple[Node, Node]]:
    """A member of an array of components is one variable for each."""
    if not target.node.is_a("array", "Array"):
        yield target.node, given.node
        return
    for position in range(len(target.node.args)):
        subscript = [values.literal(position + 1)]
        yield from _variables(*(values.subscripted(x, subscript) for x in (target, given)))


def results(left: Node, right: Node, context: Context, assigning: bool) -> tuple[Node, Node]:
    """The sides of `(a, , c) = f(x)`: a target for each variable of the outputs, and the call."""
    outputs = context.value(right).outputs
    if len(outputs) < len(left.args):
        raise mistake(context.place, f"this needs a function with {len(left.args)} outputs.")
    targets: list[Node] = []
    for node, output in zip(left.args, outputs, strict=False):
        if node.kind == "skip":
            targets += (_SKIP for _ in values.leaves(output, output.type))
            continue
        target = _target(node, context) if assigning else context.value(node)
        values.require(output, target.type, target.rank, context.place, "the output")
        targets += (leaf.node for leaf in values.leaves(target, output.type))
    return Node("tuple", None, tuple(targets)), outputs[0].node
