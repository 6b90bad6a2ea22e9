"""A flat model as an explicit ODE with events, and the equations that start it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca

from kpcosim.toolchain.embedded import discrete, sorting
from kpcosim.toolchain.embedded.equations import Delay, EquationReader, Reinit, Sides
from kpcosim.toolchain.embedded.evaluator import Check
from kpcosim.toolchain.embedded.index import reduce_index
from kpcosim.toolchain.embedded.initialization import Running, initialize
from kpcosim.toolchain.embedded.scalars import as_symbolic, symbols
from kpcosim.toolchain.embedded.sorting import Residual, Solution
from kpcosim.toolchain.embedded.syntax import FlatModel, refusal
from kpcosim.toolchain.embedded.variables import Shaping, Variable, Variables


@dataclass
class System:
    variables: Variables
    scalars: list[Variable]
    states: list[Variable]
    rates: list[ca.SX]  # the symbols of the states' derivatives
    running: Solution
    discrete: list[Sides]  # each variable that changes at events only, and its next value
    previous: list[tuple[ca.SX, ca.SX]]  # symbols and their `pre`, the discrete ones first
    reinits: list[Reinit]
    delays: list[Delay]
    checks: list[Check]
    operators: set[str]  # the built-in ones in use
    starts: dict[Variable, float]  # of the states that start at a plain number
    starting: Solution


def build_system(model: FlatModel) -> System:
    while True:
        try:
            return _build(model)
        except Shaping as found:
            model = replace(model, shaping=model.shaping | found.names)


def _build(model: FlatModel) -> System:
    variables = Variables(model)
    scalars = variables.all()
    _set_input_defaults(variables, [item for item in scalars if item.role == "input"])
    reader = EquationReader(variables)
    equations = [*reader.bindings(), *reader.read(model.equations, model.algorithms)]
    checks, reader.checks = reader.checks, []
    rates, delays = dict(variables.derivatives), len(reader.delays)
    with variables.ops.setting("watching", False):
        initial = reader.read(model.initial_equations, model.initial_algorithms)
    if len(reader.delays) > delays:
        raise refusal("'delay' in an initial section", reader.delays[-1].place)
    late = {key: variables.derivatives.pop(key) for key in set(variables.derivatives) - set(rates)}
    running = _running(reader, scalars, equations)
    initial = _with_late_rates(variables, initial, late)
    start = initialize(reader, running, initial)

    def moment(check: Check) -> Check:
        return (
            check._replace(moment="initial") if symbols(check.holds) <= variables.steady else check
        )

    at_start = [*variables.evaluator.checks, *reader.checks, *start.checks]
    continuous = variables.ops.varying
    return System(
        variables=variables,
        scalars=scalars + _rate_states(scalars, running.states),
        states=running.states,
        rates=[variables.derivatives[hash(state.value)] for state in running.states],
        running=running.solution,
        discrete=[
            item._replace(right=value)
            for item, value in zip(
                running.discrete, discrete.next_values(running.discrete), strict=True
            )
        ],
        previous=sorted(reader.previous.values(), key=lambda pair: hash(pair[0]) in continuous),
        reinits=reader.reinits,
        delays=reader.delays,
        checks=[*map(moment, checks), *(check._replace(moment="initial") for check in at_start)],
        operators=reader.operators,
        starts=start.numbers,
        starting=start.solution,
    )


def _set_input_defaults(variables: Variables, inputs: Sequence[Variable]) -> None:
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


def _running(reader: EquationReader, scalars: list[Variable], equations: list[Sides]) -> Running:
    variables = reader.variables
    at_events, equations = discrete.separate(reader, equations)
    residuals = [Residual(as_symbolic(x.left - x.right), x.place, x.rough) for x in equations]
    continuous = variables.ops.varying
    bases = [x.value for x in scalars if x.role == "unknown" and hash(x.value) in continuous]
    _require_balance(variables, residuals, bases, len(at_events) - len(reader.hidden))
    residuals, chosen = reduce_index(
        variables, residuals, bases, {hash(x.state) for x in reader.reinits}
    )
    for reinit in reader.reinits:
        if hash(reinit.state) not in chosen:
            raise refusal(f"'reinit' of '{reinit.state}', which is no state", reinit.place)
    symbols = [*bases, *variables.derivatives.values()]
    states = [variables.by_symbol[hash(x)] for x in symbols if hash(x) in chosen]
    unknowns = [x for x in (*variables.derivatives.values(), *bases) if hash(x) not in chosen]
    pattern = sorting.incidence([residual.value for residual in residuals], unknowns)
    if spare := sorting.unmatched(pattern)[0]:
        raise refusal("a singular model", residuals[spare[0]].place)
    solution = sorting.solve(residuals, unknowns, pattern, variables.has_start)
    return Running(states, unknowns, residuals, at_events, solution)


def _require_balance(
    variables: Variables, residuals: Sequence[Residual], bases: Sequence[ca.SX], discrete: int
) -> None:
    if len(residuals) == len(bases):
        return
    unknowns = [variables.derivatives.get(hash(symbol), symbol) for symbol in bases]
    rows, columns = sorting.unmatched(sorting.incidence([x.value for x in residuals], unknowns))
    place = residuals[rows[0]].place if rows else variables.model.place
    names = ", ".join(f"'{unknowns[j]}'" for j in columns[:3])
    count = f"{len(residuals) + discrete} equations for {len(unknowns) + discrete} unknowns"
    raise refusal(f"a model with {count}", place, names and f"None is left for {names}.")


def _with_late_rates(
    variables: Variables, initial: list[Sides], late: dict[int, ca.SX]
) -> list[Sides]:
    """A derivative that the initial equations alone ask for, the index reduction may have given."""
    for key, rate in late.items():
        if key not in variables.derivatives:
            variable = variables.by_symbol[key]
            what = f"der({variable.name}) in an initial equation or assert only"
            raise refusal(what, variable.declaration.place)
        initial = [
            item._replace(left=left, right=right)
            for item in initial
            for left, right in [sorting.substitute(item[:2], [rate], [variables.derivatives[key]])]
        ]
    return initial


def _rate_states(scalars: Sequence[Variable], states: Sequence[Variable]) -> list[Variable]:
    """The derivatives that are states themselves. Their own names are taken."""
    declared = set(scalars)
    found = [state for state in states if state not in declared]
    for state in found:
        state.name = f"{state.name[:-1]},1)"
    return found
