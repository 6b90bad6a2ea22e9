"""Modelica's scalar operations, and the switches that its discontinuous ones leave behind."""

import bisect
import itertools
import math
import operator
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca

from kpcosim.backends.embedded.arrays import Scalar, symbolic
from kpcosim.backends.embedded.lookup import Constants
from kpcosim.backends.embedded.problems import (
    Place,
    Uncovered,
)
from kpcosim.backends.embedded.syntax import ELEMENTARY

_FAR = 1e300  # stands for the infinite ends of a table
_LONGEST_CHOICE = 12  # of parameters that stay settable under a subscript that moves
_RELATIONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq}
_RELATIONS |= {">": operator.gt, ">=": operator.ge, "<>": operator.ne}

Outcome = Callable[[ca.SX], ca.SX]
Bounds = Callable[[ca.SX], tuple[ca.SX, ca.SX]]


class Switch(NamedTuple):
    """Where an equation changes its form: where `outcome` of the `level` changes.

    The equations use the `mode` in place of that outcome, and it changes at events only. If they
    must make no event, they ignore the mode, and the solver just must not step over the change.
    """

    level: ca.SX
    scale: ca.SX  # of the round-off in level
    outcome: Outcome
    bounds: Bounds | None  # of a mode's levels; None for a relation
    closed: bool  # a level on a bound has the outcome of those above it
    mode: ca.SX
    guard: Scalar  # whether the equations reach it
    decisive: bool  # it makes events on states too, and not only on time
    place: Place
    number: int  # which is the same in each build of a model


class Words:
    """A string with values in it that only the run knows."""

    def __init__(self, *parts: Scalar) -> None:
        self.parts: list[Scalar] = []
        for part in parts:
            self.parts += part.parts if isinstance(part, Words) else [part]

    def __add__(self, other: Scalar) -> "Words":
        return Words(self, other)

    def __radd__(self, other: Scalar) -> "Words":
        return Words(other, self)


def symbols(value: Scalar) -> set[int]:
    """The hashes of the symbols that a value holds."""
    return set(map(hash, ca.symvar(value))) if symbolic(value) else set()


def as_symbolic(value: Scalar) -> ca.SX:
    return value if symbolic(value) else ca.SX(float(value))


