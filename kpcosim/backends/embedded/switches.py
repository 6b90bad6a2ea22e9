"""What an instance watches for events: margins to find by their roots, and instants known ahead."""

import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from kpcosim.backends.embedded import graph
from kpcosim.backends.embedded.pulses import pulse_feet
from kpcosim.backends.embedded.scalars import Switch, as_symbolic, symbols
from kpcosim.backends.embedded.sorting import column, elements, substitute
from kpcosim.backends.embedded.system import HybridSystem

_HYSTERESIS = 1e-14  # of an event indicator, relative to its terms
_ROUND_OFF = 16 * sys.float_info.epsilon  # within which two instants are one
_TINY = 1e-100  # keeps an indicator off zero where all its terms are zero
_WAVES = {ca.OP_SIN, ca.OP_COS}
_SUMS = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN)
_CURVED = 2  # the degree of all that is no straight line


class Margin(NamedTuple):
    """What stays positive while a switch's mode holds."""

    value: ca.SX
    size: ca.SX
    indicator: ca.SX


class Switches:
    """The switches that make events, in terms of the values that an instance stores.

    Error control copes with a kink that the states run into, but a solver at rest would step over a
    whole pulse. So of those that ask for no event, the ones that time or an angle drives get one.
    So do the smooth pulses of `pulses.py`.
    """

    def __init__(self, system: HybridSystem) -> None:
        variables = system.variables
        self._time = variables.time
        self._flags = variables.flags
        self._running = system.running
        self._moving = variables.ops.varying - {hash(self._time)}
        self._driven = _driven_by_time(system)
        self.watched: list[Switch] = []
        self.timed: list[Switch] = []  # whose level is a straight line in time between events
        for switch in (*self._of_the_equations(system), *self._of_pulses(system)):
            if self._degree(switch.level) < _CURVED and self._degree(switch.guard) == 0:
                self.timed.append(switch)
            else:
                self.watched.append(switch)
        self.all = [*self.watched, *self.timed]
        self.margins = [margin for switch in self.watched for margin in self._margins(switch)]

    def _of_the_equations(self, system: HybridSystem) -> Iterator[Switch]:
        found = system.variables.ops.switches
        parts = [as_symbolic(x) for s in found for x in (s.level, s.scale, s.guard)]
        solved = system.running.express(parts)
        has_waves = self._has_wave(column(solved))
        for i, switch in enumerate(found):
            level, scale, guard = solved[3 * i : 3 * i + 3]
            if switch.decisive or self._is_driven(level) or (has_waves and self._has_wave(level)):
                yield switch._replace(level=level, scale=scale, guard=guard)

    def _of_pulses(self, system: HybridSystem) -> Iterator[Switch]:
        """In what the solver integrates or remembers. The equations do not use their modes."""
        rates = system.running.express(system.rates)
        values = [*rates, *system.running.express([delay.source for delay in system.delays])]
        for loop in system.running.loops:
            values += elements(loop.residuals)
        clocks = {
            hash(state.value)
            for state, rate in zip(system.states, rates, strict=True)
            if symbols(rate) <= system.variables.steady and not rate.is_zero()
        }
        feet = {(hash(argument), foot): argument for argument, foot in pulse_feet(values)}
        for (_, foot), argument in feet.items():
            is_clocked = not clocks.isdisjoint(symbols(argument))
            if is_clocked or self._is_driven(argument) or self._has_wave(argument):
                yield Switch(
                    level=argument - foot,
                    scale=ca.fabs(argument) + abs(foot),
                    outcome=lambda level: level > 0,
                    bounds=None,
                    closed=False,
                    mode=ca.SX.sym("mode"),
                    guard=ca.SX(1),
                    decisive=False,
                    place=system.variables.model.place,
                    number=-1,
                )

    def _is_driven(self, value: ca.SX) -> bool:
        return not self._driven.isdisjoint(symbols(value))

    def _degree(self, value: ca.SX) -> int:
        """In time: 0, 1, or `_CURVED` for anything else."""
        held = symbols(value)
        if not held.isdisjoint(self._moving):
            return _CURVED
        return _degree_in(value, self._time) if hash(self._time) in held else 0

    def are_wavy(self, others: Sequence[ca.SX]) -> bool:
        """Whether time or an angle can drive a margin, or one of the other values, to and fro."""
        values = column([*(switch.level for switch in self.watched), *others])
        if not (self._driven - {hash(self._time)}).isdisjoint(symbols(values)):
            return True
        is_curved = ca.depends_on(ca.jacobian(values, self._time), self._time)
        return is_curved or self._has_wave(values)

    def _has_wave(self, values: ca.SX) -> bool:
        """Whether a sine or a cosine enters them, also by way of loops."""
        sources = self._running.sources(values)
        loops = [x.residuals for x in self._running.loops if sources & symbols(x.unknowns)]
        return bool(graph.nodes([values, *loops], _WAVES))

    def modes(self) -> list[ca.SX]:
        """Those that hold. One that the equations do not reach stays as it is."""
        outcomes = [*map(self._watched_mode, self.watched), *map(self._timed_mode, self.timed)]
        return [
            ca.if_else(switch.guard, outcome, switch.mode)
            for switch, outcome in zip(self.all, outcomes, strict=True)
        ]

    def _slack(self, switch: Switch) -> ca.SX:
        return self._flags.slack * (1 + switch.scale)

    def _watched_mode(self, switch: Switch) -> ca.SX:
        """The mode nearest to the present one, of those that hold within the slack."""
        slack = self._slack(switch)
        lowest = switch.outcome(switch.level - slack)
        highest = switch.outcome(switch.level + slack)
        at_most_highest = ca.if_else(switch.mode <= highest, switch.mode, highest)
        return ca.if_else(switch.mode < lowest, lowest, at_most_highest)

    def _timed_mode(self, switch: Switch) -> ca.SX:
        """A level within round-off of a bound is on it at the instant, and past it just after."""
        slope = ca.jacobian(switch.level, self._time)
        near = _ROUND_OFF * (switch.scale + ca.fabs(slope * self._time)) + _TINY
        near = ca.if_else(ca.logic_or(self._flags.initial, slope == 0), 0, near)
        on = switch.outcome(switch.level + (near if switch.closed else -near))
        past = switch.outcome(switch.level + ca.sign(slope) * near)
        return ca.if_else(ca.logic_or(self._flags.after, switch.mode == past), past, on)

    def next_time(self) -> ca.SX:
        """At which a timed switch leaves its mode."""
        earliest = ca.SX(ca.inf)
        for switch in self.timed:
            for gap in _gaps(switch):
                slope = ca.jacobian(gap, self._time)
                [at_zero] = substitute([gap], [self._time], [0])
                closing = ca.logic_and(switch.guard, slope < 0)
                earliest = ca.fmin(earliest, ca.if_else(closing, -at_zero / slope, ca.inf))
        return earliest

    def _margins(self, switch: Switch) -> Iterator[Margin]:
        sign = 1 if switch.bounds else 2 * switch.mode - 1
        size = ca.if_else(switch.guard, switch.scale, 1)
        for gap in _gaps(switch):
            finite_gap = ca.fmin(gap + self._slack(switch), 1 / _TINY)
            value = ca.if_else(switch.guard, finite_gap, 1)
            yield Margin(value, size, sign * (value + _HYSTERESIS * size + _TINY))


