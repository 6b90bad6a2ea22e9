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
from kpcosim.backends.embedded.sorting import Residual, Solution
from kpcosim.backends.embedded.syntax import FlatModel
from kpcosim.backends.embedded.variables import FlatVariable, Shaping, Variables
from kpcosim.backends.embedded.zeros import without_idle_rates

_JUMP = 1e-5  # relative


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
    reader: EquationReader
    running: Running
    checks: list[Check]
    initial: list[Sides]


def build_system(model: FlatModel) -> HybridSystem:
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
    loops = [loop.unknowns for loop in plain.running.solution.loops if not loop.linear]
    if not (unknowns := symbols(sorting.column(loops))):
        return plain
    switches = plain.reader.ops.switches
    levels = plain.running.solution.express([switch.level for switch in switches])
    held = {s.number for s, x in zip(switches, levels, strict=True) if unknowns & symbols(x)}
    if not held:
        return plain
    draft = _draft(model, held)
    nonlinear = [loop.residuals for loop in draft.running.solution.loops if not loop.linear]
    others = symbols(sorting.column(nonlinear))
    useful = held & {s.number for s in _fed_back(draft) if hash(s.mode) not in others}
    return draft if useful == held else _draft(model, useful) if useful else plain


def _fed_back(draft: _Draft) -> list[Switch]:
    """The switches whose levels depend on their own modes."""
    switches = draft.reader.ops.switches
    solution = draft.running.solution
    levels = solution.express([switch.level for switch in switches])
    return [s for s, x in zip(switches, levels, strict=True) if hash(s.mode) in solution.sources(x)]


def _first_modes(draft: _Draft) -> dict[int, Scalar]:
    """By their hashes, the modes that the start values suggest. Several may be consistent."""
    running = draft.running
    variables = draft.reader.variables
    switches = variables.ops.switches
    implied = Solution()
    if _fed_back(draft):
        vague = {
            hash(x) for x in (*(s.mode for s in switches), *(x.left for x in running.discrete))
        }
        unknowns = [symbol for symbol in running.unknowns if variables.start(symbol) is None]
        implied = sorting.propagate(running.residuals, unknowns, vague)
    levels = implied.express([switch.level for switch in switches])
    modes = {hash(s.mode): s.outcome(x) for s, x in zip(switches, levels, strict=True)}
    for item in running.discrete:  # as in `off = s < 0`
        if symbolic(item.right) and hash(item.right) in modes:
            modes[hash(item.right)] = variables.start(item.left, modes[hash(item.right)])
    return modes


def _draft(model: FlatModel, held: set[int]) -> _Draft:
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
    for item, value in zip(tied, running.solution.express([x.value for x in tied]), strict=True):
        sources = running.solution.sources(value)
        if sources & states and sources - reader.ops.varying - reader.variables.steady:
            now = item.value
            before = reader.pre(item.value)
            holds = ca.fabs(now - before) <= _JUMP * (ca.fabs(now) + ca.fabs(before) + _JUMP)
            text = f"'{item.name}' jumps, and the impulse that this needs is left out of the states"
            yield Check(holds, [text], "warning", "event", item.declaration.place)


def _forget_unused_rates(
    reader: EquationReader, equations: list[Sides], checks: list[Check]
) -> None:
    values = [
        *(side for item in (*equations, *reader.hidden) for side in item[:2]),
        *(part for check in (*checks, *reader.checks) for part in (check.holds, *check.message)),
        *(part for switch in reader.ops.switches for part in (switch.level, switch.guard)),
        *(part for item in (*reader.reinits, *reader.delays) for part in item[1:3]),
    ]
    reader.variables.keep_rates(symbols(sorting.column([*filter(symbolic, values)])))


def _finished(draft: _Draft) -> HybridSystem:
    reader, running, checks, initial = draft
    variables = reader.variables
    scalars = variables.all()
    start = initialize(reader, running, initial)

    checks = [
        x._replace(moment="initial") if symbols(x.holds) <= variables.steady else x for x in checks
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
    values = [
        variables.before_the_run(item.declaration, binding).flat[item.position]
        if (binding := item.declaration.binding)
        else variables.start(item.value, 0.0)
        for item in inputs
    ]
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
    residuals = [Residual(as_symbolic(x.left - x.right), x.place, x.rough) for x in equations]
    continuous = variables.ops.varying
    bases = [x.value for x in scalars if x.role == "unknown" and hash(x.value) in continuous]
    _require_balance(variables, residuals, bases, len(at_events) - len(reader.hidden))
    residuals, chosen = reduce_index(
        variables, residuals, bases, {hash(x.state) for x in reader.reinits}
    )
    everything = [*bases, *variables.derivatives.values()]
    states = [variables.by_symbol[hash(x)] for x in everything if hash(x) in chosen]
    unknowns = [x for x in (*variables.derivatives.values(), *bases) if hash(x) not in chosen]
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
