"""Equation sections, with their loops written out and their fixed branches chosen."""

import itertools
from collections.abc import Callable, Iterable, Iterator

from kpcosim.backends.embedded.frontend import components, references, statements, values
from kpcosim.backends.embedded.frontend.connection_graph import is_graph_statement
from kpcosim.backends.embedded.frontend.context import Context, T
from kpcosim.backends.embedded.frontend.tree import Section
from kpcosim.backends.embedded.problems import (
    mistake,
)
from kpcosim.backends.embedded.syntax import Node
from kpcosim.errors import InputError


def connects(block: Node, context: Context) -> Iterator[tuple[Node, Context]]:
    """Each `connect` and `Connections.…` statement that is in force, with its iterators."""
    for node in filter(_has_connect, block.args):
        here = context.at(node)
        if _is_wiring(node):
            yield node, here
        elif node.kind == "for":
            yield from _rounds(node, here, connects)
        else:
            chosen = _chosen(node, here) if node.kind == "branch" else None
            if chosen is None or chosen.kind != "block":
                text = (
                    "a connect cannot stand in a 'when', or in an 'if' whose condition can change."
                )
                raise mistake(here.place, text)
            yield from connects(chosen, here)


def _is_wiring(node: Node) -> bool:
    return node.kind == "connect" or is_graph_statement(node)


def _has_connect(node: Node) -> bool:
    nested = (part for part in node.args if part.kind == "block")
    return _is_wiring(node) or any(_has_connect(x) for part in nested for x in part.args)


def of_section(section: Section, context: Context) -> Iterable[Node]:
    statements.check_nesting(section.block)
    if section.algorithm:
        return [statements.block(section.block, context)._replace(kind="algorithm")]
    return equations(section.block, context)


def equations(block: Node, context: Context) -> Iterator[Node]:
    """All but the connects."""
    for node in itertools.filterfalse(_is_wiring, block.args):
        here = context.at(node)
        match node.kind:
            case "equal":
                yield from _equalities(node, here)
            case "apply":
                yield statements.bare_call(node, here)
            case "for":
                yield from _rounds(node, here, equations)
            case "when":
                yield statements.guarded(node, here, _block)
            case "branch":
                yield from _branches(node, here)
            case _:
                found = "':='" if node.kind == "assign" else f"'{node.kind}'"
                raise mistake(here.place, f"{found} belongs in an algorithm, and not in equations.")


def _block(block: Node, context: Context) -> Node:
    return Node("block", None, tuple(equations(block, context)), block.place)


def _rounds(
    loop: Node, context: Context, body: Callable[[Node, Context], Iterator[T]]
) -> Iterator[T]:
    elements = references.elements(references.iterator_range(loop, context), context)
    if elements is None:
        raise mistake(
            context.place, "the range of a loop of equations must be known before the run."
        )
    for element in elements:
        yield from body(loop.args[1], context.iterating(loop.value, element, len(elements)))


def _equalities(node: Node, context: Context) -> Iterator[Node]:
    if node.args[0].kind == "tuple":
        sides = statements.results(node.args[0], node.args[1], context, assigning=False)
        yield Node("equal", None, sides, context.place)
        return
    left, right = (context.value(side) for side in node.args)
    layout = values.common_type([left, right], context.place, "the two sides")
    if layout == "nothing":
        raise mistake(context.place, "a function without outputs has no value.")
    for one, other in zip(values.leaves(left, layout), values.leaves(right, layout), strict=True):
        values.common_type([one, other], context.place, "the two sides")
        yield Node("equal", None, (one.node, other.node), context.place)


def _chosen(node: Node, context: Context) -> Node:
    """The block whose condition holds, or the branches from the first that is not yet known."""
    for i in range(0, len(node.args) - 1, 2):
        test = statements.condition(node.args[i], context)
        holds = components.constant(context.work, test, context.place)
        if holds is None:
            return node._replace(args=node.args[i:])
        if holds.item():
            return node.args[i + 1]
    return node.args[-1]


def _branches(node: Node, context: Context) -> Iterator[Node]:
    if kept := _settable(node, context):
        yield kept
        return
    chosen = _chosen(node, context)
    if chosen.kind == "block":
        yield from equations(chosen, context)
    else:
        yield statements.guarded(chosen, context, _block)


def _settable(node: Node, context: Context) -> Node | None:
    """The branches as they are, if a Real parameter chooses, and all tie the same variables.

    The FMU can then offer that parameter.
    """
    work = context.work
    first = statements.condition(node.args[0], context)
    names = [part.value for part in first.walk() if part.kind == "name"]
    used = [work.variables[name] for name in names if name in work.variables]
    if not any(item.variability == "parameter" and item.type.primitive == "Real" for item in used):
        return None
    if not components.is_steady(work, first) or _has_connect(node):
        return None
    try:
        kept = statements.guarded(node, context, _block)
    except InputError:  # perhaps in a branch that is not taken
        return None
    if any(part.kind in ("invalid", "when") for part in kept.walk()):
        return None
    blocks = [part for part in kept.args if part.kind == "block"]
    ties = [[_tied(x, context) for x in block.args if x.kind != "assert"] for block in blocks]
    return kept if all(tie == ties[0] and None not in tie for tie in ties) else None


def _tied(equation: Node, context: Context) -> tuple[Node, set[str]] | None:
    """The left side of an equation that gives it a value, and the variables on its right."""
    if equation.kind != "equal":
        return None
    left, right = equation.args
    base = left.args[0] if left.is_a("builtin", "der") else left
    variables = context.work.variables
    is_plain = not any(x.kind in ("index", "call") or x.value == "der" for x in right.walk())
    if base.kind != "name" or not is_plain:
        return None
    names = {x.value for x in right.walk() if x.kind == "name" and x.value in variables}
    varying = {name for name in names if not variables[name].is_parameter}
    return left._replace(place=None), varying
