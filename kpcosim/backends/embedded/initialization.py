"""The equations that hold at the start, and which states and discrete variables they determine."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from kpcosim.backends.embedded import aliases, sorting
from kpcosim.backends.embedded.arrays import Scalar, symbolic
from kpcosim.backends.embedded.equations import EquationReader, Sides
from kpcosim.backends.embedded.evaluator import Check
from kpcosim.backends.embedded.problems import (
    mistake,
    refusal,
)
from kpcosim.backends.embedded.scalars import Words, as_symbolic, symbols
from kpcosim.backends.embedded.sorting import Residual, Solution
from kpcosim.backends.embedded.variables import FlatVariable, Variables

_CONFLICT = "this initial condition contradicts what others have already fixed"
# The matching takes what is cheap first.
_UNKNOWN = 1
_WITHOUT_START = 2
_WITH_START = 3
_LEFT_OVER = 8


class Start(NamedTuple):
    numbers: dict[FlatVariable, float]  # of the states that start at a plain number
    solution: Solution  # the other states, the free parameters, the discrete values and `pre`
    checks: list[Check]  # of the initial conditions that were not needed


class Running(NamedTuple):
    """The equations that hold at all times."""

    states: list[FlatVariable]
    unknowns: list[ca.SX]
    residuals: list[Residual]
    discrete: list[Sides]
    solution: Solution


def initialize(reader: EquationReader, running: Running, initial: list[Sides]) -> Start:
    variables = reader.variables
    starts = _default_starts(reader, running)
    conditions = [*_fixed_starts(variables, running), *initial]
    free = [item.value for item in variables.by_symbol.values() if item.role == "free"]
    equations: list[Residual] = []
    sought: list[ca.SX] = []
    spare: list[Sides] = []
    if conditions or free or running.discrete or reader.previous or reader.delays:
        sought = [*running.unknowns, *free, *(item.left for item in running.discrete)]
        given = list(running.discrete)
        given += (Sides(delay.symbol, delay.source, delay.place) for delay in reader.delays)
        for key, (symbol, before) in reader.previous.items():
            if key in variables.ops.varying:
                given.append(Sides(before, symbol, variables.model.place))
        sought += [item.left for item in given[len(running.discrete) :]]
        loose = [start for start in starts if not start.fixed]
        equations, spare, taken = _choose(reader, running, given, conditions, sought, loose)
        solved = set(map(hash, taken))
        starts = [_hinted(reader, x, spare) for x in starts if hash(x.symbol) not in solved]
        sought += taken
    numbers = {}
    states = set(running.states)
    for symbol, value, _ in starts:
        value = 0.0 if value is None else value
        variable = variables.by_symbol.get(hash(symbol))
        if variable and variable in states and not symbolic(value):
            numbers[variable] = float(value)
        else:
            place = variable.declaration.place if variable else variables.model.place
            equations.append(Residual(symbol - value, place))
            sought.append(symbol)
    solution = aliases.solve(variables, equations, sought)
    return Start(numbers, solution, [_check(variables, x, numbers, solution) for x in spare])


class _Default(NamedTuple):
    """The value with which a state or a `pre` starts, unless an equation gives another."""

    symbol: ca.SX
    value: Scalar
    fixed: bool


def _default_starts(reader: EquationReader, running: Running) -> list[_Default]:
    """A state without a start value takes that of a variable which equals it."""
    variables = reader.variables
    starts = {state: variables.start(state.value) for state in running.states}
    for value, start in aliases.offered_starts(variables, running.solution):
        state = variables.by_symbol.get(hash(value)) if value.is_symbolic() else None
        if state in starts and starts[state] is None and not state.fixed:
            starts[state] = start
    defaults = [_Default(state.value, start, state.fixed) for state, start in starts.items()]
    for key, (symbol, before) in reader.previous.items():
        if key not in variables.ops.varying:
            fixed = key in variables.by_symbol and variables.by_symbol[key].fixed
            defaults.append(_Default(before, variables.start(symbol), fixed))
    return defaults


def _hinted(reader: EquationReader, start: _Default, spare: Sequence[Sides]) -> _Default:
    """For a latch, `on = true` as an initial equation cannot be solved for `pre(on)`, but tried."""
    for item in () if start.fixed else spare:
        pair = reader.previous.get(hash(item.left)) if symbolic(item.left) else None
        if pair and hash(pair[1]) == hash(start.symbol):
            return start._replace(value=item.right)
    return start


def _fixed_starts(variables: Variables, running: Running) -> list[Sides]:
    known = (variables.by_symbol[hash(symbol)] for symbol in running.unknowns)
    return [
        Sides(item.value, variables.start(item.value, 0.0), item.declaration.place)
        for item in known
        if item.fixed and item.declaration.type == "Real"
    ]


def _choose(
    reader: EquationReader,
    running: Running,
    given: list[Sides],
    conditions: list[Sides],
    sought: list[ca.SX],
    loose: list[_Default],
) -> tuple[list[Residual], list[Sides], list[ca.SX]]:
    """The equations to solve, the conditions that are left over, and the loose values they give."""
    variables = reader.variables
    sides = [*(Sides(x.value, 0, x.place, rough=x.rough) for x in running.residuals), *given]
    first_condition = len(sides)
    sides += conditions
    lefts, rights = (
        sorting.substitute([item[k] for item in sides], [reader.flags.initial], [1.0])
        for k in (0, 1)
    )
    # An Integer or a Boolean is given only by an equation that has it alone on one side.
    whole = {hash(item.left) for item in reader.hidden}
    whole |= {key for key, item in variables.by_symbol.items() if item.declaration.type != "Real"}
    whole -= variables.ops.varying
    whole |= {hash(before) for key, (_, before) in reader.previous.items() if key in whole}
    columns = {hash(x): j for j, x in enumerate([*sought, *(start.symbol for start in loose)])}
    residuals = []
    rows = []
    for item, left, right in zip(sides, lefts, rights, strict=True):
        held = symbols(value := left - right)
        barred = (held & whole) - {hash(left), hash(right)}
        residuals.append(Residual(value, item.place, item.rough | barred))
        rows.append({columns[key] for key in held - barred if key in columns})
    costs = [_UNKNOWN] * len(sought)
    costs += (_WITHOUT_START if start.value is None else _WITH_START for start in loose)
    for i in range(first_condition, len(sides)):  # the later of two conditions is left over
        rows[i].add(len(costs))
        costs.append(_LEFT_OVER + len(sides) - i)
    pattern = sorting.pattern_of(rows, len(costs))
    if impossible := sorting.unmatched(pattern)[0]:
        raise refusal("an equation that has no unknown at the start", sides[impossible[0]].place)
    weights = np.array(costs)[pattern.indices]
    weighted = csr_array((weights, pattern.indices, pattern.indptr), pattern.shape)
    partners = min_weight_full_bipartite_matching(weighted)[1].tolist() if sides else []
    if (j := max(set(range(len(sought))) - set(partners), default=None)) is not None:
        variable = variables.by_symbol.get(hash(sought[j]))
        place = variable.declaration.place if variable else variables.model.place
        raise mistake(place, f"no initial equation determines '{sought[j]}'. Add one.")
    return (
        [item for item, j in zip(residuals, partners, strict=True) if j < len(columns)],
        [item for item, j in zip(sides, partners, strict=True) if j >= len(columns)],
        [
            loose[j - len(sought)].symbol
            for j in sorted(partners)
            if len(sought) <= j < len(columns)
        ],
    )


def _check(
    variables: Variables, spare: Sides, numbers: dict[FlatVariable, float], solution: Solution
) -> Check:
    """Two capacitors in parallel may both be fixed, if at one voltage."""
    left = as_symbolic(spare.left)
    right = as_symbolic(spare.right)
    holds = ca.fabs(left - right) <= 1e-9 * (ca.fabs(left) + ca.fabs(right)) + 1e-12
    states: Sequence[ca.SX] = [state.value for state in numbers]
    at_start = sorting.substitute(solution.express([holds]), states, list(numbers.values()))
    if variables.by_default(at_start) == [0]:
        raise mistake(spare.place, f"{_CONFLICT}. Remove it, or a 'fixed = true'.")
    message = Words(f"{_CONFLICT}: ", left, " is not ", right).parts
    return Check(holds, message, "error", "initial", spare.place)
