"""Modelica's scalar operations, and the switches that its discontinuous ones leave behind."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca

from kpcosim.toolchain.embedded.arrays import Scalar, symbolic
from kpcosim.toolchain.embedded.syntax import Place

_SMOOTH = "sqrt sin cos tan asin acos atan atan2 sinh cosh tanh exp log log10"


class Switch(NamedTuple):
    """A point at which an equation changes its form: where `level` passes zero, above which
    `value` is true, or, if `counts`, a whole number.

    With a `mode`, the equations use that symbol in place of `value`, and it changes at events only.
    Without one, the solver just must not step over the change.
    """

    level: ca.SX
    scale: ca.SX  # of the round-off in level
    value: ca.SX
    counts: bool
    mode: ca.SX | None
    guard: Scalar  # whether the equations reach it
    decisive: bool  # it makes events on states too, and not only on time
    place: Place


def numeric(function: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """A CasADi function that gives a float for floats, and NaN where C would."""

    def apply(*operands: Scalar) -> Scalar:
        result = function(*(a if symbolic(a) else ca.SX(float(a)) for a in operands))
        return float(result) if result.is_constant() else result

    return apply


divide = numeric(operator.truediv)
power = numeric(operator.pow)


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
    return a if a is b else ca.if_else(condition, a, b)


@dataclass
class Operations:
    """Builds scalar expressions, and notes where they are not smooth."""

    varying: set[int]  # hashes of the symbols that change during a run
    place: Place  # of what is being evaluated
    switches: list[Switch] = field(default_factory=list)
    rough: set[int] = field(default_factory=set)  # symbols under a jump that derivatives miss
    guard: Scalar = True
    events: bool = True  # False inside noEvent and functions
    watching: bool = True  # False where a jump cannot trouble the solver
    in_relation: bool = False

    @contextmanager
    def setting(self, name: str, value: Scalar) -> Iterator[None]:
        before = getattr(self, name)
        setattr(self, name, value)
        try:
            yield
        finally:
            setattr(self, name, before)

    def functions(self) -> dict[str, Callable[..., Scalar]]:
        return {name: numeric(getattr(ca, name)) for name in _SMOOTH.split()} | {
            "abs": self.absolute,
            "sign": self.sign,
            "min": lambda a, b: self.extreme(ca.fmin, a, b),
            "max": lambda a, b: self.extreme(ca.fmax, a, b),
            "floor": self.floor,
            "integer": self.floor,
            "ceil": lambda a: -self.floor(-a),
            "div": self.quotient,
            "mod": lambda a, b: a - self.floor(divide(a, b)) * b,
            "rem": lambda a, b: a - self.quotient(a, b) * b,
            "semiLinear": lambda x, up, down: (
                up * self.extreme(ca.fmax, x, 0) + down * self.extreme(ca.fmin, x, 0)
            ),
        }

    def compare(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        value = getattr(operator, "ne" if name == "Neq" else name.lower())(a, b)
        if not symbolic(value):
            return value
        if name in ("Eq", "Neq"):  # Modelica has these for discrete values only
            self.rough.update(map(hash, ca.symvar(value)))
            return value
        level = a - b if name in ("Gt", "Ge") else b - a
        return self.jump(level, ca.fabs(a) + ca.fabs(b), value, counts=False)

    def floor(self, a: Scalar) -> Scalar:
        value = numeric(ca.floor)(a)
        return self.jump(a, ca.fabs(a), value, counts=True) if symbolic(value) else value

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        ratio = divide(a, b)
        return choose(self.compare("Lt", ratio, 0), -self.floor(-ratio), self.floor(ratio))

    def sign(self, a: Scalar) -> Scalar:
        with self.setting("events", False):
            return self.compare("Gt", a, 0) - self.compare("Lt", a, 0)

    def absolute(self, a: Scalar) -> Scalar:
        self.kink(a, 0)
        return numeric(ca.fabs)(a)

    def extreme(self, function: Callable[..., Scalar], a: Scalar, b: Scalar) -> Scalar:
        self.kink(a, b)
        return numeric(function)(a, b)

    def jump(self, level: ca.SX, scale: ca.SX, value: ca.SX, counts: bool) -> ca.SX:
        watched = self.is_watched(level)
        mode = ca.SX.sym("mode") if watched and self.events else None
        if watched:
            self.switches.append(
                Switch(level, scale, value, counts, mode, self.guard, self.events, self.place)
            )
        if mode is None:
            self.rough.update(map(hash, ca.symvar(level)))
            return value
        self.varying.add(hash(mode))
        return mode

    def kink(self, a: Scalar, b: Scalar) -> None:
        # Under a relation, as in abs(x - 1) < 1e-6, a kink hides two crossings from a long step.
        if self.is_watched(level := a - b):
            scale, decisive = ca.fabs(a) + ca.fabs(b), self.events and self.in_relation
            self.switches.append(
                Switch(level, scale, level > 0, False, None, self.guard, decisive, self.place)
            )

    def is_watched(self, level: Scalar) -> bool:
        return (
            self.watching
            and symbolic(level)
            and not self.varying.isdisjoint(map(hash, ca.symvar(level)))
        )
