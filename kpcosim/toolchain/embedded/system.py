"""A flat model as an explicit ODE, with the equations that start it."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from kpcosim.errors import InputError
from kpcosim.toolchain.embedded import arrays, sorting
from kpcosim.toolchain.embedded.algorithms import Check
from kpcosim.toolchain.embedded.arrays import Array, Scalar, box, symbolic
from kpcosim.toolchain.embedded.sorting import Residual, Solution
from kpcosim.toolchain.embedded.syntax import Equation, FlatModel, Place, refusal
from kpcosim.toolchain.embedded.variables import Variable, Variables, fitted


@dataclass
class System:
    variables: Variables
    scalars: list[Variable]
    states: list[Variable]
    rates: list[ca.SX]  # the symbols of the states' derivatives
    running: Solution
    checks: list[Check]
    starts: dict[Variable, float]  # of the states that start at a plain number
    starting: Solution  # the other states, and the free parameters
    initial_checks: list[Check]


def build_system(model: FlatModel) -> System:
    variables = Variables(model)
    scalars = variables.all()
    evaluator = variables.evaluator
    inputs = [item for item in scalars if item.role == "input"]
    defaults = variables.by_default([variables.start(item.value, 0.0) for item in inputs])
    for item, default in zip(inputs, defaults, strict=True):
        item.default = default
    residuals = [*_bindings(variables), *equation_residuals(variables, model.equations)]
    states = [item for item in scalars if _is_state(item, variables)]
    _evaluate_assertions(variables, initial=False)
    checks, evaluator.checks = evaluator.checks, []
    with variables.ops.setting("watching", False):
        initial = list(equation_residuals(variables, model.initial_equations))
        _evaluate_assertions(variables, initial=True)
    if late := {item for item in scalars if _is_state(item, variables)} - set(states):
        state = min(late, key=lambda item: item.name)
        what = f"der({state.name}) in an initial equation or assert only"
        raise refusal(what, state.declaration.place)

    rates = [variables.derivatives[hash(state.value)] for state in states]
    unknowns = rates + [
        item.value for item in scalars if item.role == "unknown" and not _is_state(item, variables)
    ]
    pattern = sorting.incidence([residual.value for residual in residuals], unknowns)
    _require_matching(model, residuals, unknowns, pattern)
    running = _solve(variables, residuals, unknowns, pattern)
    system = System(
        variables, scalars, states, rates, running, checks, {}, Solution(), evaluator.checks
    )
    _initialize(system, residuals, unknowns, initial)
    return system


def _is_state(variable: Variable, variables: Variables) -> bool:
    return variable.role == "unknown" and hash(variable.value) in variables.derivatives


def _solve(
    variables: Variables,
    residuals: Sequence[Residual],
    unknowns: Sequence[ca.SX],
    pattern: csr_array,
) -> Solution:
    def has_guess(symbol: ca.SX) -> bool:
        return variables.start(symbol) is not None

    return sorting.solve(residuals, unknowns, pattern, has_guess)


def _scalar_residuals(variables: Variables, values: Array, place: Place) -> Iterator[Residual]:
    rough, variables.ops.rough = frozenset(variables.ops.rough), set()
    for value in values.flat:
        if not (symbolic(value) or isinstance(value, int | float)):
            raise refusal("equations between strings or whole records", place)
        yield Residual(value if symbolic(value) else ca.SX(float(value)), place, rough)


def equation_residuals(variables: Variables, equations: Iterable[Equation]) -> Iterator[Residual]:
    for residual, place, iterators, _ in equations:
        scope = {name: box(value) for name, value in iterators}
        values = variables.evaluator.value(residual, place, scope)
        yield from _scalar_residuals(variables, values, place)


def _evaluate_assertions(variables: Variables, initial: bool) -> None:
    checks = variables.evaluator.checks
    for assertion in variables.model.assertions:
        if assertion.initial == initial:
            before = len(checks)
            variables.evaluator.value(assertion.statement, assertion.place)
            checks[before:] = [x._replace(instance=assertion.instance) for x in checks[before:]]


def _bindings(variables: Variables) -> Iterator[Residual]:
    for item in variables.model.declarations.values():
        if item.variability == "varying" and item.binding:
            value = fitted(variables.evaluator.value(item.binding, item.place), item)
            difference = arrays.each(operator.sub, variables.value(item.name), value)
            yield from _scalar_residuals(variables, difference, item.place)


def _require_matching(
    model: FlatModel, residuals: Sequence[Residual], unknowns: Sequence[ca.SX], pattern: csr_array
) -> None:
    rows, columns = sorting.unmatched(pattern)
    if not rows and not columns:
        return
    place = residuals[rows[0]].place if rows else model.place
    names = ", ".join(f"'{unknowns[j]}'" for j in columns[:3])
    if len(rows) != len(columns):
        count = f"{len(residuals)} equations for {len(unknowns)} unknowns"
        raise refusal(f"a model with {count}", place, names and f"None is left for {names}.")
    raise refusal(
        "a higher index, or a singular model",
        place,
        f"This equation constrains what others have fixed, and none is left for {names}. "
        "Capacitors in parallel or across a voltage source do that, and so do inductors in series: "
        "merge them, or put a resistance between them.",
    )


def _initialize(
    system: System, residuals: list[Residual], unknowns: list[ca.SX], initial: list[Residual]
) -> None:
    variables, states = system.variables, set(system.states)
    starts = _state_starts(system)
    initial = initial + [
        Residual(item.value - variables.start(item.value, 0.0), item.declaration.place)
        for item in system.scalars
        if item.role == "unknown" and item.fixed and item not in states
    ]
    free = [item.value for item in system.scalars if item.role == "free"]
    solved: list[Variable] = []
    if initial or free:
        solved = _determined_states(system, starts, [*residuals, *initial], unknowns + free)
    equations, sought = [], []
    for state in system.states:
        if state in solved:
            continue
        start = 0.0 if starts[state] is None else starts[state]
        if symbolic(start):
            equations.append(Residual(state.value - start, state.declaration.place))
            sought.append(state.value)
        else:
            system.starts[state] = float(start)
    if initial or free:
        equations += residuals + initial
        sought += [*unknowns, *free, *(state.value for state in solved)]
    pattern = sorting.incidence([equation.value for equation in equations], sought)
    system.starting = _solve(variables, equations, sought, pattern)


def _state_starts(system: System) -> dict[Variable, Scalar]:
    """Each state's start value, or that of a variable which equals it, or None."""
    variables = system.variables
    starts = {state: variables.start(state.value) for state in system.states}
    for symbol, value in zip(system.running.symbols, system.running.values, strict=True):
        if (start := variables.start(symbol)) is not None:
            for sign in (1, -1):
                other = sign * value
                state = variables.by_symbol.get(hash(other)) if other.is_symbolic() else None
                if state in starts and starts[state] is None and not state.fixed:
                    starts[state] = sign * start
    return starts