def _driven_by_time(system: HybridSystem) -> set[int]:
    """The hashes of the symbols that move even while all states rest."""
    driven = {hash(system.variables.time), *(hash(delay.symbol) for delay in system.delays)}
    for loop in system.running.loops:
        if not driven.isdisjoint(symbols(loop.residuals)):
            driven |= symbols(loop.unknowns)
    return driven


def _gaps(switch: Switch) -> list[ca.SX]:
    """From its level to each bound of its present mode."""
    if switch.bounds is None:
        return [(2 * switch.mode - 1) * switch.level]
    low, high = switch.bounds(switch.mode)
    return [switch.level - low, high - switch.level]


def _degree_in(value: ca.SX, symbol: ca.SX) -> int:
    """By its operations, since the derivative of a jump would pass for zero."""
    degrees = {hash(symbol): 1}
    for node in graph.nodes([value]):
        operands = graph.operands(node)
        first = degrees.get(hash(operands[0]), 0)
        last = degrees.get(hash(operands[-1]), 0)
        operation = node.op()
        if operation in _SUMS or (operation == ca.OP_DIV and not last):
            degree = max(first, last)
        elif operation == ca.OP_MUL or (operation == ca.OP_IF_ELSE_ZERO and not first):
            degree = first + last
        else:
            degree = _CURVED if first or last else 0
        degrees[hash(node)] = min(degree, _CURVED)
    return degrees.get(hash(value), 0)
