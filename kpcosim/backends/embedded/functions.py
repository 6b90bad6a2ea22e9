"""The functions that `runtime/plant/model.h` asks for, as CasADi functions."""

import itertools
from collections.abc import Sequence

import casadi as ca

from kpcosim.backends.embedded.arrays import Scalar
from kpcosim.backends.embedded.layout import InstanceLayout, loop_unknowns
from kpcosim.backends.embedded.nominals import state_nominals
from kpcosim.backends.embedded.problems import (
    refusal,
)
from kpcosim.backends.embedded.scalars import as_symbolic, symbols
from kpcosim.backends.embedded.sorting import column, resolve, substitute


def model_functions(layout: InstanceLayout) -> dict[str, ca.Function]:
    system = layout.system
    running = _Arguments(layout.stored)
    checks = system.checks
    rates, outputs, others = layout.computed.values()
    verdicts = system.running.express([check.holds for check in checks])
    numbers = [as_symbolic(number) for check in checks for number in check.numbers]
    asserts = [
        verdict
        for verdict, check in zip(verdicts, checks, strict=True)
        if (check.effect, check.moment) == ("error", "always")
    ]
    calculated = system.variables.calculated
    functions = {
        "calculate": running.function(
            resolve([symbol for symbol, _ in calculated], [value for _, value in calculated])
        ),
        "nominals": running.function(state_nominals(layout)),
        "dynamics": running.function(rates, [ca.logic_all(column([1, *asserts]))]),
        "output": running.function(outputs),
        "local": running.function(others),
        "tangent": running.tangent(column([*rates, *outputs])),
        "verify": running.function(verdicts, system.running.express(numbers)),
    }
    for i, loop in enumerate(system.running.loops):
        functions[f"loop_{i}"] = running.loop(loop.residuals, loop.unknowns)
        functions[f"loop_{i}_tangent"] = running.tangent(loop.residuals)
    return functions | _event_functions(layout, running) | _start_functions(layout)


def start_is_plain(layout: InstanceLayout) -> bool:
    """Whether the start of the states and free parameters is the same for any inputs and states."""
    stored = layout.stored
    starting = layout.system.starting
    sought = set(map(hash, [*stored["states"], *stored["free"]]))
    solved = zip(starting.symbols, starting.values, strict=True)
    used = symbols(column([value for symbol, value in solved if hash(symbol) in sought]))
    return not starting.loops and used <= layout.system.variables.steady


class _Arguments:
    """The states, and the values that an instance stores."""

    def __init__(self, stored: dict[str, list[ca.SX]]) -> None:
        _, *rest = stored.values()
        self.states = column(stored["states"])
        self.rest = column(list(itertools.chain(*rest)))
        self.values = ca.vertcat(ca.SX.sym("unused", self.states.numel()), self.rest)
        self.changes = ca.SX.sym("change", self.values.numel())
        # Parameters stay as they are, and leaving them out keeps the tangent small.
        self.moving: list[int] = []
        first = 0
        for name, held in stored.items():
            if name in ("states", "time", "inputs", "delayed", "unknowns"):
                self.moving += range(first, first + len(held))
            first += len(held)

    def function(self, *results: Sequence[Scalar]) -> ca.Function:
        return ca.Function("f", [self.states, self.values], list(map(column, results)))

    def loop(self, residuals: ca.SX, unknowns: ca.SX) -> ca.Function:
        """The residuals, and their Jacobian row by row."""
        return self.function([residuals], [ca.vec(ca.jacobian(residuals, unknowns).T)])

    def tangent(self, results: ca.SX) -> ca.Function:
        """The directional derivative of the results, along the changes of the values."""
        moving = ca.vertcat(self.states, self.rest)[self.moving]
        change = results
        if results.numel():
            change = ca.jtimes(results, moving, self.changes[self.moving])
        return ca.Function("f", [self.states, self.values, self.changes], [column([change])])


def _event_functions(layout: InstanceLayout, running: _Arguments) -> dict[str, ca.Function]:
    system = layout.system
    switches = layout.switches
    functions = {}
    express = system.running.express
    if switches.all:
        functions["switches"] = running.function(
            switches.modes(),
            [margin.value for margin in switches.margins],
            [margin.size for margin in switches.margins],
            [margin.indicator for margin in switches.margins],
        )
    if switches.timed:
        functions["schedule"] = running.function([switches.next_time()])
    if system.discrete:
        functions["update"] = running.function(layout.next_values)
    if system.previous:
        states = {hash(state): state for state in layout.stored["states"]}
        for state, active, value, _ in system.reinits:
            states[hash(state)] = ca.if_else(active, value, states[hash(state)])
        remembered = [symbol for symbol, _ in system.previous]
        functions["remember"] = running.function(express(remembered), express([*states.values()]))
    if system.delays:
        solved_later = symbols(column([*layout.stored["unknowns"], *layout.stored["delayed"]]))
        lags = []
        for delay in system.delays:
            lag, longest = express([delay.lag, delay.longest])
            if not solved_later.isdisjoint(symbols(lag)):
                raise refusal("'delay' by a time from an algebraic loop or a delay", delay.place)
            lags += [lag, longest, float(symbols(lag) <= system.variables.steady)]
        functions["lags"] = running.function(lags)
        functions["sources"] = running.function(layout.delay_sources)
        functions["sources_tangent"] = running.tangent(column(layout.delay_sources))
    return functions


def _start_functions(layout: InstanceLayout) -> dict[str, ca.Function]:
    system = layout.system
    stored = layout.stored
    starting = system.starting
    variables = system.variables
    sought = loop_unknowns(starting)
    solved = set(map(hash, [*sought, *starting.symbols]))
    known = {
        name: [ca.SX.sym("unused") if hash(symbol) in solved else symbol for symbol in held]
        for name, held in stored.items()
    }
    arguments = _Arguments(known | {"start_unknowns": sought})

    def guesses(values: Sequence[Scalar]) -> list[ca.SX]:
        """With start values for all that is not known yet."""
        given = variables.steady - set(map(hash, stored["free"]))
        given |= set(map(hash, [*stored["time"], *stored["inputs"], *stored["flags"]]))
        for _ in range(2):  # a start value may be a free parameter, which has a start value too
            unknown = [symbol for symbol in ca.symvar(column(values)) if hash(symbol) not in given]
            values = substitute(values, unknown, list(map(variables.guess, unknown)))
        return substitute(values, stored["free"], [0.0] * len(stored["free"]))

    modes = [system.first_modes.get(hash(mode), 0) for mode in stored["modes"]]
    results = ("states", "free", "discrete", "previous", "delayed", "unknowns")
    return {
        "guess": arguments.function(guesses([*stored["unknowns"], *sought]), guesses(modes)),
        "start": arguments.function(*(starting.express(stored[name]) for name in results)),
        **{
            f"start_loop_{i}": arguments.loop(loop.residuals, loop.unknowns)
            for i, loop in enumerate(starting.loops)
        },
    }
