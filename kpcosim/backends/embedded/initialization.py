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
    Place,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.scalars import Words, as_symbolic, symbols
from kpcosim.backends.embedded.sorting import Residual, Solution
from kpcosim.backends.embedded.variables import FlatVariable, Variables

_CONFLICT = "this initial condition contradicts what others have already fixed"
# The costs of what an equation may be matched with. The matching takes what is cheap first.
_UNKNOWN = 1
_WITHOUT_START = 2
_WITH_START = 3
_LEFT_OVER = 8
# Two initial conditions agree if they differ by no more than the round-off of solving for them.
_RELATIVE_AGREEMENT = 1e-9
_ABSOLUTE_AGREEMENT = 1e-12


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


class _Default(NamedTuple):
    """The value with which a state or a `pre` starts, unless an equation gives another."""

    symbol: ca.SX
    value: Scalar
    fixed: bool


class _Problem(NamedTuple):
    """As many equations as unknowns, and the initial conditions that were not needed for that."""

    equations: list[Residual]
    unknowns: list[ca.SX]
    spare: list[Sides]


def initialize(reader: EquationReader, running: Running, initial: list[Sides]) -> Start:
    """By MLS 8.6: the running equations, the initial conditions, and start values for the rest."""
    variables = reader.variables
    defaults = _default_starts(reader, running)
    equations, unknowns, spare = _initial_problem(reader, running, initial, defaults)
    solved = set(map(hash, unknowns))
    states = set(running.states)
    numbers = {}
    for default in defaults:
        if hash(default.symbol) in solved:
            continue
        value = _start_value(reader, default, spare)
        variable = variables.by_symbol.get(hash(default.symbol))
        if variable and variable in states and not symbolic(value):
            numbers[variable] = float(value)
        else:
            equations.append(Residual(default.symbol - value, _place_of(default.symbol, variables)))
            unknowns.append(default.symbol)
    solution = aliases.solve(variables, equations, unknowns)
    checks = [_agreement(variables, condition, numbers, solution) for condition in spare]
    return Start(numbers, solution, checks)


def _place_of(symbol: ca.SX, variables: Variables) -> Place:
    variable = variables.by_symbol.get(hash(symbol))
    return variable.declaration.place if variable else variables.model.place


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


def _start_value(reader: EquationReader, default: _Default, spare: Sequence[Sides]) -> Scalar:
    """For a latch, `on = true` as an initial equation cannot be solved for `pre(on)`, but tried."""
    if not default.fixed:
        for condition in spare:
            pair = reader.previous.get(hash(condition.left)) if symbolic(condition.left) else None
            if pair and hash(pair[1]) == hash(default.symbol):
                return condition.right
    return 0.0 if default.value is None else default.value


def _fixed_starts(variables: Variables, running: Running) -> list[Sides]:
    """Of the variables that are no states."""
    known = (variables.by_symbol[hash(symbol)] for symbol in running.unknowns)
    return [
        Sides(item.value, variables.start(item.value, 0.0), item.declaration.place)
        for item in known
        if item.fixed and item.declaration.type == "Real"
    ]


def _initial_problem(
    reader: EquationReader, running: Running, initial: list[Sides], defaults: list[_Default]
) -> _Problem:
    """Empty where the start values of the states are all there is to it."""
    variables = reader.variables
    conditions = [*_fixed_starts(variables, running), *initial]
    free = [item.value for item in variables.by_symbol.values() if item.role == "free"]
    if not (conditions or free or running.discrete or reader.previous or reader.delays):
        return _Problem([], [], [])
    assignments = list(running.discrete)
    assignments += [Sides(delay.symbol, delay.source, delay.place) for delay in reader.delays]
    for key, (symbol, before) in reader.previous.items():
        if key in variables.ops.varying:
            assignments.append(Sides(before, symbol, variables.model.place))
    required = [Sides(item.value, 0, item.place, rough=item.rough) for item in running.residuals]
    required += assignments
    unknowns = [*running.unknowns, *free, *(item.left for item in assignments)]
    loose = [default for default in defaults if not default.fixed]
    return _matched(reader, required, conditions, unknowns, loose)


