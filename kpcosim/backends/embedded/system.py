"""A flat model as an explicit ODE with events, and the equations that start it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from kpcosim.backends.embedded import aliases, discrete, sorting
from kpcosim.backends.embedded.arrays import Scalar, symbolic
from kpcosim.backends.embedded.equations import Delay, EquationReader, Reinit, Sides
from kpcosim.backends.embedded.evaluator import Check
from kpcosim.backends.embedded.index import reduce_index
from kpcosim.backends.embedded.initialization import Running, initialize
from kpcosim.backends.embedded.problems import (
    mistake,
    refusal,
)
from kpcosim.backends.embedded.ranges import range_checks
from kpcosim.backends.embedded.scalars import Switch, as_symbolic, symbols
from kpcosim.backends.embedded.sorting import AlgebraicLoop, Residual, Solution
from kpcosim.backends.embedded.syntax import FlatModel
from kpcosim.backends.embedded.variables import FlatVariable, Shaping, Variables
from kpcosim.backends.embedded.zeros import without_idle_rates

_JUMP = 1e-5  # relative. A smaller change at an event is the error of locating it


@dataclass
class HybridSystem:
    variables: Variables
    scalars: list[FlatVariable]
    states: list[FlatVariable]
    rates: list[ca.SX]  # the symbols of the states' derivatives
    running: Solution
    discrete: list[Sides]  # each variable that changes at events only, and its next value
    previous: list[tuple[ca.SX, ca.SX]]  # symbols and their `pre`, the discrete ones first
    reinits: list[Reinit]
    delays: list[Delay]
    checks: list[Check]
    operators: set[str]  # the built-in ones in use
    starts: dict[FlatVariable, float]  # of the states that start at a plain number
    starting: Solution
    first_modes: dict[int, Scalar]


class _Draft(NamedTuple):
    """The equations, read and solved once. The start is yet to be worked out."""

    reader: EquationReader
    running: Running
    checks: list[Check]
    initial: list[Sides]


def build_system(model: FlatModel) -> HybridSystem:
    """It starts again each time that a parameter turns out to shape the equations."""
    while True:
        try:
            return _finished(_with_linear_loops(model))
        except Shaping as found:
            model = replace(model, shaping=model.shaping | found.names)


def _with_linear_loops(model: FlatModel) -> _Draft:
    """Gives events to the limiters of a loop that is linear but for them.

    Newton's method is slow on such a loop. And where positive feedback makes its solution jump, as
    in a Schmitt trigger, no solver gets across without an event.
    """
    plain = _draft(model, set())
    in_loops = symbols(sorting.column([loop.unknowns for loop in _nonlinear_loops(plain)]))
    if not in_loops:
        return plain
    held = {switch.number for switch, level in _levels(plain) if in_loops & symbols(level)}
    if not held:
        return plain
    draft = _draft(model, held)
    still_nonlinear = symbols(sorting.column([loop.residuals for loop in _nonlinear_loops(draft)]))
    linearized = [switch for switch in _fed_back(draft) if hash(switch.mode) not in still_nonlinear]
    useful = held & {switch.number for switch in linearized}
    if useful == held:
        return draft
    return _draft(model, useful) if useful else plain


def _nonlinear_loops(draft: _Draft) -> list[AlgebraicLoop]:
    return [loop for loop in draft.running.solution.loops if not loop.linear]


def _levels(draft: _Draft, solution: Solution | None = None) -> Iterator[tuple[Switch, ca.SX]]:
    """Each switch with its level in solved form, by default that of the running equations."""
    switches = draft.reader.ops.switches
    solution = solution or draft.running.solution
    return zip(switches, solution.express([switch.level for switch in switches]), strict=True)


def _fed_back(draft: _Draft) -> list[Switch]:
    """The switches whose levels depend on their own modes."""
    sources = draft.running.solution.sources
    return [switch for switch, level in _levels(draft) if hash(switch.mode) in sources(level)]


def _first_modes(draft: _Draft) -> dict[int, Scalar]:
    """By their hashes, the modes that the start values suggest. Several may be consistent."""
    running = draft.running
    variables = draft.reader.variables
    implied = Solution()
    if _fed_back(draft):
        undecided = {hash(switch.mode) for switch in variables.ops.switches}
        undecided |= {hash(item.left) for item in running.discrete}
        unknowns = [symbol for symbol in running.unknowns if variables.start(symbol) is None]
        implied = sorting.propagate(running.residuals, unknowns, undecided)
    modes = {hash(switch.mode): switch.outcome(level) for switch, level in _levels(draft, implied)}
    for item in running.discrete:  # as in `off = s < 0`
        if symbolic(item.right) and hash(item.right) in modes:
            modes[hash(item.right)] = variables.start(item.left, modes[hash(item.right)])
    return modes


def _draft(model: FlatModel, held: set[int]) -> _Draft:
    """`held` are the numbers of the switches that get events though they ask for none."""
    variables = Variables(model, held)
    scalars = variables.all()
    _set_input_defaults(variables, [item for item in scalars if item.role == "input"])
    reader = EquationReader(variables)
    equations = [*reader.bindings(), *reader.read(model.equations)]
    checks = reader.checks
    reader.checks = []
    delays = len(reader.delays)
    with variables.ops.setting(watching=False):
        initial = reader.read(model.initial_equations)
    if len(reader.delays) > delays:
        raise refusal("'delay' in an initial section", reader.delays[-1].place)
    equations = without_idle_rates(variables, equations)
    _forget_unused_rates(reader, [*equations, *initial], checks)
    stores = [
        item
        for item in scalars
        if symbolic(item.value) and hash(item.value) in variables.derivatives
    ]
    running = _running(reader, scalars, equations)
    return _Draft(reader, running, [*checks, *_impulse_warnings(reader, running, stores)], initial)


def _impulse_warnings(
    reader: EquationReader, running: Running, stores: Sequence[FlatVariable]
) -> Iterator[Check]:
    """Where a source steps across two capacitors in series, both should jump. One is a state."""
    states = {hash(state.value) for state in running.states}
    tied = [item for item in stores if hash(item.value) not in states]
    values = running.solution.express([item.value for item in tied])
    for item, value in zip(tied, values, strict=True):
        sources = running.solution.sources(value)
        jumping = sources - reader.ops.varying - reader.variables.steady
        if jumping and sources & states:
            now = item.value
            before = reader.pre(item.value)
            holds = ca.fabs(now - before) <= _JUMP * (ca.fabs(now) + ca.fabs(before) + _JUMP)
            text = f"'{item.name}' jumps, and the impulse that this needs is left out of the states"
            yield Check(holds, [text], "warning", "event", item.declaration.place)


def _forget_unused_rates(
    reader: EquationReader, equations: list[Sides], checks: list[Check]
) -> None:
    values: list[Scalar] = []
    for equation in (*equations, *reader.hidden):
        values += [equation.left, equation.right]
    for check in (*checks, *reader.checks):
        values += [check.holds, *check.message]
    for switch in reader.ops.switches:
        values += [switch.level, switch.guard]
    for reinit in reader.reinits:
        values += [reinit.active, reinit.value]
    for delay in reader.delays:
        values += [delay.source, delay.lag]
    reader.variables.keep_rates(symbols(sorting.column([*filter(symbolic, values)])))


def _finished(draft: _Draft) -> HybridSystem:
    reader, running, checks, initial = draft
    variables = reader.variables
    scalars = variables.all()
    start = initialize(reader, running, initial)

    checks = [
        check._replace(moment="initial") if symbols(check.holds) <= variables.steady else check
        for check in checks
    ]
    next_values = zip(running.discrete, discrete.next_values(running.discrete), strict=True)
    at_start = [*variables.evaluator.checks, *reader.checks, *start.checks]
    continuous = variables.ops.varying
    rates = [variables.derivatives[hash(state.value)] for state in running.states]
    checks += range_checks(variables, scalars, running.solution, rates)
    return HybridSystem(
        variables=variables,
        scalars=scalars + _rate_states(scalars, running.states),
        states=running.states,
        rates=rates,
        running=running.solution,
        discrete=[item._replace(right=value) for item, value in next_values],
        previous=sorted(reader.previous.values(), key=lambda pair: hash(pair[0]) in continuous),
        reinits=reader.reinits,
        delays=reader.delays,
        checks=[*checks, *(check._replace(moment="initial") for check in at_start)],
        operators=reader.operators,
        starts=start.numbers,
        starting=start.solution,
        first_modes=_first_modes(draft),
    )


def _set_input_defaults(variables: Variables, inputs: Sequence[FlatVariable]) -> None:
    """An input's binding is its value until it is set."""
    values = []
    for item in inputs:
        declaration = item.declaration
        if declaration.binding:
            whole = variables.before_the_run(declaration, declaration.binding)
            values.append(whole.flat[item.position])
        else:
            values.append(variables.start(item.value, 0.0))
    for item, value, default in zip(inputs, values, variables.by_default(values), strict=True):
        variables.ops.fix(value)  # or else setting such a parameter would do nothing
        if math.isnan(default):
            raise refusal(f"this way to give '{item.name}' its first value", item.declaration.place)
        item.default = default


