"""What an instance watches for events: margins to find by their roots, and instants known ahead."""

import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from kpcosim.backends.embedded.scalars import Switch, as_symbolic, symbols
from kpcosim.backends.embedded.sorting import column, substitute
from kpcosim.backends.embedded.system import HybridSystem

_HYSTERESIS = 1e-14  # of an event indicator, relative to its terms
_ROUND_OFF = 16 * sys.float_info.epsilon  # within which two instants are one
_TINY = 1e-100
_WAVES = {ca.OP_SIN, ca.OP_COS}
_SUMS = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN)


class Margin(NamedTuple):
    """What stays positive while a switch's mode holds."""

    value: ca.SX
    size: ca.SX
    indicator: ca.SX


class Switches:
    """The switches that make events, in terms of the values that an instance stores.

    Error control copes with a kink that the states run into, but a solver at rest would step over a
    whole pulse. So of those that ask for no event, the ones that time or an angle drives get one.
    """

    def __init__(self, system: HybridSystem) -> None:
        variables = system.variables
        loops = system.running.loops
        self._time = variables.time
        self._flags = variables.flags
        self._running = system.running
        self._driven = {hash(self._time), *(hash(delay.symbol) for delay in system.delays)}
        for loop in loops:
            if not self._driven.isdisjoint(symbols(loop.residuals)):
                self._driven |= symbols(loop.unknowns)
        self._moving = variables.ops.varying - {hash(self._time)}
        found = variables.ops.switches
        parts = [as_symbolic(x) for s in found for x in (s.level, s.scale, s.guard)]
        parts = system.running.express(parts)
        solved = iter(parts)
        has_waves = self._is_waved(column(parts))
        self.watched: list[Switch] = []
        self.timed: list[Switch] = []  # whose level is a straight line in time between events
        for switch in found:
            level, scale, guard = itertools.islice(solved, 3)
            is_driven = not self._driven.isdisjoint(symbols(level))
            if switch.decisive or is_driven or (has_waves and self._is_waved(level)):
                is_timed = self._degree(level) <= 1 and self._degree(guard) == 0
                kind = self.timed if is_timed else self.watched
                kind.append(switch._replace(level=level, scale=scale, guard=guard))
        self.all = [*self.watched, *self.timed]
        self.margins = [margin for switch in self.watched for margin in self._margins(switch)]

    def _degree(self, value: ca.SX) -> int:
        """In time: 0, 1, or 2 for anything else."""
        held = symbols(value)
        if not held.isdisjoint(self._moving):
            return 2
        return _degree_in(value, self._time) if hash(self._time) in held else 0

    def are_wavy(self, others: Sequence[ca.SX]) -> bool:
        """Whether time or an angle can drive a margin, or one of the other values, to and fro."""
        values = column([*(switch.level for switch in self.watched), *others])
        if not (self._driven - {hash(self._time)}).isdisjoint(symbols(values)):
            return True
        is_curved = ca.depends_on(ca.jacobian(values, self._time), self._time)
        return is_curved or self._is_waved(values)

    def _is_waved(self, values: ca.SX) -> bool:
        """Whether a sine or a cosine enters them, also by way of loops."""
        sources = self._running.sources(values)
        loops = (x.residuals for x in self._running.loops if sources & symbols(x.unknowns))
        function = _function(column([values, *loops]))
        return not _WAVES.isdisjoint(map(function.instruction_id, range(function.n_instructions())))

    def modes(self) -> list[ca.SX]:
        """Those that hold. One that the equations do not reach stays as it is."""
        outcomes = [*map(self._watched_mode, self.watched), *map(self._timed_mode, self.timed)]
        return [ca.if_else(s.guard, x, s.mode) for s, x in zip(self.all, outcomes, strict=True)]

    def _slack(self, switch: Switch) -> ca.SX:
        return self._flags.slack * (1 + switch.scale)

    def _watched_mode(self, switch: Switch) -> ca.SX:
        """The mode nearest to the present one, of those that hold within the slack."""
        slack = self._slack(switch)
        low, high = (switch.outcome(switch.level + sign * slack) for sign in (-1, 1))
        return ca.if_else(
            switch.mode < low, low, ca.if_else(switch.mode <= high, switch.mode, high)
        )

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
            value = ca.if_else(switch.guard, ca.fmin(gap + self._slack(switch), 1 / _TINY), 1)
            yield Margin(value, size, sign * (value + _HYSTERESIS * size + _TINY))


def _gaps(switch: Switch) -> list[ca.SX]:
    if switch.bounds is None:
        return [(2 * switch.mode - 1) * switch.level]
    low, high = switch.bounds(switch.mode)
    return [switch.level - low, high - switch.level]


def _function(values: ca.SX, *first: ca.SX) -> ca.Function:
    """To read the operations from. The symbols that are not `first` are one more input."""
    others = [x for x in ca.symvar(values) if hash(x) not in map(hash, first)]
    return ca.Function("f", [*first, column(others)], [values])


def _degree_in(value: ca.SX, symbol: ca.SX) -> int:
    """By its operations, since the derivative of a jump would pass for zero."""
    function = _function(value, symbol)
    degrees: dict[int, int] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        inputs = function.instruction_input(k)
        if operation == ca.OP_OUTPUT:
            return min(degrees[inputs[0]], 2)
        if operation in (ca.OP_INPUT, ca.OP_CONST):
            degree = int(operation == ca.OP_INPUT and inputs[0] == 0)
        else:
            a = degrees[inputs[0]]
            b = degrees[inputs[-1]]
            if operation in _SUMS or (operation == ca.OP_DIV and not b):
                degree = max(a, b)
            elif operation == ca.OP_MUL or (operation == ca.OP_IF_ELSE_ZERO and not a):
                degree = a + b
            else:
                degree = 2 if a or b else 0
        degrees[function.instruction_output(k)[0]] = degree
    return 0
