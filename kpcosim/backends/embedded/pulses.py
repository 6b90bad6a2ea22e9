"""Smooth functions that hide a narrow pulse, as `tanh(2000*(sin(w*time) - 0.99))` does.

Such a function is flat for most of its argument's range. A solver that sees it flat at each of its
stages steps over the pulse, with no error to show for it. An event at the pulse's foot stops that.
"""

import math
from collections.abc import Iterator, Sequence

import casadi as ca

from kpcosim.backends.embedded import graph

# The arguments between which each function changes. Beyond them it is flat to 1e-7, or has a tail
# that the solver's error control follows.
_FEET = {
    ca.OP_TANH: (-8.0, 8.0),
    ca.OP_ATAN: (-8.0, 8.0),
    ca.OP_EXP: (-16.0, 16.0),
    ca.OP_COSH: (-16.0, 16.0),
}
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_HIGH_POWER = 16  # sin(x)^16 is above 1e-7 for three quarters of the time, and cannot be missed
_SQUARINGS = 4  # in a row, by which CasADi writes at least that power
_KEEPS_A_DIP = {ca.OP_ADD, ca.OP_MUL, ca.OP_TWICE, ca.OP_SQRT, ca.OP_SQ}


def pulse_feet(values: Sequence[ca.SX]) -> Iterator[tuple[ca.SX, float]]:
    """Expressions within the values, each with a level that it passes where a pulse may begin."""
    kinds = {*_FEET, *_POWERS, ca.OP_SQ, ca.OP_DIV, ca.OP_INV}
    for node in graph.nodes(values, kinds):
        operation = node.op()
        first, *others = graph.operands(node)
        if operation in _FEET:
            for foot in _FEET[operation]:
                yield first, foot
        elif operation in (ca.OP_DIV, ca.OP_INV):
            for base in _squared_in(others[0] if others else first):
                yield base, 0.0
        else:
            base, exponent = _as_power(node)
            if exponent >= _HIGH_POWER:
                foot = math.exp(_FEET[ca.OP_EXP][0] / exponent)
                yield base, -foot
                yield base, foot


def _as_power(node: ca.SX) -> tuple[ca.SX, float]:
    """Its base and its exponent, which is 0 if that is no number."""
    if node.op() in _POWERS:
        base, exponent = graph.operands(node)
        return base, float(exponent) if exponent.is_constant() else 0.0
    base = node
    for _ in range(_SQUARINGS):
        if base.is_op(ca.OP_MUL):  # an odd power is its base times an even one
            base = base.dep(1) if base.dep(1).is_op(ca.OP_SQ) else base.dep(0)
        if not base.is_op(ca.OP_SQ):
            return node, 0.0
        base = base.dep(0)
    return base, 2.0**_SQUARINGS


def _squared_in(divisor: ca.SX) -> Iterator[ca.SX]:
    """Each u of a divisor such as u^2 + w^2 or its root, which has a dip where u is zero."""
    pending = [divisor]
    seen = set()
    while pending:
        node = pending.pop()
        if hash(node) in seen or node.op() not in _KEEPS_A_DIP:
            continue
        seen.add(hash(node))
        if node.is_op(ca.OP_SQ) and not node.dep(0).is_op(ca.OP_SQ):
            yield node.dep(0)
        else:
            pending += graph.operands(node)
