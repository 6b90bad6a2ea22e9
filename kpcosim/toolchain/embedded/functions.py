"""The functions that `runtime/model.h` asks for, as CasADi functions."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from kpcosim.toolchain.embedded.algorithms import Check
from kpcosim.toolchain.embedded.arrays import Scalar
from kpcosim.toolchain.embedded.layout import Layout, as_symbolic, loop_unknowns, timed_symbols
from kpcosim.toolchain.embedded.scalars import Switch
from kpcosim.toolchain.embedded.sorting import column, resolve, substitute

_HYSTERESIS = 1e-14  # of an event indicator, relative to its terms
_TINY = 1e-100


class _Margin(NamedTuple):
    value: ca.SX
    size: ca.SX
    indicator: ca.SX


def model_functions(layout: Layout) -> dict[str, ca.Function]:
    system = layout.system
    running = _Arguments(layout.stored)
    rates, outputs, others = layout.computed.values()
    checks = all_checks(layout)
    verdicts = system.running.express([check.holds for check in checks])
    numbers = [as_symbolic(x) for check in checks for x in check.message if not isinstance(x, str)]
    binding = [v for v, c in zip(verdicts, system.checks, strict=False) if not c.warning]
    margins = [margin for switch in layout.switches for margin in _margins(switch)]
    modes = [ca.if_else(switch.guard, switch.value, switch.mode) for switch in layout.switches]
    calculated = system.variables.calculated
    functions = {
        "calculate": running.function(
            resolve([symbol for symbol, _ in calculated], [value for _, value in calculated])
        ),
        "nominals": running.function(_nominals(layout)),
        "dynamics": running.function(rates, [ca.logic_all(column([1, *binding]))]),
        "output": running.function(outputs),
        "local": running.function(others),
        "tangent": running.tangent(column([*rates, *outputs])),
        "switches": running.function(modes, *([m[i] for m in margins] for i in range(3))),
        "verify": running.function(verdicts, system.running.express(numbers)),
    }
    for i, loop in enumerate(system.running.loops):
        functions[f"loop_{i}"] = running.loop(loop.residuals, loop.unknowns)
        functions[f"loop_{i}_tangent"] = running.tangent(loop.residuals)
    return functions | _start_functions(layout)


def all_checks(layout: Layout) -> list[Check]:
    return [*layout.system.checks, *layout.system.initial_checks]


def margin_count(layout: Layout) -> int:
    return sum(2 if switch.counts else 1 for switch in layout.switches)


def is_wavy(layout: Layout) -> bool:
    """Whether some switch depends on the time in another way than linearly."""
    time, timed = layout.system.variables.time, timed_symbols(layout.system)
    levels = column([switch.level for switch in layout.switches])
    if not (timed - {hash(time)}).isdisjoint(map(hash, ca.symvar(levels))):
        return True
    return bool(ca.depends_on(ca.jacobian(levels, time), time))


def start_is_plain(layout: Layout) -> bool:
    """Whether the start of the states and free parameters is the same for any inputs and states."""
    stored, starting = layout.stored, layout.system.starting
    given = column([*stored["states"], *stored["time"], *stored["inputs"]])
    used = set(map(hash, ca.symvar(column(starting.values))))
    return not starting.loops and used.isdisjoint(map(hash, ca.symvar(given)))


class _Arguments:
    """The states, and the values that an instance stores."""

    def __init__(self, stored: dict[str, list[ca.SX]]) -> None:
        _, *rest = stored.values()
        self.states = column(stored["states"])
        self.rest = column(list(itertools.chain(*rest)))
        self.values = ca.vertcat(ca.SX.sym("unused", self.states.numel()), self.rest)
        self.changes = ca.SX.sym("change", self.values.numel())
        # Parameters stay as they are, and leaving them out keeps the tangent small.
        firsts = itertools.accumulate(map(len, stored.values()), initial=0)
        self.moving = [
            place
            for (name, symbols), first in zip(stored.items(), firsts, strict=False)
            if name in ("states", "time", "inputs", "unknowns")
            for place in range(first, first + len(symbols))
        ]

    def function(self, *results: Sequence[Scalar]) -> ca.Function:
        return ca.Function("f", [self.states, self.values], [column(x) for x in results])

    def loop(self, residuals: ca.SX, unknowns: ca.SX) -> ca.Function:
        return self.function([residuals], [ca.vec(ca.jacobian(residuals, unknowns).T)])

    def tangent(self, results: ca.SX) -> ca.Function:
        moving = ca.vertcat(self.states, self.rest)[self.moving]
        change = (
            ca.jtimes(results, moving, self.changes[self.moving]) if results.numel() else results
        )
        return ca.Function("f", [self.states, self.values, self.changes], [column([change])])


def _start_functions(layout: Layout) -> dict[str, ca.Function]:
    system, stored = layout.system, layout.stored
    starting, variables = system.starting, system.variables
    sought = loop_unknowns(starting)
    solved = set(map(hash, [*sought, *starting.symbols]))
    known = {
        name: [ca.SX.sym("unused") if hash(symbol) in solved else symbol for symbol in symbols]
        for name, symbols in stored.items()
    }
    arguments = _Arguments(known | {"start_unknowns": sought})

    def guesses(symbols: list[ca.SX]) -> list[ca.SX]:
        starts = [as_symbolic(variables.start(symbol, 0.0)) for symbol in symbols]
        free = stored["free"]  # which are not known yet
        starts = substitute(starts, free, [as_symbolic(variables.start(x, 0.0)) for x in free])
        return substitute(starts, free, [0.0] * len(free))

    unknowns = [
        symbol if hash(symbol) in solved else guess
        for symbol, guess in zip(stored["unknowns"], guesses(stored["unknowns"]), strict=True)
    ]
    results = map(starting.express, (stored["states"], stored["free"], unknowns))
    return {
        "guess": arguments.function(guesses(sought)),
        "start": arguments.function(*results),
        **{
            f"start_loop_{i}": arguments.loop(loop.residuals, loop.unknowns)
            for i, loop in enumerate(starting.loops)
        },
    }


def _nominals(layout: Layout) -> list[ca.SX]:
    system = layout.system
    given = (system.variables.attribute(state, "nominal") for state in system.states)
    sizes = (ca.fabs(as_symbolic(1 if nominal is None else nominal)) for nominal in given)
    return [ca.if_else(size > 0, size, 1) for size in sizes]


def _margins(switch: Switch) -> list[_Margin]:
    """What stays positive while the switch's mode holds."""
    level, mode = switch.level, switch.mode
    assert mode is not None
    sign = 1 if switch.counts else 2 * mode - 1
    margins = [level - mode, mode + 1 - level] if switch.counts else [sign * level]
    size = ca.if_else(switch.guard, switch.scale, 1)
    guarded = (ca.if_else(switch.guard, margin, 1) for margin in margins)
    return [_Margin(x, size, sign * (x + _HYSTERESIS * size + _TINY)) for x in guarded]
