"""Statements, carried out on arrays of numbers or of CasADi scalars."""

from typing import NamedTuple

from kpcosim.toolchain.embedded import arrays, scalars
from kpcosim.toolchain.embedded.arrays import Scalar, scalar, symbolic
from kpcosim.toolchain.embedded.evaluator import Evaluator, Scope, Variables, merge
from kpcosim.toolchain.embedded.syntax import FlatModel, Node, Place, Uncovered

_ERROR = "AssertionLevel.error"


class Check(NamedTuple):
    """An assert. Its message is texts, and the values to print between them."""

    holds: Scalar
    message: list[Scalar]
    warning: bool
    place: Place
    instance: str = ""


class Interpreter(Evaluator):
    """The evaluator that knows the bodies of functions too."""

    def __init__(self, model: FlatModel, variables: Variables, ops: scalars.Operations) -> None:
        super().__init__(model, variables, ops)
        self.checks: list[Check] = []

    def _block(self, node: Node, scope: Scope) -> None:
        self._all(node.args, scope)

    def _assign(self, node: Node, scope: Scope) -> None:
        target, value = node.args[0], self._evaluate(node.args[1], scope)
        base = target.args[0] if target.kind == "index" else target
        if base.kind != "name" or base.value not in scope:
            raise Uncovered("an assignment to a record's member")
        if target is not base:
            changed = scope[base.value].copy()
            chosen = arrays.positions(changed.shape, self._subscripts(target.args[1:], scope))
            changed.reshape(-1)[chosen.ravel()] = value.reshape(chosen.shape).ravel()
            value = changed
        scope[base.value] = value

    def _for(self, node: Node, scope: Scope) -> None:
        for inner in self.iterations(node, scope):
            self._evaluate(node.args[1], inner)
            scope.update({name: inner[name] for name in scope if name != node.value})

    def _branch(self, node: Node, scope: Scope) -> None:
        outcomes = []
        for condition, block in self.branches(node, scope):
            outcomes.append((condition, dict(scope)))
            self._evaluate(block, outcomes[-1][1])
        scope.update({key: merge([(c, names[key]) for c, names in outcomes]) for key in scope})

    def _assert(self, node: Node, scope: Scope) -> None:
        condition, message, level = node.args
        with self.ops.setting("watching", False):
            holds = scalar(self._evaluate(condition, scope))
            holds = scalars.either(scalars.negate(self.ops.guard), holds)
            if symbolic(holds) or not holds:
                chosen = scalar(self._evaluate(level, scope))
                warning = arrays.whole_number(chosen) != self.model.enumerators[_ERROR]
                self.checks.append(
                    Check(holds, self._words(message, scope), warning, self.ops.place)
                )

    def _words(self, node: Node, scope: Scope) -> list[Scalar]:
        if node.kind == "operator" and node.value == "Add":
            return [word for part in node.args for word in self._words(part, scope)]
        if any(part.kind in ("call", "if") for part in node.walk()):
            return ["..."]
        return [scalar(self._evaluate(node.args[0] if node.kind == "text" else node, scope))]