def _determined_states(
    system: System,
    starts: dict[Variable, Scalar],
    equations: Sequence[Residual],
    unknowns: Sequence[ca.SX],
) -> list[Variable]:
    """The states that the initial equations give. Those with a start value are the last choice."""
    loose = [state for state in system.states if not state.fixed]
    symbols = [*unknowns, *(state.value for state in loose)]
    pattern = sorting.incidence([equation.value for equation in equations], symbols)
    if sorting.unmatched(pattern)[0]:
        place = next(
            equations[count - 1].place
            for count in range(len(system.running.symbols) or 1, len(equations) + 1)
            if sorting.unmatched(pattern[:count])[0]
        )
        raise refusal(
            "an initial condition on what others have already fixed",
            place,
            "Remove it, or a 'fixed = true'.",
        )
    costs = np.array([1] * len(unknowns) + [2 + (starts[state] is not None) for state in loose])
    weighted = csr_array((costs[pattern.indices], pattern.indices, pattern.indptr), pattern.shape)
    taken = set(min_weight_full_bipartite_matching(weighted)[1].tolist())
    for j, symbol in enumerate(unknowns):
        if j not in taken:
            place = system.variables.model.place
            raise InputError(f"{place}: no initial equation determines '{symbol}'. Add one.")
    return [state for j, state in enumerate(loose, len(unknowns)) if j in taken]
