"""Warnings for a variable that leaves its `min` or `max`, or that is no longer finite."""

import math
from collections.abc import Iterator, Sequence

import casadi as ca

from kpcosim.backends.embedded import graph
from kpcosim.backends.embedded.arrays import Scalar, symbolic
from kpcosim.backends.embedded.evaluator import Check, Moment
from kpcosim.backends.embedded.scalars import as_symbolic, is_finite, symbols
from kpcosim.backends.embedded.sorting import Solution, column
from kpcosim.backends.embedded.variables import FlatVariable, Variables

_NO_BOUND = 1e59  # the standard library's infinity is 1e60
_SLACK = 1e-6  # of the nominal and the bound: a solver's error may take a variable past its limit
# These can make an infinity or a NaN of finite operands.
_PARTIAL = {ca.OP_DIV, ca.OP_INV, ca.OP_SQRT, ca.OP_LOG, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_EXP}
_PARTIAL |= {ca.OP_ASIN, ca.OP_ACOS, ca.OP_SINH, ca.OP_COSH}


def range_checks(
    variables: Variables, scalars: Sequence[FlatVariable], running: Solution, rates: Sequence[ca.SX]
) -> list[Check]:
    """One for each bound and each value, however many variables are equal to it."""
    numbers = [item for item in scalars if item.declaration.type in ("Real", "Integer")]
    solved = running.express([as_symbolic(item.value) for item in numbers])
    values = dict(zip(numbers, solved, strict=True))
    return [
        *_bounds(variables, values, "min"),
        *_bounds(variables, values, "max"),
        *_finiteness(values, running.express(rates)),
        *_finite_parameters(values),
    ]


def _bounds(variables: Variables, values: dict[FlatVariable, ca.SX], name: str) -> Iterator[Check]:
    checked = set()
    for variable, value in values.items():
        bound = variables.attribute(variable, name)
        if bound is None or (not symbolic(bound) and abs(bound) > _NO_BOUND):
            continue
        if (hash(value), hash(bound)) in checked:
            continue
        sign = -1 if name == "min" else 1
        source = variables.by_symbol.get(hash(value))
        if source and not symbolic(bound) and _is_left_to_importer(variable, source, sign, bound):
            continue
        checked.add((hash(value), hash(bound)))
        nominal = variables.attribute(variable, "nominal")
        slack = _SLACK * (ca.fabs(bound) + ca.fabs(1 if nominal is None else nominal))
        holds = ca.logic_not(sign * (value - bound) > slack)
        if not holds.is_one():
            side = "below" if name == "min" else "above"
            is_steady = symbols(value) <= variables.steady
            message = [" is ", variable.value, f", {side} its {name} of ", bound]
            yield _warning(variable, holds, message, "initial" if is_steady else "always")


def _is_left_to_importer(
    variable: FlatVariable, source: FlatVariable, sign: int, bound: float
) -> bool:
    """The description states the bounds of what can be set. A large grid has thousands of them."""
    if source.role == "parameter":
        return sign * (source.default - bound) <= 0
    return source.role == "input" and variable.declaration.port != "output"


def _finiteness(values: dict[FlatVariable, ca.SX], rates: Sequence[ca.SX]) -> Iterator[Check]:
    """The solver watches all that enters the rates, so only the rest costs a check."""
    unknowns = {item: value for item, value in values.items() if item.role == "unknown"}
    watched = graph.nodes(rates, _PARTIAL)
    partial = graph.nodes(list(unknowns.values()), _PARTIAL)
    at_risk = set(map(hash, partial)) - set(map(hash, watched))
    if at_risk:
        for node in graph.nodes(list(unknowns.values())):
            if not at_risk.isdisjoint(map(hash, graph.operands(node))):
                at_risk.add(hash(node))
    for variable, value in unknowns.items():
        if hash(value) in at_risk or (value.is_constant() and not value.is_regular()):
            at_risk.discard(hash(value))
            message = [" is ", variable.value, ", which is not finite"]
            yield _warning(variable, is_finite(value), message, "always")


def _finite_parameters(values: dict[FlatVariable, ca.SX]) -> Iterator[Check]:
    """Only those in use. A library may divide by zero for a part that is switched off."""
    used = symbols(column([value for item, value in values.items() if item.role == "unknown"]))
    for variable in values:
        is_irregular = variable.role == "parameter" and not math.isfinite(variable.default)
        if (is_irregular or variable.role == "calculated") and hash(variable.value) in used:
            message = [" is ", variable.value, ", which is not finite"]
            yield _warning(variable, is_finite(variable.value), message, "initial")


def _warning(variable: FlatVariable, holds: ca.SX, message: list[Scalar], moment: Moment) -> Check:
    parts = [f"'{variable.name}'", *message]
    return Check(holds, parts, "warning", moment, variable.declaration.place, is_assert=False)
