"""Modelica's array algebra on NumPy arrays whose elements are numbers or CasADi scalars."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import numpy.typing as npt

from kpcosim.backends.embedded.syntax import Uncovered

Scalar = Any  # bool, int, float, SX, a string or an external object
Array = npt.NDArray[np.object_]  # a scalar value has no axes


def pack(elements: Iterable[Scalar], shape: Sequence[int]) -> Array:
    """NumPy's own constructors would ask an SX for its numbers."""
    return np.fromiter(elements, dtype=object).reshape(shape)


def box(element: Scalar) -> Array:
    return pack([element], ())


def boxed(item: Array | Scalar) -> Array:
    """A row or an element, as iterating over an array gives them."""
    return item if isinstance(item, np.ndarray) else box(item)


def symbolic(element: Scalar) -> bool:
    return isinstance(element, ca.SX)


def scalar(value: Array) -> Scalar:
    if value.ndim:
        raise Uncovered(f"an array of size {list(value.shape)} where a scalar belongs")
    return value.item()


def whole_number(element: Scalar) -> int:
    if symbolic(element) or isinstance(element, str) or element != int(element):
        raise Uncovered("a size, range or subscript that is no fixed whole number")
    return int(element)


def size(value: Array) -> int:
    return whole_number(scalar(value))


def each(function: Callable[..., Scalar], *values: Array) -> Array:
    """Element by element. A scalar goes with any size, and other sizes must agree."""
    shapes = {value.shape for value in values if value.ndim}
    if not shapes:
        return box(function(*(value.item() for value in values)))
    shape = _one_shape(shapes)
    return pack(map(function, *(np.broadcast_to(value, shape).flat for value in values)), shape)


def alike(*values: Array) -> tuple[Array, ...]:
    _one_shape({value.shape for value in values})
    return values


def _one_shape(shapes: set[tuple[int, ...]]) -> tuple[int, ...]:
    if len(shapes) > 1:
        sizes = " and ".join(str(list(shape)) for shape in sorted(shapes))
        raise Uncovered(f"operands of the unequal sizes {sizes}")
    return shapes.pop()


def total(elements: Iterable[Scalar]) -> Scalar:
    return functools.reduce(operator.add, elements, 0)


def multiply(a: Array, b: Array) -> Array:
    if not a.ndim or not b.ndim:
        return each(operator.mul, a, b)
    if a.shape[-1] != b.shape[0]:
        raise Uncovered(f"a product of the sizes {list(a.shape)} and {list(b.shape)}")
    rows = np.atleast_2d(a)
    columns = np.atleast_2d(b.T)
    products = (total(map(operator.mul, row, column)) for row in rows for column in columns)
    return pack(products, a.shape[:-1] + b.shape[1:])


def diagonal(elements: Sequence[Scalar] | Array) -> Array:
    n = len(elements)
    return pack((elements[i] if i == j else 0 for i in range(n) for j in range(n)), (n, n))


def matrix_power(a: Array, exponent: Array) -> Array:
    if size(exponent) < 0:
        raise Uncovered("'^' on anything but scalars, or a square matrix and a whole number")
    return functools.reduce(multiply, [a] * size(exponent), diagonal([1] * len(a)))


def positions(shape: Sequence[int], subscripts: Sequence[Array | None]) -> npt.NDArray[np.intp]:
    """The flat positions that Modelica's subscripts select. None is the colon."""
    if len(subscripts) > len(shape):
        raise Uncovered("more subscripts than an array has dimensions")
    chosen = np.zeros((), np.intp)
    kept = []
    for axis, length in enumerate(shape):
        subscript = subscripts[axis] if axis < len(subscripts) else None
        taken = range(1, length + 1) if subscript is None else [*map(whole_number, subscript.flat)]
        for index in taken:
            if not 1 <= index <= length:
                raise Uncovered(f"the subscript {index}, which lies outside 1:{length}")
        chosen = np.add.outer(chosen * length, np.array(taken, np.intp) - 1)
        kept += [len(taken)] if subscript is None or subscript.ndim else []
    return chosen.reshape(kept)


def select(value: Array, subscripts: Sequence[Array | None]) -> Array:
    chosen = positions(value.shape, subscripts)
    return pack(value.reshape(-1)[chosen.ravel()], chosen.shape)


def replaced(value: Array, subscripts: Sequence[Array | None], part: Array) -> Array:
    chosen = positions(value.shape, subscripts)
    changed = value.copy()
    _one_shape({chosen.shape, part.shape})
    changed.reshape(-1)[chosen.ravel()] = part.ravel()
    return changed


def stack(elements: Sequence[Array]) -> Array:
    return np.stack(alike(*elements)) if elements else pack([], (0,))


def concatenate(axis: int, elements: Sequence[Array], least_axes: int = 0) -> Array:
    axes = max(least_axes, *(element.ndim for element in elements))
    promoted = [item.reshape(item.shape + (1,) * (axes - item.ndim)) for item in elements]
    _one_shape({item.shape[:axis] + item.shape[axis + 1 :] for item in promoted})
    return np.concatenate(promoted, axis)


def fill(value: Array, *sizes: Array) -> Array:
    return np.broadcast_to(value, (*map(size, sizes), *value.shape))


def span(start: Scalar, step: Scalar, stop: Scalar) -> Array:
    if any(map(symbolic, (start, step, stop))) or not step:
        raise Uncovered("a range that is not made of fixed numbers")
    count = max(int((stop - start) / step + 1 + 1e-12), 0)
    return pack((start + step * i for i in range(count)), (count,))


def _linspace(start: Array, stop: Array, count: Array) -> Array:
    a = scalar(start)
    b = scalar(stop)
    n = size(count)
    return pack((a + (b - a) * i / (n - 1) for i in range(n)), (n,))


def _skew(vector: Array) -> Array:
    x, y, z = vector
    return pack([0, -z, y, z, 0, -x, -y, x, 0], (3, 3))


def _symmetric(a: Array) -> Array:
    return pack((a[min(i, j), max(i, j)] for i, j in np.ndindex(a.shape)), a.shape)


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sum": lambda a: box(total(a.flat)),
    "product": lambda a: box(functools.reduce(operator.mul, a.flat, 1)),
    "size": lambda a, axis: select(pack(a.shape, (a.ndim,)), [axis]),
    "scalar": lambda a: a.reshape(()),
    "vector": lambda a: a.reshape(-1),
    "matrix": lambda a: a.reshape((*a.shape, 1, 1)[:2]),
    "identity": lambda n: diagonal([1] * size(n)),
    "diagonal": diagonal,
    "fill": fill,
    "linspace": _linspace,
    "transpose": lambda a: a.swapaxes(0, 1),
    "outerProduct": lambda a, b: multiply(a[:, None], b[None, :]),
    "symmetric": _symmetric,
    "cross": lambda a, b: multiply(_skew(a), b),
    "skew": _skew,
    "cat": lambda axis, *elements: concatenate(size(axis) - 1, elements),
}
