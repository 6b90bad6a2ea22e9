"""The modifications that reach an element, as a list from the outermost in.

They are never merged: the first that gives a value wins, and each keeps the scope of its names.
"""

import itertools
from collections.abc import Collection, Sequence
from typing import Generic, NamedTuple, TypeVar

from kpcosim.backends.embedded.frontend.tree import ClassElement, Modification
from kpcosim.backends.embedded.problems import (
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node
from kpcosim.errors import suggestion

S = TypeVar("S")  # a scope

_PREFIX_GROUPS = (
    {"constant", "parameter", "discrete"},
    {"input", "output"},
    {"flow", "stream"},
    {"inner", "outer"},
)


class Pick(NamedTuple):
    """Of the values that a modifier gives an array of components, the one for this component."""

    position: int  # from 0
    size: int
    each: bool = False


class Layer(NamedTuple, Generic[S]):
    modification: Modification
    scope: S
    picks: tuple[Pick, ...] = ()
    fresh: int = 0  # how many of the last picks belong to the array that an `each` here would mean
    implied: bool = False  # by the value of a whole record

    def picking(self, index: Sequence[int], shape: Sequence[int]) -> "Layer[S]":
        """For one element of an array of components."""
        picks = (*self.picks, *map(Pick, index, shape))
        return Layer(self.modification, self.scope, picks, self.fresh + len(index), self.implied)


def acts(modification: Modification) -> bool:
    """Whether it changes anything."""
    return bool(modification.binding or modification.arguments or modification.element)


def on_member(layers: Sequence[Layer[S]], name: str, of_record: bool = False) -> list[Layer[S]]:
    """What the layers say of one member. A record's value gives each of its members one."""
    found = []
    for modification, scope, picks, fresh, _ in layers:
        if of_record and modification.binding:
            binding = Node("field", name, (modification.binding,))
            of_member = Modification(modification.place, {}, binding)
            found.append(Layer(of_member, scope, picks, implied=True))
        for argument in modification.arguments.get(name, ()):
            marked = picks
            if argument.each and fresh:
                marked = (*picks[:-fresh], *(pick._replace(each=True) for pick in picks[-fresh:]))
            found.append(Layer(argument, scope, marked))
    return found


def check_names(layers: Sequence[Layer[S]], names: Collection[str], owner: str) -> None:
    for layer in layers:
        for name, (argument, *_) in layer.modification.arguments.items():
            if name == "break":
                raise refusal("'break' in an extends clause", argument.place)
            if name not in names:
                text = f"'{name}' is modified, but {owner} has no such element."
                raise mistake(argument.place, text + suggestion(name, names))


def declarations(layers: Sequence[Layer[S]]) -> list[tuple[ClassElement, S]]:
    """The one in force first, and the original last."""
    found = []
    for layer in layers:
        if layer.modification.element:
            found.append((layer.modification.element, layer.scope))
    for (new, _), (old, _) in itertools.pairwise(found):
        if (new.definition is None) != (old.definition is None):
            raise mistake(new.place, "a class and a component cannot replace each other.")
        if new.definition and old.definition:
            if old.definition.dimensions and not new.definition.dimensions:
                raise refusal(f"a redeclaration without the dimensions of '{new.name}'", new.place)
        elif "replaceable" not in old.prefixes and new.type[-1] != old.type[-1]:
            raise mistake(new.place, f"'{new.name}' is not replaceable at {old.place}.")
    return found


def prefixes(layers: Sequence[Layer[S]]) -> set[str]:
    """A component's. A redeclaration keeps those of a kind that it does not give (MLS 7.3)."""
    found: set[str] = set()
    for modification, *_ in layers:
        if modification.final:
            found.add("final")
        if modification.element is None:
            continue
        given = modification.element.prefixes
        found |= given & {"final", "protected", "evaluate"}
        for group in _PREFIX_GROUPS:
            if found.isdisjoint(group):
                found |= given & group
    return found


def settled(layers: Sequence[Layer[S]], name: str) -> list[Layer[S]]:
    """The modifications in force, where declarations are among the layers (MLS 7.3.2).

    A declaration that is replaced loses its own modifiers, unless it is the original and has no
    constraining clause. The modifiers of every constraining clause stay.
    """
    _check_record_value(layers, name)
    found: list[Layer[S]] = []
    replaced = False
    outermost = None
    for layer in layers:
        modification = layer.modification
        element = layer.modification.element
        is_final = modification.final or (element and "final" in element.prefixes)
        # To say the same again is no change, and libraries do so when they redeclare.
        if outermost and is_final and signature([outermost]) != signature([layer]):
            text = f"'{name}' is final at {modification.place}, and cannot be modified."
            raise mistake(outermost.modification.place, text)
        if not outermost and acts(modification) and not layer.implied:
            outermost = layer
        if element is None:
            found.append(layer)
            continue
        if not replaced or (layer is layers[-1] and not element.constraint):
            found.append(Layer(element.modification, layer.scope, layer.picks))
        if element.constraint:
            found.append(Layer(element.constraint, layer.scope, layer.picks))
        replaced = True
    return found


def _check_record_value(layers: Sequence[Layer[S]], name: str) -> None:
    """A member cannot be given a value from further out than its whole record is."""
    valued = [layer for layer in layers if layer.modification.binding]
    if not valued or valued[0].implied:
        return
    for layer in valued:
        if layer.implied:
            place = layer.modification.place
            text = f"'{name}' cannot be modified: its record has a value at {place}."
            raise mistake(valued[0].modification.place, f"{text} Give the whole record a new one.")


def splits(picks: Sequence[Pick]) -> list[list[Pick]]:
    """The picks that may apply to a value, of which its number of dimensions chooses.

    Tools differ on whether an inner `each` holds for the arrays further out too, which gives the
    first two readings. The last is for an `each` that was left out, as most tools allow.
    """
    last = max((i for i, pick in enumerate(picks) if pick.each), default=-1)
    return [[pick for pick in picks if not pick.each], list(picks[last + 1 :]), []]


def signature(layers: Sequence[Layer[S]], path: str = "") -> dict[str, object]:
    """What the layers set, as it is written, for telling whether two declarations are the same."""
    found: dict[str, object] = {}
    for layer in reversed(layers):
        modification = layer.modification
        if modification.binding:
            found[path] = _written(modification.binding)
        element = modification.element
        if element:
            found[path + ":"] = (
                element.definition.text if element.definition else element.type[-1],
                element.prefixes - {"evaluate"},
                [_written(node) for node in (*element.dimensions, element.condition) if node],
            )
            found |= signature([layer._replace(modification=element.modification)], path)
        for name in modification.arguments:
            found |= signature(on_member([layer], name), f"{path}.{name}")
    return found


def _written(node: Node) -> list[object]:
    return [(part.kind, part.value, len(part.args)) for part in node.walk()]
