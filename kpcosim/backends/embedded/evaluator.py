"""Expressions of a flat model, turned into arrays of numbers or of CasADi scalars."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple, Protocol

import numpy as np

from kpcosim.backends.embedded import arrays, scalars
from kpcosim.backends.embedded.arrays import Array, Scalar, box, each, scalar, symbolic
from kpcosim.backends.embedded.problems import (
    Invalid,
    Place,
    Uncovered,
    Unplaced,
    mistake,
    placed,
)
from kpcosim.backends.embedded.scalars import Words
from kpcosim.backends.embedded.syntax import RELATIONS, FlatModel, Node
from kpcosim.errors import KpcosimError

Scope = dict[str, Array]  # iterators, and the variables that statements assign to
Effect = Literal["error", "warning", "terminate"]
Moment = Literal["always", "initial", "event"]

_OF_EQUATIONS = ("der", "pre", "edge", "change", "sample", "delay", "reinit")
_UNARY: dict[str, Callable[..., Scalar]] = {"-": operator.neg, "not": scalars.negate}
_BINARY: dict[str, Callable[..., Scalar]] = {
    "and": scalars.both,
    "or": scalars.either,
    "+": arrays.plus,
    "-": operator.sub,
    "*": arrays.times,
    "/": scalars.divide,
    "^": scalars.power,
}


class Values(Protocol):
    def value(self, name: str) -> Array:
        """A variable's elements."""


class Check(NamedTuple):
    """An assert or a terminate. Its message is texts, and the values to print between them."""

    holds: Scalar
    message: list[Scalar]
    effect: Effect
    moment: Moment
    place: Place
    instance: str = ""
    is_assert: bool = True  # the model has it. Any other is ours, and its message is a sentence

    @property
    def numbers(self) -> list[Scalar]:
        return [part for part in self.message if not isinstance(part, str)]


