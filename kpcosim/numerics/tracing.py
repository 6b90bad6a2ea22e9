"""Tracing the methods of a dataclass whose numbers are `casadi.DM` fields."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from kpcosim.numerics.kernel import Kernel
from kpcosim.signals import Layout, Vector

Column = Any
"""A CasADi column: numbers, or symbols while it is traced."""

Columns = Mapping[str, Column]

T = TypeVar("T")


def trace(owner: T, definition: Callable[..., Sequence[Column]], *arguments: Layout) -> Kernel:
    """Trace `definition(owner, *signals)`, each of `signals` a mapping in its argument's layout.

    Every DM in `owner`, and in the dataclasses inside it, becomes a coefficient of the kernel.
    """

    def with_symbols(*vectors: Column, **symbols: Column) -> Sequence[Column]:
        signals = [layout.split(vector) for layout, vector in zip(arguments, vectors, strict=True)]
        return definition(_mapped(owner, lambda name, _: symbols[name]), *signals)

    return Kernel.trace(with_symbols, [layout.size for layout in arguments], coefficients(owner))


def coefficients(owner: object) -> dict[str, ca.DM]:
    found: dict[str, ca.DM] = {}
    _mapped(owner, lambda name, value: found.setdefault(name, value))
    return found


def stack(layout: Layout, signals: Columns) -> Column:
    """One column from signals by name."""
    return ca.vertcat(ca.SX(0, 1), *(signals[name] for name in layout))


def numbers(column: Column) -> Vector:
    """A column of numbers for NumPy, whose functions CasADi warns against on its own types."""
    return np.array(ca.DM(column).full()).ravel()


def clip(value: Column, lower: Column, upper: Column) -> Column:
    # Not fmin and fmax, which would turn a NaN into a limit and hide it.
    return ca.if_else(value > upper, upper, ca.if_else(value < lower, lower, value))


def _mapped(value: Any, change: Callable[[str, ca.DM], Any], name: str = "c") -> Any:
    if isinstance(value, ca.DM):
        return change(name, value)
    if isinstance(value, tuple):
        return tuple(_mapped(item, change, f"{name}_{i}") for i, item in enumerate(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: _mapped(getattr(value, field.name), change, f"{name}_{field.name}")
            for field in dataclasses.fields(value)
        }
        return dataclasses.replace(value, **fields)
    return value