def numeric(function: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """A CasADi function that gives a float for floats, and NaN where C would."""

    def apply(*operands: Scalar) -> Scalar:
        result = function(*map(as_symbolic, operands))
        return float(result) if result.is_constant() else result

    return apply


divide = numeric(operator.truediv)
power = numeric(operator.pow)


def is_finite(a: Scalar) -> Scalar:
    return ca.fabs(a) <= sys.float_info.max


def negate(a: Scalar) -> Scalar:
    return ca.logic_not(a) if symbolic(a) else not a


def both(a: Scalar, b: Scalar) -> Scalar:
    if not symbolic(a):
        return b if a else False
    return ca.logic_and(a, b) if symbolic(b) else both(b, a)


def either(a: Scalar, b: Scalar) -> Scalar:
    return negate(both(negate(a), negate(b)))


def choose(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
    if not symbolic(condition):
        return a if condition else b
    if a is b or (not symbolic(a) and not symbolic(b) and a == b):
        return a
    if isinstance(a, str | Words):
        return Words("...")  # a message cannot choose its words during the run
    return ca.if_else(condition, a, b)


@dataclass
class Operations:
    """Builds scalar expressions, and notes where they are not smooth."""

    varying: set[int]  # hashes of the symbols that may change between events
    place: Place  # of what is being evaluated
    # Asks for a value that follows from parameters alone to be made a number.
    fix: Callable[[Scalar], None] = lambda value: None
    held: Collection[int] = ()  # the numbers of switches that get a mode though they ask for none
    constants: Constants = field(default_factory=Constants)
    switches: list[Switch] = field(default_factory=list)
    rough: set[int] = field(default_factory=set)  # symbols under a jump that derivatives miss
    # By their hashes, the values of functions' variables that only some branches have assigned.
    partly_set: dict[int, ca.SX] = field(default_factory=dict)
    guard: Scalar = True  # the condition under which the equations reach the present expression
    events: bool = True  # False inside noEvent and functions
    watching: bool = True  # False where a jump cannot trouble the solver
    in_relation: bool = False
    in_when: bool = False
    _numbers: Iterator[int] = field(default_factory=itertools.count)

    @contextmanager
    def setting(self, **values: Scalar) -> Iterator[None]:
        """Gives fields other values for a while."""
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        try:
            yield
        finally:
            vars(self).update(before)

    def functions(self) -> dict[str, Callable[..., Scalar]]:
        return {name: numeric(getattr(ca, name)) for name in ELEMENTARY.split()} | {
            "abs": self.absolute,
            "sign": self.sign,
            "min": self.smaller,
            "max": self.larger,
            "floor": self.floor,
            "integer": self.floor,
            "ceil": lambda a: -self.floor(-a),
            "div": self.quotient,
            "mod": lambda a, b: a - self.floor(divide(a, b)) * b,
            "rem": lambda a, b: a - self.quotient(a, b) * b,
            "semiLinear": lambda x, up, down: up * self.larger(x, 0) + down * self.smaller(x, 0),
        }

    def compare(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        if isinstance(a, Words) or isinstance(b, Words):
            raise Uncovered("a comparison of strings that change during the run")
        value = _RELATIONS[name](a, b)
        if not symbolic(value):
            return value
        if name in ("==", "<>"):  # Modelica has these for discrete values only
            return self.direct(value)
        level = a - b if name in (">", ">=") else b - a
        closed = name in (">=", "<=")
        outcome = (lambda x: x >= 0) if closed else (lambda x: x > 0)
        return self._jump(level, ca.fabs(a) + ca.fabs(b), outcome, None, closed)

    def floor(self, a: Scalar) -> Scalar:
        if not symbolic(a):
            return math.floor(a) if math.isfinite(a) else a
        return self._jump(a, ca.fabs(a), ca.floor, lambda mode: (mode, mode + 1), closed=True)

    def rank(self, edges: Sequence[float], a: Scalar) -> Scalar:
        """How many of the ascending edges are at most a."""
        if not symbolic(a):
            return bisect.bisect_right(edges, a)
        constants = self.constants
        place = constants.place([-_FAR, *edges, _FAR])

        def outcome(level: ca.SX) -> ca.SX:
            return constants.rank(place, level) - 1

        def bounds(mode: ca.SX) -> tuple[ca.SX, ca.SX]:
            return constants.element(place, mode + 1), constants.element(place, mode + 2)

        return self._jump(a, ca.fabs(a), outcome, bounds, closed=True)

    def element(self, elements: Sequence[Scalar], subscript: Scalar) -> Scalar:
        """By a subscript, from 1, that may be a symbol."""
        if not symbolic(subscript):
            return elements[int(subscript) - 1]
        self.direct(subscript)
        if all(isinstance(item, int | float) for item in elements):
            return self.constants.element(self.constants.place(elements), subscript)
        if len(elements) > _LONGEST_CHOICE and all(map(symbolic, elements)):
            self.fix(ca.vertcat(*elements))
        result = elements[-1]
        for number, item in enumerate(elements[:-1], 1):
            result = choose(subscript == number, item, result)
        return result

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        """Modelica's `div`, which rounds towards zero."""
        ratio = divide(a, b)
        return choose(self.compare("<", ratio, 0), -self.floor(-ratio), self.floor(ratio))

    def sign(self, a: Scalar) -> Scalar:
        with self.setting(events=False):
            return self.compare(">", a, 0) - self.compare("<", a, 0)

    def absolute(self, a: Scalar) -> Scalar:
        above = self._kink(a, 0)
        return numeric(ca.fabs)(a) if above is None else choose(above, a, -a)

    def larger(self, a: Scalar, b: Scalar) -> Scalar:
        above = self._kink(a, b)
        return numeric(ca.fmax)(a, b) if above is None else choose(above, a, b)

    def smaller(self, a: Scalar, b: Scalar) -> Scalar:
        above = self._kink(a, b)
        return numeric(ca.fmin)(a, b) if above is None else choose(above, b, a)

    def _jump(
        self, level: ca.SX, scale: ca.SX, outcome: Outcome, bounds: Bounds | None, closed: bool
    ) -> ca.SX:
        """The outcome of a level: as a mode where it makes events, and else directly."""
        switch = self._watch(level, scale, outcome, bounds, closed, self.events)
        return switch.mode if switch and switch.decisive else self.direct(outcome(level))

    def direct(self, value: Scalar) -> Scalar:
        """A value that jumps with no event."""
        self.rough |= symbols(value)
        return value

    def _kink(self, a: Scalar, b: Scalar) -> ca.SX | None:
        """The mode of a > b, if the equations are to use it."""
        level = a - b
        if not symbolic(level):
            return None
        # Under a relation, as in abs(x - 1) < 1e-6, a kink hides two crossings from a long step.
        scale = ca.fabs(a) + ca.fabs(b)
        decisive = self.events and self.in_relation
        switch = self._watch(level, scale, lambda x: x > 0, None, False, decisive)
        return switch.mode if switch and switch.number in self.held else None

    def _watch(
        self,
        level: ca.SX,
        scale: ca.SX,
        outcome: Outcome,
        bounds: Bounds | None,
        closed: bool,
        decisive: bool,
    ) -> Switch | None:
        """Notes a switch, unless its level cannot change between events."""
        number = next(self._numbers)
        if not self.watching or self.varying.isdisjoint(symbols(level)):
            return None
        mode = ca.SX.sym("mode")
        decisive = decisive or number in self.held
        self.switches.append(
            Switch(
                level,
                scale,
                outcome,
                bounds,
                closed,
                mode,
                self.guard,
                decisive,
                self.place,
                number,
            )
        )
        return self.switches[-1]
