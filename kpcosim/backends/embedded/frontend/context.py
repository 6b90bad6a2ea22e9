"""Where an expression stands, and what the whole model has gathered so far."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from kpcosim.backends.embedded.frontend.instances import Component, Scope
from kpcosim.backends.embedded.frontend.values import Value
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
    placed,
)
from kpcosim.backends.embedded.syntax import FlatModel, Node
from kpcosim.errors import KpcosimError

T = TypeVar("T")
_PENDING = object()


class Flattening:
    """What the front end has found out about one model."""

    def __init__(self, model: FlatModel, translate: Callable[[Node, "Context"], Value]) -> None:
        self.model = model  # which is filled as the work goes on
        self.translate = translate
        self.variables: dict[str, Component] = {}  # by the flat names that expressions have used
        # The answers to `cardinality`, `isRoot` and `rooted`, once all connects are known.
        self.wiring: dict[tuple[str, str], int] | None = None
        self.callees: dict[object, Any] = {}  # the functions so far, as functions.py keeps them
        self.passed: dict[Component, Any] = {}  # what each input that is a function was given
        self.serial = itertools.count(1)
        self._known: dict[tuple[object, ...], Any] = {}

    def once(self, key: tuple[object, ...], work: Callable[[], T], what: str, place: Place) -> T:
        """The result of the work, which is done once for each key. A cycle is a mistake."""
        if key not in self._known:
            self._known[key] = _PENDING
            try:
                self._known[key] = work()
            except BaseException:
                del self._known[key]
                raise
        if self._known[key] is _PENDING:
            raise mistake(place, f"{what} depends on itself.")
        result: T = self._known[key]
        return result


class Context(NamedTuple):
    work: Flattening
    scope: Scope
    place: Place
    iterators: Mapping[str, Value] = {}
    end: Callable[[], Value] | None = None  # within a subscript
    rounds: int = 1  # how often the loops around it are written out

    def value(self, node: Node) -> Value:
        here = self.at(node)
        try:
            self.work.model.budget.spend()
            return self.work.translate(node, here)
        except KpcosimError:
            raise
        except Exception as error:  # as `located` does, which would double the time here
            raise placed(error, here.place) from error

    def at(self, node: Node) -> "Context":
        if node.place is None or node.place == self.place:
            return self
        return Context(self.work, self.scope, node.place, self.iterators, self.end, self.rounds)

    def iterating(self, name: str, value: Value, rounds: int = 1) -> "Context":
        """Within one of the rounds of a loop."""
        return self._replace(iterators={**self.iterators, name: value}, rounds=self.rounds * rounds)

    @property
    def in_function(self) -> bool:
        return self.scope.instance.storage == "function"
