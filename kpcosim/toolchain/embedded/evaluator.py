"""Expressions and calls of a flat model, turned into arrays of CasADi scalars."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from kpcosim.toolchain.embedded import arrays, scalars
from kpcosim.toolchain.embedded.arrays import Array, Scalar, box, each, scalar, symbolic
from kpcosim.toolchain.embedded.syntax import FlatModel, Node, Place, Slot, Uncovered, refusal

Scope = dict[str, Array]  # iterators, or a function's variables

_RELATIONS = ("Lt", "Le", "Gt", "Ge", "Eq", "Neq")
_ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    "Minus": operator.neg,
    "DotMinus": operator.neg,
    "Plus": lambda a: a,
    "DotPlus": lambda a: a,
    "Not": scalars.negate,
    "And": scalars.both,
    "Or": scalars.either,
    "AddElem": operator.add,
    "SubElem": operator.sub,
    "MulElem": operator.mul,
    "DivElem": scalars.divide,
    "ExpElem": scalars.power,
}
_DEEPEST_CALL = 30
_UNSET = float("nan")


class Variables(Protocol):
    def value(self, name: str) -> Array:
        """A variable's elements, or the components of that name."""

    def member(self, component: Scalar, name: str) -> Array: ...

    def derivative(self, expression: Scalar) -> Scalar: ...


