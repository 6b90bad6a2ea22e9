"""Statements and functions, carried out on arrays of numbers or of CasADi scalars.

Where only the run knows a condition, each branch is carried out, and the outcomes are merged.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from kpcosim.backends.embedded import arrays, externals, scalars
from kpcosim.backends.embedded.arrays import Array, Scalar, box, scalar, symbolic
from kpcosim.backends.embedded.evaluator import Evaluator, Scope, merge
from kpcosim.backends.embedded.problems import (
    Invalid,
    Uncovered,
)
from kpcosim.backends.embedded.scalars import Words
from kpcosim.backends.embedded.syntax import Function, Node, Slot
from kpcosim.errors import InputError

_ROUNDS = 100  # of a loop whose end only the run knows
_MOST_OPEN_ROUNDS = 2000  # of all such loops in one equation or algorithm
_DEEPEST_CALL = 40  # which Python's own stack can still hold
_COPIED = 1000  # elements in the time that it takes to compute one
_WARNING = 1  # the level of an assert
_UNSET = float("nan")
# In a scope, whether statements are being passed over, and whether up to the function's end.
_LEFT = "(left)"
_RETURNED = "(returned)"
_NO = box(False)
_YES = box(True)


class _Round(NamedTuple):
    condition: Scalar
    element: Scalar  # of a `for`
    most: int = _ROUNDS


class Interpreter(Evaluator):
    _depth = 0
    open_rounds = 0  # in the present equation or algorithm

    def run(self, block: Node, scope: Scope) -> None:
        scope |= {_LEFT: _NO, _RETURNED: _NO}
        self._evaluate(block, scope)

    def _call(self, node: Node, scope: Scope) -> Array | None:
        results = self.results(node, scope)
        return self._assigned(node, 0, results[0]) if results else None

    def _result(self, node: Node, scope: Scope) -> Array:
        number: int = node.value
        return self._assigned(node.args[0], number, self.results(node.args[0], scope)[number])

    def _assigned(self, call: Node, number: int, value: Array) -> Array:
        """A function's output that is used. The run fails if no statement has given it a value."""
        for element in value.flat:
            if self._may_be_unset(element):
                output = self.model.functions[call.value].outputs[number].name.removeprefix("$")
                text = f"the function '{call.value}' gives no value to its output '{output}'"
                holds = ca.fabs(element) <= math.inf if symbolic(element) else False
                self.require(holds, text, is_assert=False)
        return value

    def _may_be_unset(self, element: Scalar) -> bool:
        return element is _UNSET or (symbolic(element) and hash(element) in self.ops.partly_set)

    def _merged(self, outcomes: Sequence[tuple[Scalar, Array]]) -> Array:
        """A variable after its branches. Notes the elements that some branch has left unset."""
        merged = merge(outcomes)
        for _, value in outcomes:
            if value is merged:
                continue
            for before, after in zip(value.flat, merged.flat, strict=True):
                if symbolic(after) and self._may_be_unset(before):
                    self.ops.partly_set[hash(after)] = after
        return merged

    def results(self, node: Node, scope: Scope) -> list[Array]:
        if node.kind != "call" or node.value not in self.model.functions:
            raise Uncovered(f"'{node.value}'")
        function = self.model.functions[node.value]
        given = {
            slot.name: self._evaluate(argument, scope)
            for slot, argument in zip(function.inputs, node.args, strict=False)
            if argument.kind != "default"
        }
        if self._depth == _DEEPEST_CALL:
            raise Uncovered(f"recursion without a fixed, small depth ('{node.value}')")
        self._depth += 1
        try:
            return self._apply(function, given)
        finally:
            self._depth -= 1

    def _apply(self, function: Function, scope: Scope) -> list[Array]:
        given = (slot for slot in function.inputs if slot.name in scope)
        mapped = [slot.name for slot in given if scope[slot.name].ndim > len(slot.shape)]
        if mapped:  # a function of scalars is applied to each element of an array
            rows = zip(*(map(arrays.boxed, scope[name]) for name in mapped), strict=True)
            calls = (scope | dict(zip(mapped, row, strict=True)) for row in rows)
            return [arrays.stack([self._apply(function, call)[0] for call in calls])]
        body = function.body
        with self.ops.setting(events=False):
            for slot in function.slots:
                if slot.name not in scope:
                    scope[slot.name] = self._fresh(slot, scope)
            for slot in function.inputs:
                self._check_size(slot, scope)
            if body.kind != "external":
                self.run(body, scope)
                return [scope[slot.name] for slot in function.outputs]
        result = externals.call(body.value, self._all(body.args, scope), self)
        return [arrays.boxed(result)] if function.outputs else []

    def _check_size(self, slot: Slot, scope: Scope) -> None:
        given = scope[slot.name]
        if not given.size:  # an empty array may have lost its other axes
            return
        for length, declared in zip(given.shape, self._subscripts(slot.shape, scope), strict=False):
            if declared is not None and not symbolic(declared.item()) and declared.item() != length:
                raise Invalid(
                    f"the argument '{slot.name.removeprefix('$')}' has the size "
                    f"{list(given.shape)}, where the function declares {declared.item()}."
                )

    def _fresh(self, slot: Slot, scope: Scope) -> Array:
        if slot.default:
            return self._evaluate(slot.default, scope)
        sizes = (box(0) if size is None else size for size in self._subscripts(slot.shape, scope))
        return arrays.fill(box("" if slot.type == "String" else _UNSET), *sizes)

    def _provided(self, condition: Scalar, scope: Scope, action: Callable[[Scope], object]) -> None:
        """Carries out the action where the condition holds and nothing has left the block."""
        condition = scalars.both(scalars.negate(scope.get(_LEFT, _NO).item()), condition)
        if symbolic(condition):
            inner = scope | {_LEFT: _NO, _RETURNED: _NO}
            with self.ops.setting(guard=scalars.both(self.ops.guard, condition)):
                action(inner)
            for name in scope:
                scope[name] = self._merged([(condition, inner[name]), (True, scope[name])])
        elif condition:
            action(scope)

    def _perform(self, node: Node) -> Callable[[Scope], object]:
        return lambda scope: self._evaluate(node, scope)

    def _block(self, node: Node, scope: Scope) -> None:
        for statement in node.args:
            self._provided(True, scope, self._perform(statement))

    def _branch(self, node: Node, scope: Scope) -> None:
        outcomes = []
        for condition, block in self.branches(node, scope):
            outcomes.append((condition, dict(scope)))
            self._evaluate(block, outcomes[-1][1])
        for name in scope:
            scope[name] = self._merged([(condition, inner[name]) for condition, inner in outcomes])

    def _break(self, node: Node, scope: Scope) -> None:
        scope[_LEFT] = _YES

    def _return(self, node: Node, scope: Scope) -> None:
        scope[_LEFT] = _YES
        scope[_RETURNED] = _YES

    def _for(self, node: Node, scope: Scope) -> None:
        name = node.value
        span, body = node.args
        shadowed = scope.get(name)
        for condition, element, _ in self._rounds_over(span, scope):
            scope[name] = arrays.boxed(element)
            self._provided(condition, scope, self._perform(body))
            if scope[_LEFT].item() is True:
                break
        scope.pop(name, None)
        if shadowed is not None:
            scope[name] = shadowed
        scope[_LEFT] = scope[_RETURNED]

    def _rounds_over(self, span: Node, scope: Scope) -> Iterator[_Round]:
        """Of a `for`, whose range may have ends that only the run knows."""
        if span.kind == "range":
            start, step, stop = map(scalar, self._all(span.args, scope))
            if any(map(symbolic, (start, step, stop))):
                elements = (start + step * i for i in itertools.count())
                rounds = (_Round(self.ops.direct((stop - x) * step >= 0), x) for x in elements)
                return self._counted(rounds)
        return (_Round(True, element) for element in self._evaluate(span, scope))

    def _while(self, node: Node, scope: Scope) -> None:
        def tests() -> Iterator[_Round]:
            while True:
                going = scalars.negate(scope[_LEFT].item())
                if not symbolic(going) and not going:
                    return
                self.searched = 0
                with self.ops.setting(guard=scalars.both(self.ops.guard, going)):
                    holds = scalar(self._evaluate(node.args[0], scope))
                # A search along an array is at its end after so many rounds.
                most = min(self.searched or _ROUNDS, _ROUNDS)
                yield _Round(scalars.both(going, holds), None, most)

        with self.ops.setting(watching=False):
            for condition, *_ in self._counted(tests()):
                self._provided(condition, scope, self._perform(node.args[1]))
        scope[_LEFT] = scope[_RETURNED]

    def _counted(self, rounds: Iterable[_Round]) -> Iterator[_Round]:
        """A loop's rounds, up to one whose condition is false. The run reports a lack of them."""
        open_rounds = 0
        for condition, element, most in rounds:
            if symbolic(condition):
                if not open_rounds:
                    self.ops.fix(condition)
                if open_rounds >= most:
                    message = f"the loop needs more than {most} rounds"
                    self.require(scalars.negate(condition), message)
                    break
                open_rounds += 1
                self.open_rounds += 1
            elif not condition:
                break
            if self.open_rounds > _MOST_OPEN_ROUNDS:
                raise Uncovered("a 'while' loop inside another, if variables decide their ends")
            yield _Round(condition, element)

    def pairs(self, left: Node, right: Node, scope: Scope) -> list[tuple[Node, Array]]:
        """Each target of an assignment or an equation, with its value."""
        if left.kind != "tuple":
            return [(left, self._evaluate(right, scope))]
        is_call = right.kind != "tuple"
        values = self.results(right, scope) if is_call else self._all(right.args, scope)
        return [
            (target, self._assigned(right, number, values[number]) if is_call else values[number])
            for number, target in enumerate(left.args)
            if target.kind != "skip"
        ]

    def _assign(self, node: Node, scope: Scope) -> None:
        for target, value in self.pairs(node.args[0], node.args[1], scope):
            self._store(target, value, scope)

    def _store(self, target: Node, value: Array, scope: Scope) -> None:
        if target.kind == "array":
            for member, part in zip(target.args, value, strict=True):
                self._store(member, arrays.boxed(part), scope)
        elif target.kind == "index":
            # Under a subscript that moves, each element takes the value on a condition.
            old = self._evaluate(target.args[0], scope)
            subscripts = self._subscripts(target.args[1:], scope)
            moving = self._moving(old.shape, subscripts)
            choices = math.prod(old.shape[axis] for axis in moving)
            self.model.budget.spend(elements=old.size * choices if moving else old.size // _COPIED)
            outcomes = []
            for choice in itertools.product(*(range(1, old.shape[axis] + 1) for axis in moving)):
                chosen: Scalar = True
                for (axis, subscript), number in zip(moving.items(), choice, strict=True):
                    subscripts[axis] = box(number)
                    chosen = scalars.both(chosen, self.ops.direct(subscript == number))
                outcomes.append((chosen, arrays.replaced(old, subscripts, value)))
            self._store(target.args[0], merge(outcomes), scope)
        elif target.kind == "name" and target.value in scope:
            scope[target.value] = value
        else:
            raise Uncovered("an assignment to this target")

    def _assert(self, node: Node, scope: Scope) -> None:
        condition, message, level = node.args
        with self.ops.setting(watching=False):
            holds = scalar(self._evaluate(condition, scope))
            if symbolic(holds) or not holds:
                warns = arrays.size(self._evaluate(level, scope)) == _WARNING
                self.require(holds, self.message(message, scope), "warning" if warns else "error")

    def message(self, node: Node, scope: Scope) -> Scalar:
        """What cannot be worked out is left out, and does not keep a model from being built."""
        if node.kind == "operator" and node.value == "+":
            return Words(*(self.message(part, scope) for part in node.args))
        try:
            with self.ops.setting(guard=False, watching=False):
                return scalar(self.value(node, self.ops.place, scope))
        except InputError:
            return "..."