def _matched(
    reader: EquationReader,
    required: list[Sides],
    conditions: list[Sides],
    unknowns: list[ca.SX],
    loose: list[_Default],
) -> _Problem:
    """Pairs each equation with an unknown or a loose start value, at the least total cost.

    Each initial condition also has a costly column of its own, which means that it is left over.
    """
    sides = [*required, *conditions]
    candidates = [*unknowns, *(default.symbol for default in loose)]
    residuals, rows = _incidence(reader, sides, candidates)
    costs = [_UNKNOWN] * len(unknowns)
    costs += [_WITHOUT_START if default.value is None else _WITH_START for default in loose]
    for i in range(len(required), len(sides)):  # the later of two conditions is left over
        rows[i].add(len(costs))
        costs.append(_LEFT_OVER + len(sides) - i)
    pattern = sorting.pattern_of(rows, len(costs))
    impossible, _ = sorting.unmatched(pattern)
    if impossible:
        raise refusal("an equation that has no unknown at the start", sides[impossible[0]].place)
    weights = np.array(costs)[pattern.indices]
    weighted = csr_array((weights, pattern.indices, pattern.indptr), pattern.shape)
    partners = min_weight_full_bipartite_matching(weighted)[1].tolist() if sides else []
    undetermined = set(range(len(unknowns))) - set(partners)
    if undetermined:
        symbol = unknowns[max(undetermined)]
        place = _place_of(symbol, reader.variables)
        raise mistake(place, f"no initial equation determines '{symbol}'. Add one.")
    count = len(candidates)
    return _Problem(
        equations=[item for item, j in zip(residuals, partners, strict=True) if j < count],
        unknowns=[candidates[j] for j in sorted(partners) if j < count],
        spare=[item for item, j in zip(sides, partners, strict=True) if j >= count],
    )


def _incidence(
    reader: EquationReader, sides: list[Sides], candidates: list[ca.SX]
) -> tuple[list[Residual], list[set[int]]]:
    """The equations at the start, and for each the positions of the candidates that it can give.

    An Integer or a Boolean is given only by an equation that has it alone on one side.
    """
    initial = [reader.flags.initial]
    lefts = sorting.substitute([item.left for item in sides], initial, [1.0])
    rights = sorting.substitute([item.right for item in sides], initial, [1.0])
    whole_numbers = _whole_numbers(reader)
    positions = {hash(symbol): j for j, symbol in enumerate(candidates)}
    residuals = []
    rows = []
    for item, left, right in zip(sides, lefts, rights, strict=True):
        residual = left - right
        held = symbols(residual)
        barred = (held & whole_numbers) - {hash(left), hash(right)}
        residuals.append(Residual(residual, item.place, item.rough | barred))
        rows.append({positions[key] for key in held - barred if key in positions})
    return residuals, rows


def _whole_numbers(reader: EquationReader) -> set[int]:
    """The hashes of the discrete Integers and Booleans, and of their `pre`."""
    variables = reader.variables
    found = {hash(item.left) for item in reader.hidden}
    found |= {key for key, item in variables.by_symbol.items() if item.declaration.type != "Real"}
    found -= variables.ops.varying
    return found | {hash(before) for key, (_, before) in reader.previous.items() if key in found}


def _agreement(
    variables: Variables, spare: Sides, numbers: dict[FlatVariable, float], solution: Solution
) -> Check:
    """Two capacitors in parallel may both be fixed, if at one voltage."""
    left = as_symbolic(spare.left)
    right = as_symbolic(spare.right)
    allowed = _RELATIVE_AGREEMENT * (ca.fabs(left) + ca.fabs(right)) + _ABSOLUTE_AGREEMENT
    holds = ca.fabs(left - right) <= allowed
    states: Sequence[ca.SX] = [state.value for state in numbers]
    at_start = sorting.substitute(solution.express([holds]), states, list(numbers.values()))
    if variables.by_default(at_start) == [0]:
        raise mistake(spare.place, f"{_CONFLICT}. Remove it, or a 'fixed = true'.")
    message = Words(f"{_CONFLICT}: ", left, " is not ", right).parts
    return Check(holds, message, "error", "initial", spare.place, is_assert=False)