def _running(
    reader: EquationReader, scalars: list[FlatVariable], equations: list[Sides]
) -> Running:
    variables = reader.variables
    at_events, equations = discrete.separate(reader, equations)
    residuals = [
        Residual(as_symbolic(item.left - item.right), item.place, item.rough) for item in equations
    ]
    continuous = [
        item.value
        for item in scalars
        if item.role == "unknown" and hash(item.value) in variables.ops.varying
    ]
    _require_balance(variables, residuals, continuous, len(at_events) - len(reader.hidden))
    reinitialized = {hash(reinit.state) for reinit in reader.reinits}
    residuals, chosen = reduce_index(variables, residuals, continuous, reinitialized)
    rates = list(variables.derivatives.values())
    states = [variables.by_symbol[key] for key in map(hash, continuous + rates) if key in chosen]
    unknowns = [symbol for symbol in rates + continuous if hash(symbol) not in chosen]
    solution = aliases.solve(variables, residuals, unknowns)
    for reinit in reader.reinits:
        if hash(reinit.state) in chosen:
            continue
        [value] = solution.express([reinit.state])
        if solution.sources(value) & chosen:
            raise refusal(f"'reinit' of '{reinit.state}', which follows from a state", reinit.place)
        raise mistake(reinit.place, f"'reinit' takes a state, and '{reinit.state}' is no state.")
    return Running(states, unknowns, residuals, at_events, solution)


def _require_balance(
    variables: Variables, residuals: Sequence[Residual], bases: Sequence[ca.SX], discrete: int
) -> None:
    if len(residuals) == len(bases):
        return
    unknowns = [variables.derivatives.get(hash(symbol), symbol) for symbol in bases]
    rows, columns = sorting.unmatched(sorting.incidence([x.value for x in residuals], unknowns))
    count = (
        f"the model has {len(residuals) + discrete} equations for {len(bases) + discrete} unknowns"
    )
    if len(residuals) > len(bases):
        raise mistake(residuals[rows[0]].place, f"{count}. This one may be too many.")
    names = ", ".join(f"'{unknowns[j]}'" for j in columns[:3])
    place = variables.by_symbol[hash(bases[columns[0]])].declaration.place
    raise mistake(place, f"{count}. None is left for {names}.")


def _rate_states(
    scalars: Sequence[FlatVariable], states: Sequence[FlatVariable]
) -> list[FlatVariable]:
    """The derivatives that are states themselves. Their own names are taken."""
    declared = set(scalars)
    found = [state for state in states if state not in declared]
    for state in found:
        state.name = f"{state.name[:-1]},1)"
    return found
