"""Modelica's built-in functions and operators: their arguments and their results' types."""

import functools
from collections.abc import Sequence

from kpcosim.backends.embedded.frontend import components, references, values
from kpcosim.backends.embedded.frontend.context import Context
from kpcosim.backends.embedded.frontend.values import Type, Value, builtin, literal
from kpcosim.backends.embedded.problems import (
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import ELEMENTARY, Node

ASSERTION_LEVEL = ("warning", "error")
CLOCKED = """Clock previous hold subSample superSample shiftSample backSample noClock interval
    firstTick transition initialState activeState ticksInState timeInState"""
UNCOVERED = {
    **{name: f"clocks ('{name}')" for name in CLOCKED.split()},
    **{name: f"stream variables ('{name}')" for name in ("inStream", "actualStream")},
    "spatialDistribution": "'spatialDistribution'",
}

# The inputs, of which those after a slash may be left out, and the result's type. Without a type it
# is that of the operands. All of these work on arrays element by element.
_ELEMENT_WISE: dict[str, tuple[str, Type | None]] = {
    **dict.fromkeys((*ELEMENTARY.split(), "floor", "ceil", "der"), ("u", "Real")),
    **dict.fromkeys(("sign", "integer"), ("u", "Integer")),
    **dict.fromkeys(("div", "mod", "rem", "min", "max"), ("x y", None)),
    **dict.fromkeys(("edge", "change"), ("v", "Boolean")),
    **dict.fromkeys(("initial", "terminal"), ("", "Boolean")),
    **dict.fromkeys(("abs", "pre", "noEvent"), ("v", None)),
    "atan2": ("u1 u2", "Real"),
    "sample": ("start interval", "Boolean"),
    "homotopy": ("actual simplified", "Real"),
    "semiLinear": ("x positiveSlope negativeSlope", "Real"),
    "delay": ("expr delayTime / delayMax", "Real"),
    "reinit": ("x expr", "nothing"),
}
_OF_ANY_TYPE = ("pre", "noEvent", "edge", "change", "min", "max")
# The operands' numbers of dimensions (None is any), and the result's (None is the operand's).
_OF_ARRAYS: dict[str, tuple[tuple[int | None, ...], int | None]] = {
    **dict.fromkeys(("sum", "product", "min", "max", "scalar"), ((None,), 0)),
    **dict.fromkeys(("diagonal", "skew"), ((1,), 2)),
    "vector": ((None,), 1),
    "matrix": ((None,), 2),
    "transpose": ((None,), None),
    "symmetric": ((2,), 2),
    "outerProduct": ((1, 1), 2),
    "cross": ((1, 1), 1),
}
_OTHERS = {
    "assert": "condition message / level",
    "terminate": "message",
    "smooth": "p expr",
    "pure": "call",
    "size": "A / i",
    "ndims": "A",
    "identity": "n",
    "linspace": "x1 x2 n",
    "Integer": "e",
    "String": "value / minimumLength leftJustified significantDigits format",
    "getInstanceName": "",
}
_OF_LISTS = ("zeros", "ones", "fill", "cat", "array")
NAMES = frozenset({*_ELEMENT_WISE, *_OF_ARRAYS, *_OTHERS, *_OF_LISTS})


def apply(name: str, given: Sequence[Value], named: dict[str, Value], context: Context) -> Value:
    if name in _OF_LISTS and given and not named:
        return _of_list(name, given, context)
    if name in _OF_ARRAYS and len(given) == len(_OF_ARRAYS[name][0]) and not named:
        return _of_arrays(name, given, context)
    if name == "sample" and len(given) + len(named) == 1:
        raise refusal(UNCOVERED["Clock"], context.place)
    if name not in _OTHERS and name not in _ELEMENT_WISE:
        raise mistake(context.place, f"'{name}' does not take these arguments.")
    matched = _matched(name, given, named, context)
    if name == "String":
        return _text(matched, context)
    operands = list(matched.values())
    if name in _OTHERS:
        return _other(name, operands, context)
    return _element_wise(name, operands, context)


def _matched(
    name: str, given: Sequence[Value], named: dict[str, Value], context: Context
) -> dict[str, Value]:
    """The arguments by their inputs' names, in the order of the inputs."""
    signature = _OTHERS[name] if name in _OTHERS else _ELEMENT_WISE[name][0]
    needed, _, optional = signature.partition("/")
    inputs = (needed + optional).split()
    matched = dict(zip(inputs, given, strict=False)) | named
    has_each_once = len(matched) == len(given) + len(named)
    if not has_each_once or not set(needed.split()) <= set(matched) <= set(inputs):
        raise mistake(context.place, f"'{name}' takes the arguments ({', '.join(inputs)}).")
    return {key: matched[key] for key in inputs if key in matched}


def _node(name: str, context: Context, *operands: Node) -> Node:
    return Node("builtin", name, operands, context.place)


def _numbers(name: str, operands: Sequence[Value], context: Context) -> None:
    for operand in operands:
        values.require(operand, "Real", None, context.place, f"an argument of '{name}'")


def _element_wise(name: str, operands: Sequence[Value], context: Context) -> Value:
    kind = _ELEMENT_WISE[name][1]
    rank = max((x.rank for x in operands), default=0)
    if name in ("der", "pre", "noEvent") and operands[0].member:
        kind = None
    elif name not in _OF_ANY_TYPE:
        _numbers(name, operands, context)
    elif name != "noEvent" and any(operand.member for operand in operands):
        raise refusal(f"'{name}' of a record", context.place)
    is_whole = name == "der" and operands[0].type == "Integer"
    if is_whole and not components.is_steady(context.work, operands[0].node):
        raise mistake(context.place, "an Integer changes at events only, so it has no 'der'.")
    if kind is None:
        what = f"the arguments of '{name}'"
        kind = values.common_type(operands, context.place, what, same_rank=False)
    if not operands:
        return Value(_node(name, context), kind)
    return values.combined(functools.partial(_node, name, context), operands, kind, rank)


def _of_arrays(name: str, operands: Sequence[Value], context: Context) -> Value:
    ranks, result = _OF_ARRAYS[name]
    for operand, rank in zip(operands, ranks, strict=True):
        values.require(operand, operand.type, rank, context.place, f"an argument of '{name}'")
        if operand.member and name != "transpose":
            raise refusal(f"'{name}' of records", context.place)
    if name in ("sum", "product", "outerProduct", "cross", "skew"):
        _numbers(name, operands, context)
    kind = values.common_type(operands, context.place, f"the arguments of '{name}'")
    rank = operands[0].rank if result is None else result
    return values.combined(functools.partial(_node, name, context), operands, kind, rank)


def _count(value: Value, context: Context) -> Node:
    values.require(value, "Integer", 0, context.place, "a size")
    return references.folded(value, context).node


def _of_list(name: str, given: Sequence[Value], context: Context) -> Value:
    if name == "array":
        return values.stacked(given, values.common_type(given, context.place, "the elements"))
    if name in ("zeros", "ones"):
        given = [literal(1 if name == "ones" else 0), *given]
    first, *rest = given
    if not rest:
        raise mistake(context.place, f"'{name}' needs more than one argument.")
    if name == "cat":
        join = functools.partial(_node, name, context, _count(first, context))
        kind = values.common_type(rest, context.place, "the arrays")
        return values.combined(join, rest, kind, rest[0].rank)
    sizes = [_count(value, context) for value in rest]
    rank = first.rank + len(sizes)
    return values.combined(lambda x: _node("fill", context, x, *sizes), [first], first.type, rank)


def _other(name: str, operands: Sequence[Value], context: Context) -> Value:
    place = context.place
    match name, operands:
        case "assert", [holds, message, *level]:
            level = level or [Value(literal(2).node, ASSERTION_LEVEL)]
            values.require(holds, "Boolean", 0, place, "an assert's condition")
            values.require(message, "String", 0, place, "an assert's message")
            values.require(level[0], ASSERTION_LEVEL, 0, place, "an assert's level")
            parts = holds.node, message.node, level[0].node
            return Value(Node(name, None, parts, place), "nothing")
        case "terminate", [message]:
            values.require(message, "String", 0, place, "the message")
            return Value(_node(name, context, message.node), "nothing")
        case "size", [array]:
            if not array.rank:
                return _of_list("zeros", [literal(0)], context)
            sizes = [references.size(array, axis, context) for axis in range(array.rank)]
            return values.stacked(sizes, "Integer")
        case "size", [array, axis]:
            chosen = _count(axis, context)
            if chosen.kind != "literal":
                return values.subscripted(_other(name, [array], context), [axis])
            if not 1 <= chosen.value <= array.rank:
                raise mistake(
                    place, f"an array of {array.rank} dimensions has no size {chosen.value}."
                )
            return references.size(array, chosen.value - 1, context)
        case "ndims", [array]:
            return literal(array.rank)
        case "identity", [count]:
            return Value(builtin(name, _count(count, context)), "Integer", 2)
        case "linspace", [start, stop, count]:
            _numbers(name, [start, stop], context)
            node = _node(name, context, start.node, stop.node, _count(count, context))
            return Value(node, "Real", 1)
        case "Integer", [value] if isinstance(value.type, tuple):
            return value._replace(type="Integer")
        case "pure" | "smooth", [*_, value]:
            return value
        case "getInstanceName", []:
            model = context.work.model.name.rpartition(".")[2]
            inside = context.scope.instance
            if inside.storage == "model":
                return literal(f"{model}.{inside.name}" if inside.name else model)
    raise mistake(place, f"'{name}' cannot be used in this way.")


def _text(matched: dict[str, Value], context: Context) -> Value:
    value = matched.pop("value")
    if value.member or value.rank or "format" in matched:
        raise refusal("'String' of an array or a record, or with a format", context.place)
    kind = value.type
    if kind == "Boolean":
        choices = value.node, literal("true").node, literal("false").node
        value = Value(Node("if", None, choices), "String")
    elif isinstance(kind, tuple):
        branches = []
        for number, word in enumerate(kind, 1):
            test = Node("operator", "==", (value.node, literal(number).node))
            branches += [test, literal(word).node]
        value = Value(Node("if", None, (*branches, literal("").node)), "String")
    options = {"minimumLength": literal(0), "leftJustified": literal(True)}
    options |= {"significantDigits": literal(6)} | matched
    nodes = (value.node, *(option.node for option in options.values()))
    return Value(Node("text", value.type, nodes, context.place), "String")


PREDEFINED_ENUMERATIONS = {
    "StateSelect": components.STATE_SELECT,
    "AssertionLevel": ASSERTION_LEVEL,
}
