"""The size that a solver is to assume for each state.

The error allowed in a state is the tolerance times (nominal + |state|). Modelica's default nominal
is 1, which leaves a charge of picocoulombs with no control of its error at all. So a state that has
no `nominal` gets the size that the equations suggest at the start, where that is far below 1.
"""

from collections.abc import Sequence
from pathlib import Path

import casadi as ca
import numpy as np

from kpcosim.backends.embedded import graph
from kpcosim.backends.embedded.layout import InstanceLayout
from kpcosim.backends.embedded.scalars import as_symbolic
from kpcosim.backends.embedded.sorting import column, elements
from kpcosim.backends.embedded.variables import FlatVariable, Variables
from kpcosim.base.resources import MODELICA_LIBRARY

_SMALL = 1e-3  # down to this size, a nominal of 1 costs at most three of the tolerance's digits
_SMALLEST = 1e-15  # importers take a smaller nominal for a mistake
_HORIZON = 1.0  # s, for which a state that does not decay is taken to grow
# Of a state's reach. A tighter control than this would chase the round-off of its derivative.
_LEAST_SHARE = 1e-6
_BOUNDED = {ca.OP_SIN, ca.OP_COS, ca.OP_TANH, ca.OP_SIGN, ca.OP_ATAN}
_BOUNDED |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}


def state_nominals(layout: InstanceLayout) -> list[ca.SX]:
    """In terms of the values that an instance has at its start."""
    variables = layout.system.variables
    states = layout.system.states
    estimates = [ca.SX(1)] * len(states)
    if not all(map(_is_of_a_grid, states)):
        estimates = _estimates(layout)
    return [
        _nominal(variables, state, estimate)
        for state, estimate in zip(states, estimates, strict=True)
    ]


def _is_of_a_grid(state: FlatVariable) -> bool:
    """Our converters and lines have volts and amperes. This halves the build of a large grid."""
    is_ours = Path(state.declaration.place.file).is_relative_to(MODELICA_LIBRARY)
    return is_ours and state.declaration.unit in ("V", "A")


def _estimates(layout: InstanceLayout) -> list[ca.SX]:
    reach = _reach(layout)
    finest = ca.fmax(_resolution(layout), _LEAST_SHARE * reach)
    size = ca.if_else(reach > 0, ca.fmin(reach, finest), finest)
    return elements(ca.densify(ca.if_else(size < _SMALL, ca.fmax(size, _SMALLEST), 1)))


def _nominal(variables: Variables, variable: FlatVariable, default: ca.SX | float) -> ca.SX:
    given = variables.attribute(variable, "nominal")
    if given is None:
        return as_symbolic(default)
    size = ca.fabs(as_symbolic(given))
    return ca.if_else(size > 0, size, default)


def _reach(layout: InstanceLayout) -> ca.SX:
    """How large each state can become: its start, or where its decay balances what drives it.

    Zero says that nothing is known.
    """
    states = column(layout.stored["states"])
    rates = layout.computed["rates"]
    sizes = ca.SX.sym("size", states.numel())
    known_sizes = dict(zip(map(hash, layout.stored["states"]), elements(sizes), strict=True))
    drive = _magnitudes(rates, known_sizes, layout.system.variables.steady)
    decay = ca.fabs(ca.densify(ca.diag(ca.jacobian(column(rates), states))))
    balance = ca.fmax(ca.fabs(states), drive / (decay + 1 / _HORIZON))
    alone = ca.substitute(balance, sizes, ca.fabs(states))
    return ca.substitute(balance, sizes, alone)  # now also as far as its neighbours drive it


def _magnitudes(values: Sequence[ca.SX], sizes: dict[int, ca.SX], steady: set[int]) -> ca.SX:
    """The size of each value if none of its terms cancel, and every wave and switch is at 1.

    `sizes` are those of some symbols, by hash. Any other that can change may do so by 1.
    """
    sizes = dict(sizes)

    def size_of(node: ca.SX) -> ca.SX:
        if hash(node) not in sizes:
            is_fixed = node.is_constant() or hash(node) in steady
            sizes[hash(node)] = ca.fabs(node) if is_fixed else 1 + ca.fabs(node)
        return sizes[hash(node)]

    for node in graph.nodes(values):
        parts = graph.operands(node)
        part_sizes = [size_of(part) for part in parts]
        operation = node.op()
        if operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX):
            size = sum(part_sizes)
        elif operation in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO):
            size = part_sizes[0] * part_sizes[1]
        elif operation in (ca.OP_TWICE, ca.OP_SQ, ca.OP_SQRT):
            size = ca.SX.unary(operation, part_sizes[0])
        elif operation == ca.OP_DIV:
            size = part_sizes[0] / ca.fabs(parts[1])
        elif operation in _BOUNDED:
            size = ca.SX(1)
        else:  # such as a table or an exponential, of which only the present value is known
            size = ca.fabs(node)
        sizes[hash(node)] = size
    return column([size_of(value) for value in values])


def _resolution(layout: InstanceLayout) -> ca.SX:
    """The change of each state that moves some variable of the model by that variable's size.

    For v = q/C it is C, whatever the voltage. One product with the transposed Jacobian gives all
    of them. Its random weights keep the variables from cancelling each other.
    """
    variables = layout.system.variables
    states = column(layout.stored["states"])
    is_state = set(map(hash, layout.stored["states"]))
    values = []
    sizes = []
    for entry in layout.entries:
        variable = entry.variable
        is_computed = variable and variable.role == "unknown" and hash(entry.value) not in is_state
        if variable and is_computed and not entry.is_rate:
            values.append(entry.value)
            sizes.append(_nominal(variables, variable, 1.0) + ca.fabs(entry.value))
    for loop in layout.system.running.loops:  # whose unknowns a state moves through the residuals
        slopes = ca.fabs(ca.jacobian(loop.residuals, loop.unknowns))
        values += elements(loop.residuals)
        sizes += elements(ca.densify(slopes @ (1 + ca.fabs(loop.unknowns))))
    if not values:
        return ca.SX.ones(states.numel())
    random = np.random.default_rng(0)
    spread = random.uniform(0.5, 1, states.numel()) * ca.fabs(states)
    terms = ca.fabs(ca.jtimes(column(values), states, spread))  # which may cancel in the value
    weights = random.uniform(0.5, 1, len(values)) / (column(sizes) + terms)
    gains = ca.jtimes(column(values), states, weights, True)
    return ca.fmin(1 / ca.fabs(ca.densify(gains)), 1)