class Evaluator:
    """Of expressions. `Interpreter` adds statements, and `EquationReader` equations."""

    def __init__(self, model: FlatModel, variables: Values, ops: scalars.Operations) -> None:
        self.model = model
        self.values = variables
        self.ops = ops
        self.checks: list[Check] = []
        self.searched = 0  # the longest axis so far with a subscript that moves
        self._functions = ops.functions()

    def value(self, node: Node, place: Place, scope: Scope | None = None) -> Array:
        with self.at(place):
            return self._evaluate(node, {} if scope is None else scope)

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        """What goes wrong meanwhile is told with this place."""
        before = self.ops.place
        self.ops.place = place
        try:
            yield
        except KpcosimError:
            raise
        except (Unplaced, TypeError, NotImplementedError) as error:
            raise placed(error, place) from error
        except (ValueError, IndexError, ArithmeticError) as error:
            raise mistake(place, f"these sizes or values do not fit ({error}).") from error
        finally:
            self.ops.place = before

    def require(
        self, holds: Scalar, message: Scalar, effect: Effect = "error", is_assert: bool = True
    ) -> None:
        """Wherever the equations reach this point."""
        ops = self.ops
        holds = scalars.either(scalars.negate(ops.guard), holds)
        if symbolic(holds) or not holds:
            moment: Moment = "event" if ops.in_when else "always"
            parts = Words(message).parts
            self.checks.append(Check(holds, parts, effect, moment, ops.place, is_assert=is_assert))

    def _evaluate(self, node: Node, scope: Scope) -> Array:
        if node.place and node.place != self.ops.place:
            return self.value(node, node.place, scope)
        method = getattr(self, "_" + node.kind, None)  # each kind of node has one of its name
        if method is None:
            raise Uncovered(f"'{node.kind}' in this place")
        result: Array | None = method(node, scope)
        if result is None:
            result = box(None)
        self.model.budget.spend(elements=0 if node.kind == "name" else result.size)
        return result

    def _all(self, nodes: Sequence[Node], scope: Scope) -> list[Array]:
        return [self._evaluate(node, scope) for node in nodes]

    def _invalid(self, node: Node, scope: Scope) -> Array:
        raise Invalid(node.value)

    def _text(self, node: Node, scope: Scope) -> Array:
        parts = [scalar(part) for part in self._all(node.args, scope)]
        value, length, left, digits = parts
        if any(symbolic(part) or isinstance(part, Words) for part in parts):
            return box(Words(value))
        arrays.check_length(max(length, digits))
        if node.value == "Real":
            value = f"{value:.{int(digits)}g}"
        elif node.value != "String":
            value = str(int(value))
        return box(value.ljust(int(length)) if left else value.rjust(int(length)))

    def _literal(self, node: Node, scope: Scope) -> Array:
        return box(node.value)

    def _name(self, node: Node, scope: Scope) -> Array:
        return scope[node.value] if node.value in scope else self.values.value(node.value)

    def _subscripts(self, nodes: Sequence[Node], scope: Scope) -> list[Array | None]:
        return [None if node.kind == "colon" else self._evaluate(node, scope) for node in nodes]

    def _moving(
        self, shape: Sequence[int], subscripts: Sequence[Array | None]
    ) -> dict[int, Scalar]:
        """By their axes, the scalar subscripts that only the run knows."""
        moving = {}
        for axis, subscript in enumerate(subscripts):
            if subscript is None or subscript.ndim or not symbolic(subscript.item()):
                continue
            number = subscript.item()
            moving[axis] = number
            size = shape[axis]
            self.searched = max(self.searched, size)
            inside = scalars.both(number >= 1, number <= size)
            self.require(inside, Words("the subscript ", number, f" lies outside 1:{size}"))
        return moving

    def _index(self, node: Node, scope: Scope) -> Array:
        value = self._evaluate(node.args[0], scope)
        subscripts = self._subscripts(node.args[1:], scope)
        moving = self._moving(value.shape, subscripts)
        fixed = [None if axis in moving else item for axis, item in enumerate(subscripts)]
        value = arrays.select(value, fixed)
        for axis, subscript in reversed(moving.items()):
            axes_before = sum(item is None or item.ndim for item in fixed[:axis])
            rows = np.moveaxis(value, axes_before, -1)
            chosen = (
                self.ops.element([*row], subscript) for row in rows.reshape(-1, rows.shape[-1])
            )
            value = arrays.pack(chosen, rows.shape[:-1])
        return value

    def _array(self, node: Node, scope: Scope) -> Array:
        elements = self._all(node.args, scope)
        if node.value == "Array":
            return arrays.stack(elements)
        axis = 0 if node.value == "Vertical" else 1
        return arrays.concatenate(axis, elements, least_axes=2)

    def _range(self, node: Node, scope: Scope) -> Array:
        ends = [scalar(end) for end in self._all(node.args, scope)]
        for end in ends:
            self.ops.fix(end)
        return arrays.span(ends[0], ends[1], ends[2])

    def _each(self, node: Node, scope: Scope) -> Array:
        elements = self._evaluate(node.args[0], scope)
        inner = (scope | {node.value: arrays.boxed(element)} for element in elements)
        return arrays.stack([self._evaluate(node.args[1], names) for names in inner])

    def branches(self, node: Node, scope: Scope) -> Iterator[tuple[Scalar, Node]]:
        """The branches that can be reached, each under its guard. The last one's test is True."""
        outer = self.ops.guard
        tests = (*node.args[:-1:2], Node("literal", True))
        for test, branch in zip(tests, (*node.args[1::2], node.args[-1]), strict=True):
            with self.ops.setting(guard=outer):
                condition = scalar(self._evaluate(test, scope))
            if symbolic(condition) or condition:
                with self.ops.setting(guard=scalars.both(outer, condition)):
                    yield condition, branch
                if not symbolic(condition):
                    return
                outer = scalars.both(outer, scalars.negate(condition))

    def _if(self, node: Node, scope: Scope) -> Array:
        outcomes = []
        for condition, branch in self.branches(node, scope):
            outcomes.append((condition, self._evaluate(branch, scope)))
        return merge(outcomes)

    def _operator(self, node: Node, scope: Scope) -> Array:
        name = node.value
        if name in RELATIONS:
            with self.ops.setting(in_relation=True):
                return box(self.ops.compare(name, *map(scalar, self._all(node.args, scope))))
        left = self._evaluate(node.args[0], scope)
        if len(node.args) == 1:
            return each(_UNARY[name], left)
        # As in `i <= n and x[i] > 0`, the second operand may have no value.
        if name in ("and", "or") and not left.ndim:
            reached = left.item() if name == "and" else scalars.negate(left.item())
            if not symbolic(reached) and not reached:
                return left
            if not self.ops.watching:
                with self.ops.setting(guard=scalars.both(self.ops.guard, reached)):
                    return each(_BINARY[name], left, self._evaluate(node.args[1], scope))
        right = self._evaluate(node.args[1], scope)
        if name == "*":
            product = arrays.multiply(left, right)
            self.model.budget.spend(elements=arrays.product_count(left, right))
            return product
        if name == "^" and left.ndim:
            power = arrays.matrix_power(left, right)
            self.model.budget.spend(elements=arrays.product_count(left, left) * arrays.size(right))
            return power
        return each(_BINARY[name.removeprefix(".")], left, right)

    def _builtin(self, node: Node, scope: Scope) -> Array:
        name = node.value
        if name == "noEvent":
            with self.ops.setting(events=False):
                return self._evaluate(node.args[0], scope)
        if name == "homotopy":
            return self._evaluate(node.args[0], scope)
        if name in arrays.FUNCTIONS:
            operands = self._all(node.args, scope)
            if name != "size":
                self.model.budget.spend(elements=operands[0].size)
            return arrays.FUNCTIONS[name](*operands)
        if name in _OF_EQUATIONS:
            raise Invalid(f"'{name}' cannot stand in the value of a parameter or an attribute.")
        if name not in self._functions:
            raise Uncovered(f"'{name}'")
        operands = self._all(node.args, scope)
        self.model.budget.spend(elements=operands[0].size)
        if name in ("min", "max") and len(operands) == 1:
            if not operands[0].size:
                return box(math.inf if name == "min" else -math.inf)
            return box(functools.reduce(self._functions[name], operands[0].flat))
        return each(self._functions[name], *operands)


def merge(outcomes: Sequence[tuple[Scalar, Array]]) -> Array:
    """The value of the first outcome whose condition holds, or else of the last."""
    result = outcomes[-1][1]
    for condition, value in reversed(outcomes[:-1]):
        if value is not result:
            choice = functools.partial(scalars.choose, condition)
            result = each(choice, *arrays.alike(value, result))
    return result
