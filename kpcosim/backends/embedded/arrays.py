"""Modelica's array algebra on NumPy arrays whose elements are numbers or CasADi scalars."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import numpy.typing as npt

from kpcosim.backends.embedded import limits
from kpcosim.backends.embedded.problems import (
    Invalid,
    Uncovered,
)

Scalar = Any  # bool, int, float, SX, a string or an external object
Array = npt.NDArray[np.object_]  # a scalar value has no axes

_RANGE_ROUND_OFF = 1e-12  # of a step, so that 0:0.1:0.3 ends at 0.3
_LARGEST_EXACT = 2**63


def check_shape(shape: Sequence[float]) -> None:
    """Before an array is made. An empty axis does not excuse the others, which are looped over."""
    count = math.prod(max(float(length), 1) for length in shape)
    limits.require_at_most(count, limits.MOST_ELEMENTS, "this array has {} elements")


def pack(elements: Iterable[Scalar], shape: Sequence[int]) -> Array:
    """NumPy's own constructors would ask an SX for its numbers."""
    if shape:
        check_shape(shape)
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
        raise Invalid(f"an array of size {list(value.shape)} stands where a scalar belongs.")
    return value.item()


def whole_number(element: Scalar) -> int:
    if symbolic(element):
        raise Uncovered("a size or a vector of subscripts that changes during the run")
    if isinstance(element, str) or not math.isfinite(element) or element != int(element):
        raise Invalid(f"{element!r} stands where a whole number belongs.")
    return int(element)


def size(value: Array) -> int:
    count = whole_number(scalar(value))
    if count < 0:
        raise Invalid(f"{count} stands where a size belongs, and is negative.")
    return count


def each(function: Callable[..., Scalar], *values: Array) -> Array:
    """Element by element. A scalar goes with any size, and other sizes must agree."""
    shapes = {value.shape for value in values if value.ndim}
    if not shapes:
        return box(function(*(value.item() for value in values)))
    shape = _one_shape(shapes)
    operands = [np.broadcast_to(value, shape).flat for value in values]
    return pack(map(function, *operands), shape)


def alike(*values: Array) -> tuple[Array, ...]:
    """The values, which must have one size."""
    _one_shape({value.shape for value in values})
    return values


def _one_shape(shapes: set[tuple[int, ...]]) -> tuple[int, ...]:
    if len(shapes) > 1:
        sizes = " and ".join(str(list(shape)) for shape in sorted(shapes))
        raise Invalid(f"the sizes {sizes} do not go together.")
    return shapes.pop()


def plus(a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, str) and isinstance(b, str):
        check_length(len(a) + len(b))
    return _bounded(a + b)


def times(a: Scalar, b: Scalar) -> Scalar:
    return _bounded(a * b)


def _bounded(result: Scalar) -> Scalar:
    """Python's whole numbers would grow until the memory is full."""
    return float(result) if type(result) is int and abs(result) > _LARGEST_EXACT else result


def check_length(characters: int) -> None:
    limits.require_at_most(characters, limits.LONGEST_STRING, "this string has {} characters")


def total(elements: Iterable[Scalar]) -> Scalar:
    return functools.reduce(operator.add, elements, 0)


def product_count(a: Array, b: Array) -> int:
    """Of scalars, in `multiply`."""
    return a.size * math.prod(b.shape[1:]) if a.ndim else b.size


def multiply(a: Array, b: Array) -> Array:
    """Modelica's `*`: by a scalar, or the product of vectors and matrices."""
    if not a.ndim or not b.ndim:
        return each(times, a, b)
    if a.shape[-1] != b.shape[0]:
        raise Invalid(f"the sizes {list(a.shape)} and {list(b.shape)} cannot be multiplied.")
    _check_products(product_count(a, b))
    rows = np.atleast_2d(a)
    columns = np.atleast_2d(b.T)
    products = (total(map(times, row, column)) for row in rows for column in columns)
    return pack(products, a.shape[:-1] + b.shape[1:])


def _check_products(count: int) -> None:
    limits.require_at_most(count, limits.MOST_PRODUCTS, "this takes {} multiplications")


def diagonal(elements: Sequence[Scalar] | Array) -> Array:
    n = len(elements)
    return pack((elements[i] if i == j else 0 for i in range(n) for j in range(n)), (n, n))


def matrix_power(a: Array, exponent: Array) -> Array:
    if a.shape[0] != a.shape[1]:
        raise Invalid(f"a matrix of size {list(a.shape)} is not square, and so has no power.")
    count = size(exponent)
    _check_products(count * max(product_count(a, a), 1))
    result = diagonal([1] * len(a))
    for _ in range(count):
        result = multiply(result, a)
    return result


