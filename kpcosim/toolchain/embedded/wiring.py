"""What the `connect` statements ask for, worked out without Rumoca, to hold its circuit against.

Where Rumoca cannot evaluate a subscript it joins the whole array, and where it cannot evaluate a
condition it takes every branch. So each connect gets a probe beside it: an assert that carries its
condition and subscripts into the flat model, once for each instance and turn of a loop.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from kpcosim.toolchain.embedded import arrays
from kpcosim.toolchain.embedded.arrays import Array, box, symbolic
from kpcosim.toolchain.embedded.evaluator import Scope
from kpcosim.toolchain.embedded.statements import Edit, Statement, Words, split
from kpcosim.toolchain.embedded.syntax import (
    Declaration,
    FlatModel,
    Node,
    Place,
    Uncovered,
    refusal,
)
from kpcosim.toolchain.embedded.system import equation_residuals
from kpcosim.toolchain.embedded.variables import (
    Component,
    Variable,
    Variables,
    element_name,
    instances,
)

_TAG = "kpcosim probe "
_END = "time"  # stands for a subscript's `end` in a probe, where there is no array to end
_MOVING = "a condition or subscript that is not known before the run"

Net = frozenset[str]  # potentials that are equal


@dataclass(eq=False)
class Connect:
    file: str
    place: Place
    statement: Statement
    wires: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """By instance, the literal connects that it stands for."""

    def __post_init__(self) -> None:
        self.ends = [[_part(x) for x in split(end, ".")] for end in self.statement.arguments]
        every = (subscript for end in self.ends for _, part in end for subscript in part)
        self.computed = [x for x in every if x != (":",) and not "".join(x).isdigit()]

    @property
    def is_plain(self) -> bool:
        return not (self.computed or self.statement.loops or self.statement.conditions)

    def literal_edits(self) -> list[Edit]:
        """None where the instances of its class differ, since they share the text."""
        versions = {tuple(wires) for wires in self.wires.values()}
        if self.is_plain or len(versions) != 1:
            return []
        where = self.statement
        return [
            (where.outermost, where.outermost, " ".join(*versions)),
            (where.start, where.end, ""),
        ]


class _End(NamedTuple):
    text: str
    target: Component | Variable


class Wiring:
    def __init__(self) -> None:
        self._probed: list[list[Connect]] = []
        self._nets: dict[str, Net] = {}
        self._causes: dict[str, list[Connect]] = defaultdict(list)
        self._shaping: set[str] = set()

    @property
    def connects(self) -> list[Connect]:
        return [connect for group in self._probed for connect in group]

    def probes(self, connects: Iterable[Connect], text: str) -> Iterator[Edit]:
        """For the connects of one text. Plain ones in a row share a probe, which is quicker."""
        last = None
        for connect in connects:
            statement = connect.statement
            between = text[last.statement.end : statement.start] if last and last.is_plain else "?"
            if connect.is_plain and not between.strip():
                self._probed[-1].append(connect)
            else:
                terms = [f"if {statement.guard} then 1 else 0"]
                terms += map(_without_end, connect.computed)
                total = " + ".join(f"sum({{{term}}})" for term in terms)
                yield statement.hoisted(f'assert(time > {total}, "{_TAG}{len(self._probed)}")')
                self._probed.append([connect])
            last = connect

    def read_probes(self, model: FlatModel) -> FlatModel:
        """Returns the model without them."""
        variables, kept, pairs = Variables(model), [], []
        components = dict(_components("", variables.top))
        for assertion in model.assertions:
            condition, message, _ = assertion.statement.args
            if not str(message.value).startswith(_TAG):
                kept.append(assertion)
            elif assertion.instance in components:
                terms = _terms(condition.args[1])
                self._shaping.update(*map(variables.uses, terms))
                for connect in self._probed[int(message.value.removeprefix(_TAG))]:
                    ends = _Ends(variables, connect, terms)
                    wires = connect.wires[assertion.instance]
                    for a, b in ends.pairs(components[assertion.instance]):
                        wires.append(f"connect({a.text}, {b.text});")
                        for pair in ends.potentials(a, b):
                            pairs.append(pair)
                            for name in pair:
                                self._causes[name].append(connect)
        self._nets = _nets(pairs)
        return self.shaped(replace(model, assertions=kept))

    def shaped(self, model: FlatModel) -> FlatModel:
        """With the parameters that choose connects marked, so that they cannot be set later."""
        return replace(model, shaping=model.shaping | self._shaping)

    def miswired(self, model: FlatModel) -> Place | None:
        """A connect that the model does not follow, if there is one."""
        built = _nets(_joined(model))
        wrong = [name for name in built | self._nets if built.get(name) != self._nets.get(name)]
        if not wrong:
            return None
        suspects = [connect for name in wrong for connect in self._causes.get(name, ())]
        suspects = suspects or [connect for connect in self.connects if connect.wires]
        suspects.sort(key=lambda connect: (connect.is_plain, bool(connect.literal_edits())))
        return suspects[0].place if suspects else model.place


@dataclass
class _Ends:
    """The connectors that one connect names, in one turn of its loops."""

    variables: Variables
    connect: Connect
    terms: Sequence[Node]

    def pairs(self, instance: Component) -> Iterator[tuple[_End, _End]]:
        try:
            if not arrays.whole_number(arrays.scalar(self._value(self.terms[0], {}))):
                return
            terms = iter(self.terms[1:])
            a, b = (self._resolve(instance, end, terms) for end in self.connect.ends)
            if a.size and b.size:  # else it names a component that its condition has removed
                yield from zip(*(side.flat for side in arrays.alike(a, b)), strict=True)
        except Uncovered as error:
            raise refusal(f"a connect with {error}", self.connect.place) from None

    def potentials(self, a: _End, b: _End) -> Iterator[tuple[str, str]]:
        if isinstance(a.target, Variable) and isinstance(b.target, Variable):
            if a.target.declaration.variability == "varying" and not a.target.declaration.flow:
                yield a.target.name, b.target.name
            return
        if isinstance(a.target, Variable) or isinstance(b.target, Variable):
            raise refusal("a connect of unlike connectors", self.connect.place)
        for name in a.target.keys() | b.target.keys():
            first, second = self._members(a, name), self._members(b, name)
            if first.shape != second.shape:
                raise refusal(f"a connect of connectors unlike in '{name}'", self.connect.place)
            for pair in zip(_listed(first), _listed(second), strict=True):
                yield from self.potentials(*pair)

    def _resolve(
        self, instance: Component, parts: list[tuple[str, list[Words]]], terms: Iterator[Node]
    ) -> Array:
        found = box(_End("", instance))
        for name, subscripts in parts:
            nodes = [next(terms) if x in self.connect.computed else _literal(x) for x in subscripts]
            if any(_END in subscript for subscript in subscripts):
                raise Uncovered(_MOVING)
            members = [self._select(self._members(end, name), nodes) for end in _listed(found)]
            stacked = arrays.stack(members)
            found = stacked.reshape(found.shape + stacked.shape[1:])
        return found

    def _select(self, members: Array, nodes: list[Node | None]) -> Array:
        if not members.size:
            return members
        lengths = itertools.chain(members.shape, itertools.repeat(0))
        pairs = zip(nodes, lengths, strict=False)
        return arrays.select(
            members, [x and self._value(x, {_END: box(length)}) for x, length in pairs]
        )

    def _members(self, owner: _End, name: str) -> Array:
        found = owner.target.get(name) if isinstance(owner.target, dict) else None
        if found is None:
            return arrays.pack([], (0,))
        if isinstance(found, Declaration):
            shape = self.variables.value(found.name).shape
            targets: Iterable[Any] = self.variables.scalars[found.name]
        else:
            components = instances(found)
            shape, targets = components.shape, components.flat
        stem = f"{owner.text}.{name}".removeprefix(".")
        names = (element_name(stem, index) for index in np.ndindex(shape))
        return arrays.pack(map(_End, names, targets), shape)

    def _value(self, node: Node, scope: Scope) -> Array:
        with self.variables.ops.setting("watching", False):
            value = self.variables.evaluator.value(node, self.connect.place, scope)
        if not any(map(symbolic, value.flat)):
            return value
        symbols = (hash(s) for item in value.flat if symbolic(item) for s in ca.symvar(item))
        used = map(self.variables.by_symbol.get, symbols)  # None for the time
        if not all(x and x.role in ("parameter", "calculated") for x in used):
            raise Uncovered(_MOVING)
        return arrays.pack(self.variables.by_default(list(value.flat)), value.shape)


def _listed(ends: Array) -> list[_End]:
    return list(ends.ravel())


def _part(words: Words) -> tuple[str, list[Words]]:
    return "".join(words[:1]), split(words[2:-1], ",") if len(words) > 1 else []


def _without_end(subscript: Words) -> str:
    """An `end` inside further brackets is that of another array, and stays."""
    depths = itertools.accumulate((word == "[") - (word == "]") for word in subscript)
    words = zip(subscript, depths, strict=True)
    return " ".join(f"integer({_END})" if pair == ("end", 0) else pair[0] for pair in words)


def _literal(subscript: Words) -> Node | None:
    return None if subscript == (":",) else Node("literal", int("".join(subscript)))


def _terms(total: Node) -> list[Node]:
    """Of sum({a}) + sum({b}) + …, the a, b, …"""
    if total.kind == "operator":
        return [term for side in total.args for term in _terms(side)]
    return [total.args[0].args[0]]


def _components(name: str, component: Component) -> Iterator[tuple[str, Component]]:
    yield name, component
    for member, found in component.items():
        for index, inner in () if isinstance(found, Declaration) else found.items():
            stem = f"{name}.{member}".removeprefix(".")
            yield from _components(element_name(stem, tuple(i - 1 for i in index)), inner)


def _joined(model: FlatModel) -> Iterator[tuple[str, str]]:
    variables = Variables(model)
    for difference in equation_residuals(variables, model.joints):
        ends = (variables.by_symbol[hash(symbol)] for symbol in ca.symvar(difference.value))
        yield from itertools.pairwise(
            end.name for end in ends if end.declaration.variability == "varying"
        )


def _nets(pairs: Iterable[tuple[str, str]]) -> dict[str, Net]:
    from scipy.cluster.hierarchy import DisjointSet

    sets: DisjointSet[str] = DisjointSet()
    for a, b in pairs:
        sets.add(a)
        sets.add(b)
        sets.merge(a, b)
    return {name: net for net in map(frozenset, sets.subsets()) if len(net) > 1 for name in net}
