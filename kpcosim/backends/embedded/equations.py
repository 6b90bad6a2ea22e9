"""A model's equations and algorithm sections as scalar equations, with Modelica's own operators.

A `when` becomes a choice between the new value and the one from before the event.
"""

import functools
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from kpcosim.backends.embedded import arrays, limits
from kpcosim.backends.embedded.algorithms import Interpreter
from kpcosim.backends.embedded.arrays import Array, Scalar, box, each, scalar, symbolic
from kpcosim.backends.embedded.evaluator import Scope
from kpcosim.backends.embedded.problems import (
    Invalid,
    Place,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.scalars import (
    as_symbolic,
    both,
    choose,
    divide,
    either,
    negate,
    symbols,
)
from kpcosim.backends.embedded.syntax import Equation, Node
from kpcosim.backends.embedded.variables import FlatVariable, Variables, fitted

_ROUND_OFF = 16 * sys.float_info.epsilon  # within which two instants are one


class Sides(NamedTuple):
    left: Scalar
    right: Scalar
    place: Place
    at_events: bool = False  # the left side is a symbol that changes at events only
    rough: frozenset[int] = frozenset()  # symbols that it depends on through a jump


class Delay(NamedTuple):
    symbol: ca.SX
    source: ca.SX
    lag: ca.SX
    longest: ca.SX
    place: Place


class Reinit(NamedTuple):
    state: ca.SX
    active: Scalar
    value: Scalar
    place: Place


class EquationReader(Interpreter):
    def __init__(self, variables: Variables) -> None:
        super().__init__(variables.model, variables, variables.ops)
        self.variables = variables
        self.flags = variables.flags
        self.hidden: list[Sides] = []  # the conditions of `when`, and the counts of `sample`
        self.previous: dict[int, tuple[ca.SX, ca.SX]] = {}  # a symbol and its `pre`, by its hash
        self.must_be_discrete: dict[int, Place] = {}  # since `pre` reads them outside a `when`
        self.reinits: list[Reinit] = []
        self.delays: list[Delay] = []
        self.operators: set[str] = set()
        self._operations = 0

    def bindings(self) -> Iterator[Sides]:
        for item in self.model.declarations.values():
            if item.binding and not item.is_parameter and item.port != "input":
                first_check = len(self.checks)
                value = fitted(self.value(item.binding, item.place), item)
                self._name_in_checks(first_check, item.name)
                with self.at(item.place):
                    equations = self._equate(self.values.value(item.name), value)
                yield from self._finished(equations)

    def read(self, equations: Iterable[Equation]) -> list[Sides]:
        found: list[Sides] = []
        for body, instance in equations:
            first_check = len(self.checks)
            with self.at(body.place or self.model.place):
                found += self._finished(self._equations(body))
            for i in range(first_check, len(self.checks)):
                self.checks[i] = self.checks[i]._replace(instance=instance)
        return found

    def _finished(self, equations: list[Sides]) -> list[Sides]:
        """Hands what was noted during one equation or algorithm to its scalar equations."""
        rough = frozenset(self.ops.rough)
        self.ops.rough = set()
        self.open_rounds = 0
        return [item._replace(rough=rough) for item in equations] if rough else equations

    def _equate(self, left: Array, right: Array) -> list[Sides]:
        if left.size or right.size:
            arrays.alike(left, right)
        if not all(isinstance(x, ca.SX | int | float) for x in (*left.flat, *right.flat)):
            raise refusal("equations between strings", self.ops.place)
        for side in filter(symbolic, (*left.flat, *right.flat)):
            self._operations += ca.n_nodes(side)
            what = "written out, the equations up to here have {} operations"
            limits.require_at_most(self._operations, limits.MOST_OPERATIONS, what)
        return [Sides(a, b, self.ops.place) for a, b in zip(left.flat, right.flat, strict=True)]

    def _equations(self, node: Node) -> list[Sides]:
        with self.at(node.place or self.ops.place):
            match node.kind:
                case "block":
                    return [item for member in node.args for item in self._equations(member)]
                case "equal":
                    return self._equality(*node.args)
                case "algorithm":
                    return self._algorithm(node._replace(kind="block"))
                case "branch":
                    return _joined(self._outcomes(node))
                case "when":
                    return self._when_equations(node)
            self._evaluate(node, {})
            return []

    def _outcomes(self, node: Node) -> list[tuple[Scalar, list[Sides]]]:
        """The equations of each branch that can be reached, after its condition."""
        return [(test, self._equations(block)) for test, block in self.branches(node, {})]

    def _equality(self, left: Node, right: Node) -> list[Sides]:
        first_check = len(self.checks)
        pairs = self.pairs(left, right, {})
        if left.kind == "name":
            self._name_in_checks(first_check, left.value)
        equations = []
        for target, value in pairs:
            equations += self._equate(self._evaluate(target, {}), value)
        return equations

    def _name_in_checks(self, first_check: int, name: str) -> None:
        """A function's output that may be unset is told with the variable that takes it."""
        for check in self.checks[first_check:]:
            if not check.is_assert:
                check.message.append(f", which '{name}' needs")

    def _when_equations(self, node: Node) -> list[Sides]:
        choice = self._as_branch(node, {})
        with self.ops.setting(watching=False, in_when=True):
            outcomes = self._outcomes(choice)
        targets = [item.left for item in outcomes[0][1]]
        rates = set(map(hash, self.variables.derivatives.values()))
        for _, equations in outcomes[:-1]:
            given = [item.left for item in equations]
            are_variables = all(self._unknown(x) and hash(x) not in rates for x in given)
            if not are_variables or {*map(hash, given)} != {*map(hash, targets)}:
                raise mistake(
                    self.ops.place,
                    "each equation in a 'when' must have a variable alone on its left, and each "
                    "branch must give values to the same variables.",
                )
        outcomes[-1] = True, [Sides(x, self.pre(x), self.ops.place) for x in targets]
        return [item._replace(at_events=True) for item in _joined(outcomes)]

    def _unknown(self, value: Scalar) -> bool:
        variable = self.variables.by_symbol.get(hash(value)) if symbolic(value) else None
        return variable is not None and variable.role == "unknown"

    def _algorithm(self, block: Node) -> list[Sides]:
        """An equation for each variable that it assigns to, and for all of such an array."""
        in_when = {name for node in block.walk() if node.kind == "when" for name in _targets(node)}

        def first_value(variable: FlatVariable) -> Scalar:
            declaration = variable.declaration
            if variable.role not in ("unknown", "free"):
                raise Invalid(
                    f"'{variable.name}' is a parameter or an input, and cannot be assigned."
                )
            discrete = declaration.type != "Real" or declaration.variability == "discrete"
            if variable.role == "unknown" and (discrete or declaration.name in in_when):
                return self.pre(variable.value)
            return self.variables.start(variable.value, 0.0)

        scope = {}
        for name in _targets(block):
            shape = self.values.value(name).shape
            scope[name] = arrays.pack(map(first_value, self.variables.scalars[name]), shape)
        names = list(scope)
        self.run(block, scope)
        return [
            item._replace(at_events=name in in_when)
            for name in names
            for item in self._equate(self.values.value(name), scope[name])
        ]

    def _when(self, node: Node, scope: Scope) -> None:
        choice = self._as_branch(node, scope)
        with self.ops.setting(watching=False, in_when=True):
            self._branch(choice, scope)

    def _as_branch(self, node: Node, scope: Scope) -> Node:
        """A `when` as an `if` on the rising edges of its conditions."""
        if not self.ops.watching:
            raise Invalid("'when' cannot stand in another 'when', a 'while' or an initial section.")
        parts = []
        for test, block in zip(node.args[::2], node.args[1::2], strict=True):
            rising: Scalar = False
            for value in self._evaluate(test, scope).flat:
                condition = self._hide("the condition of a 'when'", value)
                rising = either(rising, both(condition, negate(self.pre(condition))))
            at_start = self._enabled_at_start(test, scope)
            parts += [Node("literal", ca.if_else(self.flags.initial, at_start, rising)), block]
        return Node("branch", None, (*parts, Node("block")))

    def _enabled_at_start(self, test: Node, scope: Scope) -> Scalar:
        """Only by `initial()` itself: alone, in a vector, or joined by `or` and `and`."""
        if test.is_a("builtin", "initial"):
            return True
        is_joined = test.is_a("operator", "or") or test.is_a("operator", "and")
        if test.kind != "array" and not is_joined:
            return False
        parts = (self._enabled_at_start(part, scope) for part in test.args)
        enabled = functools.reduce(either, parts, False)
        if test.value == "and" and enabled is not False:
            return both(enabled, scalar(self._evaluate(test, scope)))
        return enabled

    def _hide(self, name: str, value: Scalar) -> ca.SX:
        """A discrete variable that the model does not declare."""
        self.hidden.append(Sides(ca.SX.sym(name), value, self.ops.place, at_events=True))
        return self.hidden[-1].left

    def pre(self, symbol: Scalar) -> Scalar:
        if symbols(symbol) <= self.variables.steady:
            return symbol
        if hash(symbol) not in self.previous:
            self.previous[hash(symbol)] = symbol, ca.SX.sym(f"pre({symbol})")
        return self.previous[hash(symbol)][1]

    def _before(self, node: Node, scope: Scope) -> Array:
        """`pre` of a variable, and not of what an algorithm has so far assigned to it."""
        if node.kind == "name" and node.value in self.model.declarations:
            return each(self.pre, self.values.value(node.value))
        if node.kind not in ("index", "array"):
            value = self._evaluate(node, scope)
            if any(map(symbolic, value.flat)):
                raise Invalid("'pre', 'edge' and 'change' take a variable, and no expression.")
            return value
        count = 1 if node.kind == "index" else len(node.args)
        inner = [Node("builtin", "(pre)", (part,)) for part in node.args[:count]]
        return self._evaluate(node._replace(args=(*inner, *node.args[count:])), scope)

    def _builtin(self, node: Node, scope: Scope) -> Array:
        self.operators.add(node.value)
        match node.value:
            case "der":
                return each(self.variables.derivative, self._evaluate(node.args[0], scope))
            case "(pre)":
                return self._before(node.args[0], scope)
            case "pre" | "edge" | "change":
                return self._history(node, scope)
            case "initial" | "terminal":
                return box(getattr(self.flags, node.value))
            case "sample" if len(node.args) == 2:
                start, interval = map(scalar, self._all(node.args, scope))
                return box(self._sample(start, interval))
            case "delay":
                return each(self._delay, *self._all(node.args, scope))
            case "homotopy":
                share = self.flags.homotopy
                return each(
                    lambda a, b: choose(share == 1, a, share * a + (1 - share) * b),
                    *self._all(node.args, scope),
                )
            case "reinit":
                return each(self._reinit, *self._all(node.args, scope))
            case "terminate":
                self.require(False, self.message(node.args[0], scope), "terminate")
                return box(None)
        return super()._builtin(node, scope)

    def _history(self, node: Node, scope: Scope) -> Array:
        before = self._before(node.args[0], scope)
        if self.ops.watching:
            for value in before.flat:
                self.must_be_discrete |= dict.fromkeys(symbols(value), self.ops.place)
        if node.value == "pre":
            return before
        now = self._evaluate(node.args[0], scope)
        if node.value == "edge":
            return each(lambda a, b: both(a, negate(b)), now, before)
        return each(functools.partial(self.ops.compare, "<>"), now, before)

    def _sample(self, start: Scalar, interval: Scalar) -> Scalar:
        """True when the number of the last instant has just risen."""
        ops = self.ops
        time = self.variables.time
        initial = self.flags.initial
        if not symbols(start) | symbols(interval) <= self.variables.steady:
            raise Invalid("the start and the interval of 'sample' must follow from parameters.")
        self.require(interval > 0, "the interval of 'sample' must be positive")
        periods = divide(time - start, interval)
        with ops.setting(watching=True, events=True, guard=True):
            started = ops.compare(">=", time, start)
            with ops.setting(guard=started):
                number = choose(started, ops.floor(periods), -1)
        slack = _ROUND_OFF * (ca.fabs(periods) + ca.fabs(time / interval))
        before_start = ca.fmax(ca.ceil(periods - slack) - 1, -1)
        count = self._hide("the count of a 'sample'", ca.if_else(initial, before_start, number))
        return ca.if_else(initial, False, count > self.pre(count))

    def _delay(self, source: Scalar, lag: Scalar, longest: Scalar = None) -> Scalar:
        is_steady = symbols(lag) <= self.variables.steady
        if is_steady and self.variables.by_default([lag]) == [0]:
            self.ops.fix(lag)
            return source
        if symbols(source) <= self.variables.steady:
            return source
        if longest is None and not is_steady:
            raise Invalid(
                "'delay' by a time that varies needs the longest time as a third argument."
            )
        longest = lag if longest is None else longest
        with self.ops.setting(guard=True, in_when=False):
            holds = both(lag > 0 if is_steady else lag >= 0, lag <= longest)
            self.require(holds, "the time of 'delay' must be positive, and at most its longest")
        symbol = ca.SX.sym("delay")
        self.ops.varying.add(hash(symbol))
        source, lag, longest = map(as_symbolic, (source, lag, longest))
        self.delays.append(Delay(symbol, source, lag, longest, self.ops.place))
        return symbol

    def _reinit(self, state: Scalar, value: Scalar) -> None:
        if not self.ops.in_when or not self._unknown(state):
            raise Invalid("'reinit' belongs in a 'when', and takes a state.")
        self.reinits.append(Reinit(state, self.ops.guard, value, self.ops.place))


def _targets(node: Node) -> dict[str, None]:
    """The names that statements assign to, in order."""
    names: dict[str, None] = {}
    pending = [part.args[0] for part in node.walk() if part.kind == "assign"]
    for target in pending:  # which grows meanwhile
        if target.kind == "name":
            names[target.value] = None
        pending += target.args[:1] if target.kind == "index" else target.args
    return names


def _joined(outcomes: Sequence[tuple[Scalar, list[Sides]]]) -> list[Sides]:
    """An `if` of equations, which are paired by their left sides where they can be."""
    joined = outcomes[-1][1]
    for condition, equations in reversed(outcomes[:-1]):
        if len(equations) != len(joined):
            raise Invalid(
                f"one branch of this 'if' has {len(equations)} equations, and another has "
                f"{len(joined)}. They must have as many, since the condition can change."
            )
        others = list(joined)
        paired = []
        single = []
        for item in equations:
            lefts = [hash(other.left) if symbolic(other.left) else None for other in others]
            if symbolic(item.left) and hash(item.left) in lefts:
                other = others.pop(lefts.index(hash(item.left)))
                paired.append(item._replace(right=choose(condition, item.right, other.right)))
            else:
                single.append(item)
        for a, b in zip(single, others, strict=True):
            if a.at_events or b.at_events:
                raise Invalid("a 'when' cannot stand in an 'if' whose condition can change.")
            paired.append(Sides(choose(condition, a.left - a.right, b.left - b.right), 0, a.place))
        joined = paired
    return joined