def positions(shape: Sequence[int], subscripts: Sequence[Array | None]) -> npt.NDArray[np.intp]:
    """The flat positions that Modelica's subscripts select. None is the colon."""
    if len(subscripts) > len(shape):
        raise Invalid(f"{len(subscripts)} subscripts stand on {len(shape)} dimensions.")
    chosen = np.zeros((), np.intp)
    kept_axes = []
    for axis, length in enumerate(shape):
        subscript = subscripts[axis] if axis < len(subscripts) else None
        taken = range(length) if subscript is None else _from_zero(subscript, length)
        if subscript is None or subscript.ndim:
            kept_axes.append(len(taken))
            check_shape(kept_axes)
        chosen = np.add.outer(chosen * length, np.array(taken, np.intp))
    return chosen.reshape(kept_axes)


def _from_zero(subscript: Array, length: int) -> Sequence[int]:
    numbers = [whole_number(element) for element in subscript.flat]
    for number in numbers:
        if not 1 <= number <= length:
            raise Invalid(f"the subscript {number} lies outside 1:{length}.")
    return [number - 1 for number in numbers]


def select(value: Array, subscripts: Sequence[Array | None]) -> Array:
    chosen = positions(value.shape, subscripts)
    return pack(value.flat[chosen.ravel()], chosen.shape)


def replaced(value: Array, subscripts: Sequence[Array | None], part: Array) -> Array:
    """A copy, with the part in place of what the subscripts select."""
    chosen = positions(value.shape, subscripts)
    _one_shape({chosen.shape, part.shape})
    changed = value.copy()
    changed.reshape(-1)[chosen.ravel()] = part.ravel()
    return changed


def stack(elements: Sequence[Array]) -> Array:
    if not elements:
        return pack([], (0,))
    check_shape((len(elements), *elements[0].shape))
    return np.stack(alike(*elements))


def concatenate(axis: int, elements: Sequence[Array], least_axes: int = 0) -> Array:
    """Along an axis, from 0. An element with too few axes gets more of length 1."""
    axes = max(least_axes, *(element.ndim for element in elements))
    if not 0 <= axis < axes:
        raise Invalid(f"arrays of {axes} dimensions cannot be joined along number {axis + 1}.")
    promoted = [item.reshape(item.shape + (1,) * (axes - item.ndim)) for item in elements]
    _one_shape({item.shape[:axis] + item.shape[axis + 1 :] for item in promoted})
    check_shape([sum(item.size for item in promoted)])
    return np.concatenate(promoted, axis)


def fill(value: Array, *sizes: Array) -> Array:
    shape = (*map(size, sizes), *value.shape)
    check_shape(shape)
    return np.broadcast_to(value, shape)


def span(start: Scalar, step: Scalar, stop: Scalar) -> Array:
    """The range `start:step:stop`."""
    if any(map(symbolic, (start, step, stop))):
        raise Uncovered("a range that is not made of fixed numbers")
    if not step:
        raise Invalid("the step of a range cannot be zero.")
    length = max((stop - start) / step + 1 + _RANGE_ROUND_OFF, 0)
    limits.require_at_most(length // 1, limits.MOST_ELEMENTS, "this range has {} elements")
    count = int(length)
    return pack((start + step * i for i in range(count)), (count,))


def _identity(count: Array) -> Array:
    n = size(count)
    check_shape((n, n))
    return diagonal([1] * n)


def _linspace(start: Array, stop: Array, count: Array) -> Array:
    a = scalar(start)
    b = scalar(stop)
    n = size(count)
    if n < 2:
        raise Invalid("'linspace' needs at least two points.")
    return pack((a + (b - a) * i / (n - 1) for i in range(n)), (n,))


def _skew(vector: Array) -> Array:
    if len(vector) != 3:
        raise Invalid("'cross' and 'skew' need vectors of three elements.")
    x, y, z = vector
    return pack([0, -z, y, z, 0, -x, -y, x, 0], (3, 3))


def _symmetric(a: Array) -> Array:
    return pack((a[min(i, j), max(i, j)] for i, j in np.ndindex(a.shape)), a.shape)


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sum": lambda a: box(total(a.flat)),
    "product": lambda a: box(functools.reduce(times, a.flat, 1)),
    "size": lambda a, axis: select(pack(a.shape, (a.ndim,)), [axis]),
    "scalar": lambda a: a.reshape(()),
    "vector": lambda a: a.reshape(-1),
    "matrix": lambda a: a.reshape((*a.shape, 1, 1)[:2]),
    "identity": _identity,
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
