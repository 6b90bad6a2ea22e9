"""Any nest of arrays, in dictionaries, lists, tuples and objects, as one vector."""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np

from kpcosim.base.signals import Layout
from kpcosim.tracing.methods import Array
from kpcosim.tracing.traced import Traced


class Nest:
    """The form of an example. Each array in it is a signal, named by the way to it."""

    def __init__(self, example: Any, *, reals_only: bool = False) -> None:
        """With `reals_only`, whole numbers and truth values stay as the example has them."""
        self._example = example
        self.shapes: dict[str, tuple[int, ...]] = {
            name: np.shape(leaf)
            for name, leaf in leaves(example).items()
            if not reals_only or np.asarray(leaf).dtype.kind == "f"
        }
        self.layout = Layout({name: int(np.prod(shape)) for name, shape in self.shapes.items()})

    def flatten(self, nest: Any, *, strictly: bool = True) -> Array:
        """A single value fills its whole array. Raises ValueError for a nest of another form."""
        found = leaves(nest)
        missing = self.shapes.keys() - found.keys()
        added = found.keys() - self.shapes.keys()
        if missing or (strictly and added):
            raise ValueError(f"the state began with {_listed(self.shapes)}, not {_listed(found)}")
        parts = [np.zeros(0)]
        for name, shape in self.shapes.items():
            leaf = found[name]
            if np.shape(leaf) != shape:
                if np.size(leaf) != 1:
                    raise ValueError(f"{name} began with the shape {shape}, not {np.shape(leaf)}")
                leaf = np.ravel(leaf)[0] + np.zeros(shape)
            parts.append(np.ravel(leaf))
        return np.concatenate(parts)

    def unflatten(self, vector: Array) -> Any:
        signals = self.layout.split(vector)

        def filled(name: str, leaf: Array) -> Array:
            return signals[name].reshape(self.shapes[name])[()] if name in signals else leaf

        return _rebuilt(self._example, filled, "")

    def widened(self, later: Any) -> "Nest":
        """With each single value that has become an array in a later nest made that array."""
        found = leaves(later)

        def widest(name: str, leaf: Array) -> Array:
            return found[name] if np.size(leaf) == 1 and np.ndim(found.get(name, 0)) else leaf

        return Nest(_rebuilt(self._example, widest, ""))


def leaves(nest: Any) -> dict[str, Array]:
    found: dict[str, Array] = {}
    _rebuilt(nest, found.setdefault, "")
    return found


def mapped(nest: Any, change: Callable[[str, Array], Array]) -> Any:
    """The nest with each array changed. `change` also gets its name."""
    return _rebuilt(nest, change, "")


def _listed(names: Mapping[str, Any]) -> str:
    return ", ".join(names) or "nothing"


def _rebuilt(value: Any, change: Callable[[str, Array], Any], path: str) -> Any:
    """What is neither a number nor a holder of any, such as None or a text, stays as it is."""

    def inner(items: Any) -> Iterator[tuple[Any, Any]]:
        return ((k, _rebuilt(v, change, f"{path}_{k}" if path else str(k))) for k, v in items)

    if isinstance(value, Traced | Real | np.bool_ | np.ndarray):
        return change(path or "state", value)
    if isinstance(value, dict):
        twin = copy.copy(value)
        twin.update(inner(value.items()))
        return twin
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return type(value)(**dict(inner(value._asdict().items())))
    if isinstance(value, tuple | list | deque):
        items = [item for _, item in inner(enumerate(value))]
        return deque(items, value.maxlen) if isinstance(value, deque) else type(value)(items)
    if is_dataclass(value) or (hasattr(value, "__dict__") and not callable(value)):
        twin = copy.copy(value)
        names = [f.name for f in fields(value)] if is_dataclass(value) else list(vars(value))
        for name, item in inner((name, getattr(value, name)) for name in names):
            object.__setattr__(twin, name, item)
        return twin
    return value
