"""Expressions as they are written, translated into those of the flat model."""

import functools
import itertools
from collections.abc import Callable, Sequence

from kpcosim.backends.embedded.frontend import (
    builtin_functions,
    calls,
    connectors,
    references,
    values,
)
from kpcosim.backends.embedded.frontend.context import Context
from kpcosim.backends.embedded.frontend.instances import Instance, unknown_name
from kpcosim.backends.embedded.frontend.references import Absent
from kpcosim.backends.embedded.frontend.statements import condition
from kpcosim.backends.embedded.frontend.values import NUMBERS, Type, Value, builtin, literal
from kpcosim.backends.embedded.problems import (
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import RELATIONS, Node

_REDUCTIONS = ("sum", "product", "min", "max", "array")


def translate(node: Node, context: Context) -> Value:
    if node.kind not in _KINDS:
        what = {"tuple": "a list of results", "partial": "a function", "reduction": "'for'"}
        raise mistake(context.place, f"{what.get(node.kind, node.kind)} cannot stand here.")
    return _KINDS[node.kind](node, context)


def _end(node: Node, context: Context) -> Value:
    if context.end is None:
        raise mistake(context.place, "'end' is a value only within a subscript.")
    return context.end()


def _operator(node: Node, context: Context) -> Value:
    return _operation(node.value, [context.value(operand) for operand in node.args], context)


def _operation(name: str, operands: Sequence[Value], context: Context) -> Value:
    if any(operand.member for operand in operands):
        found = _of_records(name, operands, context)
    else:
        found = _of_simple_types(name, operands)
    if found is None:
        types = " and ".join(values.describe(x.type, x.rank) for x in operands)
        raise mistake(context.place, f"'{name}' does not take {types}.")
    return found


def _of_simple_types(name: str, operands: Sequence[Value]) -> Value | None:
    """None here and below says that the operator does not take these operands."""
    kind = _result_type(name, operands)
    rank = _result_rank(name, operands)
    if kind is None or rank is None:
        return None
    return Value(Node("operator", name, tuple(operand.node for operand in operands)), kind, rank)


def _result_type(name: str, operands: Sequence[Value]) -> Type | None:
    types = {operand.type for operand in operands}
    numeric = types.issubset(NUMBERS)
    if name in ("and", "or", "not"):
        return "Boolean" if types == {"Boolean"} else None
    if name in RELATIONS:
        return "Boolean" if numeric or len(types) == 1 else None
    if not numeric:
        return "String" if types == {"String"} and name.endswith("+") else None
    return "Real" if "Real" in types or name.endswith(("/", "^")) else "Integer"


def _result_rank(name: str, operands: Sequence[Value]) -> int | None:
    left = operands[0].rank
    right = operands[-1].rank
    if name in RELATIONS:
        return None if left or right else 0
    if name == "*" and left and right:
        return left + right - 2 if max(left, right) <= 2 else None
    if name in ("/", "^"):
        return None if right or (name == "^" and left not in (0, 2)) else left
    if name == "*" or name.startswith("."):
        has_scalar = not left or not right
        return max(left, right) if has_scalar or left == right else None
    return left if left == right else None


def _of_records(name: str, operands: Sequence[Value], context: Context) -> Value | None:
    """As they are, or with one made a record by a constructor, or element by element (MLS 14.4)."""
    symbol = name.removeprefix(".")
    owners = [x.type for x in operands if isinstance(x.type, Instance)]
    is_array = any(operand.rank for operand in operands)
    as_a_whole = [] if is_array and name.startswith(".") else owners
    if found := calls.overloaded(symbol, as_a_whole, (operands, {}), context):
        return found
    if not is_array:
        for i, owner in itertools.product(range(len(operands)), owners):
            made = calls.overloaded("constructor", [owner], ([operands[i]], {}), context)
            if made is None:
                continue
            changed = [*operands[:i], made, *operands[i + 1 :]]
            if found := calls.overloaded(symbol, [owner], (changed, {}), context):
                return found
        return None
    if name == "^" or (name == "*" and all(operand.rank for operand in operands)):
        raise refusal("a product or power of arrays of records", context.place)
    if _result_rank(name, operands) is None:
        return None
    parts = []
    for row in calls.element_wise([operand for operand in operands if operand.rank], context):
        elements = iter(row)
        given = [next(elements) if operand.rank else operand for operand in operands]
        parts.append(_operation(name, given, context))
    return values.stacked(parts, parts[0].type)


def _if(node: Node, context: Context) -> Value:
    """A branch may name an absent component, which is a mistake only if it is taken."""
    tests: list[Node] = []
    outcomes: list[Value | Absent] = []
    for test, branch in itertools.zip_longest(node.args[:-1:2], (*node.args[1::2], node.args[-1])):
        try:
            if test:
                tests.append(condition(test, context))
        except Absent as absent:
            tests.append(absent.node)
        try:
            outcomes.append(context.value(branch))
        except Absent as absent:
            outcomes.append(absent)
    present = [x for x in outcomes if isinstance(x, Value)]
    if not present:
        raise next(x for x in outcomes if isinstance(x, Absent))
    kind = values.common_type(present, context.place, "the branches")

    def build(*nodes: Node) -> Node:
        given = iter(nodes)
        *branches, last = (next(given) if isinstance(x, Value) else x.node for x in outcomes)
        return Node("if", None, (*itertools.chain(*zip(tests, branches, strict=True)), last))

    return values.combined(build, present, kind, present[0].rank)


def _range(node: Node, context: Context) -> Value:
    given = [references.folded(context.value(part), context) for part in node.args]
    kind = values.common_type(given, context.place, "a range's ends")
    has_step = len(given) == 3
    is_ordered = not given[0].rank and not given[0].member and kind != "String"
    if not is_ordered or (has_step and kind not in NUMBERS):
        raise mistake(context.place, f"there is no such range of {values.describe(kind)}.")
    if kind == "Boolean":
        start, stop = (Node("if", None, (x.node, literal(2).node, literal(1).node)) for x in given)
        chosen = Value(Node("range", None, (start, literal(1).node, stop)), "Integer", 1)
        return values.subscripted(references.all_of(kind, stop), [chosen])
    step = given[1] if has_step else literal(1)
    return Value(Node("range", None, (given[0].node, step.node, given[-1].node)), kind, 1)


def _array(node: Node, context: Context) -> Value:
    members = [context.value(member) for member in node.args]
    kind = values.common_type(members, context.place, "the elements", node.value == "Array")
    if node.value == "Array":
        return values.stacked(members, kind)
    if members[0].member:
        raise refusal("a matrix of records in square brackets", context.place)
    rank = max(2, *(member.rank for member in members))
    return Value(node._replace(args=tuple(member.node for member in members)), kind, rank)


def _each(node: Node, context: Context, body: Callable[[Context], Value]) -> Value:
    """In a model it is written out, so that its iterator can choose components."""
    given = references.iterator_range(node, context)
    elements = None if context.in_function else references.elements(given, context)
    if elements:
        members = [
            body(context.iterating(node.value, element, len(elements))) for element in elements
        ]
        return values.stacked(members, values.common_type(members, context.place, "the elements"))
    name, positions, inside = references.symbolic_iterator(node, given, context)
    member = body(inside)
    return values.combined(
        lambda x: Node("each", name, (positions, x)), [member], member.type, member.rank + 1
    )


def _comprehension(node: Node, context: Context) -> Value:
    return _each(node, context, lambda inside: inside.value(node.args[1]))


def _reduction(name: str, node: Node, context: Context) -> Value:
    def body(inside: Context) -> Value:
        inner = node.args[1]
        return _reduction(name, inner, inside) if inner.kind == "reduction" else inside.value(inner)

    terms = _each(node, context, body)
    if name == "array":
        return terms
    if terms.rank == 1 and not terms.member:
        return builtin_functions.apply(name, [terms], {}, context)
    elements = references.elements(terms, context) if name == "sum" else None
    if elements:
        return functools.reduce(lambda a, b: _operation("+", [a, b], context), elements)
    if name != "sum" or terms.rank != 2 or terms.member:
        raise refusal(f"this '{name}' of arrays or records", context.place)
    ones = builtin("fill", literal(1).node, references.size(terms, 0, context).node)
    return Value(Node("operator", "*", (ones, terms.node)), terms.type, 1)


def _apply(node: Node, context: Context) -> Value:
    function, *nodes = node.args
    name = function.args[0].value
    target = calls.called(function, context)
    if target and target.function.definition.kind != "predefined":
        return calls.apply(target, calls.arguments(nodes, context), context)
    if name in builtin_functions.UNCOVERED:
        raise refusal(builtin_functions.UNCOVERED[name], context.place)
    if name in ("Connections", "cardinality", "rooted"):
        return connectors.query(function.args[-1].value, nodes, context)
    if name not in builtin_functions.NAMES or len(function.args) > 1:
        if references.first_member(function, context) is None:
            raise unknown_name(context.scope, name, context.place)
        written = ".".join(part.value for part in function.args)
        raise mistake(context.place, f"'{written}' is no function.")
    if name in _REDUCTIONS and nodes and nodes[0].kind == "reduction":
        return _reduction(name, nodes[0], context)
    given = [context.value(x) for x in nodes if x.kind != "named"]
    named = {x.value: context.value(x.args[0]) for x in nodes if x.kind == "named"}
    if name == "String" and given and isinstance(given[0].type, Instance):
        found = calls.overloaded(name, [given[0].type], (given, named), context)
        if found:
            return found
    return builtin_functions.apply(name, given, named, context)


_KINDS: dict[str, Callable[[Node, Context], Value]] = {
    "literal": lambda node, _: literal(node.value),
    "value": lambda node, _: node.value,  # which is translated already
    "reference": references.reference,
    "field": lambda node, context: references.field(
        context.value(node.args[0]), node.value, context
    ),
    "index": lambda node, context: references.subscript(
        context.value(node.args[0]), node.args[1:], context
    ),
    "end": _end,
    "operator": _operator,
    "if": _if,
    "range": _range,
    "array": _array,
    "each": _comprehension,
    "apply": _apply,
}