class Evaluator:
    def __init__(self, model: FlatModel, variables: Variables, ops: scalars.Operations) -> None:
        self.model = model
        self.variables = variables
        self.ops = ops
        self._functions = ops.functions()
        self._depth = 0

    def value(self, node: Node, place: Place, scope: Scope | None = None) -> Array:
        before, self.ops.place = self.ops.place, place
        try:
            return self._evaluate(node, scope or {})
        except Uncovered as error:
            raise refusal(str(error), place) from None
        except (TypeError, ValueError, IndexError, ZeroDivisionError, NotImplementedError) as error:
            if type(error).__module__ != "builtins":
                raise
            raise refusal(f"operands of these types or sizes ({error})", place) from error
        finally:
            self.ops.place = before

    def _evaluate(self, node: Node, scope: Scope) -> Array:
        if node.place and node.place != self.ops.place:
            return self.value(node, node.place, scope)
        result: Array | None = getattr(self, "_" + node.kind)(node, scope)
        return box(None) if result is None else result

    def _all(self, nodes: Sequence[Node], scope: Scope) -> list[Array]:
        return [self._evaluate(node, scope) for node in nodes]

    def _uncovered(self, node: Node, scope: Scope) -> Array:
        raise Uncovered(node.value)

    def _tuple(self, node: Node, scope: Scope) -> Array:
        raise Uncovered("a list of results anywhere but on the left of an equation")

    def _text(self, node: Node, scope: Scope) -> Array:
        return box("")  # strings reach no equation, and a message reads its own values

    def _literal(self, node: Node, scope: Scope) -> Array:
        return box(node.value)

    def _name(self, node: Node, scope: Scope) -> Array:
        return scope[node.value] if node.value in scope else self.variables.value(node.value)

    def _field(self, node: Node, scope: Scope) -> Array:
        owners = self._evaluate(node.args[0], scope)
        members = arrays.stack([self.variables.member(owner, node.value) for owner in owners.flat])
        return members.reshape(owners.shape + members.shape[1:])

    def _subscripts(self, nodes: Sequence[Node], scope: Scope) -> list[Array | None]:
        return [None if node.kind == "colon" else self._evaluate(node, scope) for node in nodes]

    def _index(self, node: Node, scope: Scope) -> Array:
        base, subscripts = node.args[0], node.args[1:]
        if base.kind == "field" and self._evaluate(base.args[0], scope).ndim:
            raise Uncovered("a subscript on a member of an array of components")
        return arrays.select(self._evaluate(base, scope), self._subscripts(subscripts, scope))

    def _array(self, node: Node, scope: Scope) -> Array:
        elements = self._all(node.args, scope)
        if node.value == "Array":
            return arrays.stack(elements)
        return arrays.concatenate(("Vertical", "Horizontal").index(node.value), elements, 2)

    def _range(self, node: Node, scope: Scope) -> Array:
        return arrays.span(*map(scalar, self._all(node.args, scope)))

    def iterations(self, node: Node, scope: Scope) -> Iterator[Scope]:
        for element in self._evaluate(node.args[0], scope).flat:
            yield scope | {node.value: box(element)}

    def _each(self, node: Node, scope: Scope) -> Array:
        inner = self.iterations(node, scope)
        return arrays.stack([self._evaluate(node.args[1], names) for names in inner])

    def branches(self, node: Node, scope: Scope) -> Iterator[tuple[Scalar, Node]]:
        """The branches that can be reached, each under its guard. The last one's test is True."""
        outer = self.ops.guard
        tests = (*node.args[:-1:2], Node("literal", True))
        for test, branch in zip(tests, (*node.args[1::2], node.args[-1]), strict=True):
            with self.ops.setting("guard", outer):
                condition = scalar(self._evaluate(test, scope))
            if symbolic(condition) or condition:
                with self.ops.setting("guard", scalars.both(outer, condition)):
                    yield condition, branch
                if not symbolic(condition):
                    return
                outer = scalars.both(outer, scalars.negate(condition))

    def _if(self, node: Node, scope: Scope) -> Array:
        return merge([(c, self._evaluate(item, scope)) for c, item in self.branches(node, scope)])

    def _operator(self, node: Node, scope: Scope) -> Array:
        name = node.value
        if name in _RELATIONS:
            with self.ops.setting("in_relation", True):
                return box(self.ops.compare(name, *map(scalar, self._all(node.args, scope))))
        if name == "Sub" and node.args[0].kind == "tuple" and node.args[1].kind == "call":
            pairs = zip(node.args[0].args, self._results(node.args[1], scope), strict=False)
            sides = [arrays.alike(self._evaluate(left, scope), right) for left, right in pairs]
            return np.concatenate([each(operator.sub, *pair).ravel() for pair in sides])
        operands = self._all(node.args, scope)
        if name in ("Add", "Sub"):
            return each(_ELEMENTWISE[name + "Elem"], *arrays.alike(*operands))
        if name == "Mul":
            return arrays.multiply(*operands)
        if name == "Exp" and operands[0].ndim:
            return arrays.matrix_power(*operands)
        if name in ("Div", "Exp"):
            return each(_ELEMENTWISE[name + "Elem"], operands[0], box(scalar(operands[1])))
        if name not in _ELEMENTWISE:
            raise Uncovered(f"the operator {name}")
        return each(_ELEMENTWISE[name], *operands)

    def _builtin(self, node: Node, scope: Scope) -> Array:
        name = node.value
        if name == "noEvent":
            with self.ops.setting("events", False):
                return self._evaluate(node.args[0], scope)
        if name in ("smooth", "homotopy"):
            return self._evaluate(node.args[name == "smooth"], scope)
        if name == "der":
            return each(self.variables.derivative, self._evaluate(node.args[0], scope))
        if name in arrays.FUNCTIONS:
            return arrays.FUNCTIONS[name](*self._all(node.args, scope))
        if name not in self._functions:
            raise Uncovered(f"'{name}'")
        operands = self._all(node.args, scope)
        if name in ("min", "max") and len(operands) == 1:
            return box(functools.reduce(self._functions[name], operands[0].flat))
        return each(self._functions[name], *operands)

    def _call(self, node: Node, scope: Scope) -> Array:
        return self._results(node, scope)[0]

    def _results(self, node: Node, scope: Scope) -> list[Array]:
        if node.value not in self.model.functions:
            raise Uncovered(f"'{node.value}'")
        function = self.model.functions[node.value]
        if function.body.kind == "uncovered":
            raise Uncovered(function.body.value)
        if self._depth == _DEEPEST_CALL:
            raise Uncovered(f"recursion without a fixed depth ('{node.value}')")
        arguments = self._all(node.args, scope)
        pairs = list(zip(function.inputs[: len(arguments)], arguments, strict=True))
        mapped = {slot.name: value for slot, value in pairs if value.ndim > len(slot.shape)}
        given = {slot.name: value for slot, value in pairs}
        if not mapped:
            return self._inline(node, given)
        rows = zip(*mapped.values(), strict=True)  # a function of scalars, called on arrays
        names = tuple(Node("name", name) for name in given)
        calls = (given | dict(zip(mapped, map(_boxed, row), strict=True)) for row in rows)
        return [arrays.stack([self._call(node._replace(args=names), call) for call in calls])]

    def _inline(self, node: Node, scope: Scope) -> list[Array]:
        function = self.model.functions[node.value]
        self._depth += 1
        with self.ops.setting("events", False):
            for slot in (*function.inputs, *function.outputs, *function.locals):
                if slot.name not in scope:
                    scope[slot.name] = self._fresh(slot, scope)
            self._evaluate(function.body, scope)
        self._depth -= 1
        return [scope[slot.name] for slot in function.outputs]

    def _fresh(self, slot: Slot, scope: Scope) -> Array:
        if slot.default:
            return self._evaluate(slot.default, scope)
        sizes = self._subscripts(slot.shape, scope)
        return arrays.fill(box(_UNSET), *(box(0) if size is None else size for size in sizes))


def _boxed(item: Array | Scalar) -> Array:
    return item if isinstance(item, np.ndarray) else box(item)


def merge(outcomes: Sequence[tuple[Scalar, Array]]) -> Array:
    result = outcomes[-1][1]
    for condition, value in reversed(outcomes[:-1]):
        result = each(functools.partial(scalars.choose, condition), *arrays.alike(value, result))
    return result
