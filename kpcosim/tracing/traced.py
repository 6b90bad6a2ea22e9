"""An array of symbols that behaves as NumPy's does, so that ordinary code can be traced.

CasADi's own types will not do: they are always matrices, and `float()` of one is NaN. Here all that
cannot be traced raises `TracingError`, which says what to write instead.
"""

import operator
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, NoReturn

import casadi as ca
import numpy as np
from scipy.sparse import issparse

from kpcosim.tracing.kernel import sparse

_METHODS = ("sum", "mean", "max", "min", "clip", "dot", "ravel", "any", "all", "cumsum")
"""Those of an array that are NumPy's functions of the same name."""


class TracingError(TypeError):
    """The code needs a signal's value, and has only its symbol."""


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Of at most two dimensions. `value` is a CasADi column, or a matrix if there are two."""

    dtype = np.dtype(float)
    written = False

    def __init__(self, value: Any, shape: tuple[int, ...]) -> None:
        self.value = value
        self.shape = shape

    @classmethod
    def of(cls, array: Any) -> "Traced":
        """From numbers, or from any nest of lists with symbols in it."""
        if isinstance(array, Traced):
            return array
        if issparse(array):
            matrix = ca.SX(sparse(array))
            return cls(matrix, matrix.shape)
        if isinstance(array, list | tuple) and any(np.ndim(item) for item in array):
            return cls.of(np.stack([cls.of(item) for item in array]))
        items = np.asarray(array)
        if items.dtype == object:
            if not all(isinstance(item, Traced | float | int | np.number) for item in items.flat):
                raise TracingError(f"{array!r:.40} is no array of numbers")
            return _shaped(ca.vertcat(*(cls.of(item).value for item in items.flat)), items.shape)
        if items.ndim == 2:
            return cls(ca.SX(sparse(items)), items.shape)
        return _shaped(ca.SX(ca.vec(ca.DM(items.astype(float).ravel()))), items.shape)

    @property
    def column(self) -> Any:
        """All elements, in NumPy's order."""
        return ca.densify(ca.vec(self.value.T) if self.ndim == 2 else self.value)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def T(self) -> "Traced":
        return Traced(self.value.T, self.shape[::-1]) if self.ndim == 2 else self

    def copy(self) -> "Traced":
        return Traced(self.value, self.shape)

    def reshape(self, *shape: Any) -> "Traced":
        return _rearranged(lambda places: places.reshape(*shape), self)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _METHODS:
            raise AttributeError(f"a traced array has no '{name}'")
        return lambda *arguments, **keywords: getattr(np, name)(self, *arguments, **keywords)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single value has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        if isinstance(key, slice) and self.ndim == 1 and key.step is None:  # a common case
            first, end, _ = key.indices(len(self))
            if end <= first:
                return Traced.of([])
            return Traced(self.value[first:end, 0], (end - first,))
        return _rearranged(lambda places: places[_fixed(key)], self)

    def __setitem__(self, key: Any, value: Any) -> None:
        def assigned(places: Any, others: Any) -> Any:
            places[_fixed(key)] = others
            return places

        self.value = _rearranged(assigned, self, value).value
        self.written = True

    def __bool__(self) -> NoReturn:
        raise TracingError(
            "it takes a decision on a signal's value. For 'if', 'and', 'or', min() and max(), "
            "write np.where(condition, a, b), &, |, np.minimum, np.maximum or np.clip"
        )

    def __float__(self) -> NoReturn:
        raise TracingError(
            "it needs a signal's value as a plain number. Write np.sqrt, np.exp and so on in place "
            "of math's functions, leave out float(), and begin an array that you fill with "
            "np.zeros_like(signal)"
        )

    __int__ = __index__ = __float__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", [None])
        if out is not None and not isinstance(out, Traced):
            raise TracingError("it changes a plain array in place. Write a = a + b for a += b")
        if ufunc is np.matmul:
            result = _product(*inputs)
        elif method == "__call__" and not keywords and ufunc.__name__ in _ELEMENTWISE:
            result = _each(_ELEMENTWISE[ufunc.__name__], *inputs)
        else:
            raise _uncovered(ufunc.__name__)
        if out is None or not out.shape:  # NumPy's single values are immutable
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        name = function.__name__
        if name in _COMPOSED:
            return _COMPOSED[name](*arguments, **keywords)
        if name not in _REARRANGING:
            raise _uncovered(name)
        first, *rest = arguments
        if isinstance(first, list | tuple):
            return _rearranged(lambda *places: function(places, *rest, **keywords), *first)
        return _rearranged(lambda places: function(places, *rest, **keywords), first)


def _uncovered(name: str) -> TracingError:
    return TracingError(
        f"np.{name} cannot be traced in this form. Write it with arithmetic, @, np.where and np.sum"
    )


def _fixed(key: Any) -> Any:
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, Traced) for part in parts):
        raise TracingError("it picks elements by a signal's value. Write np.where(condition, a, b)")
    return key


def _shaped(column: Any, shape: tuple[int, ...]) -> Traced:
    if len(shape) > 2:
        raise TracingError("it has an array of more than two dimensions. Write a list of matrices")
    if len(shape) == 2:  # NumPy's order is by rows, and CasADi's by columns
        return Traced(ca.reshape(column, *shape[::-1]).T, shape)
    return Traced(column, shape)


def _rearranged(function: Callable[..., Any], *arrays: Any) -> Traced:
    """NumPy moves the elements' places about, and the symbols follow. Place 0 holds a zero."""
    operands = [Traced.of(array) for array in arrays]
    firsts = np.cumsum([1, *(each.size for each in operands)])
    places = [
        np.arange(a.size).reshape(a.shape) + i for a, i in zip(operands, firsts, strict=False)
    ]
    moved = np.asarray(function(*map(np.asarray, places)))
    pool = ca.vertcat(ca.SX(0), *(each.column for each in operands))
    return _shaped(pool[moved.ravel().tolist(), 0] if moved.size else ca.SX(0, 1), moved.shape)


def _each(function: Callable[..., Any], *arrays: Any) -> Traced:
    operands = [Traced.of(array) for array in arrays]
    shape = np.broadcast_shapes(*(each.shape for each in operands))
    spread: list[Any] = [
        each if each.shape in (shape, ()) else np.broadcast_to(each, shape) for each in operands
    ]
    if 0 in shape:
        return Traced.of(np.zeros(shape))
    return Traced(ca.SX(function(*(each.value for each in spread))), shape)


def _product(left: Any, right: Any) -> Traced:
    a = Traced.of(left)
    b = Traced.of(right)
    if not a.shape or not b.shape or a.shape[-1] != b.shape[0]:
        raise ValueError(f"the shapes {a.shape} and {b.shape} do not fit in a matrix product")
    value = ca.mtimes(a.value.T if a.ndim == 1 else a.value, b.value)
    shape = (*a.shape[:-1], *b.shape[1:])
    return Traced(value if len(shape) == 2 else ca.densify(ca.vec(value)), shape)


def _folded(function: Callable[[Any, Any], Any], empty: float | None = None) -> Any:
    def fold(array: Traced, axis: int | None = None) -> Traced:
        if axis is not None and array.ndim == 2:
            return reduce(function, array.T if axis % 2 else array)
        items = [Traced(item, ()) for item in ca.vertsplit(array.column)] if array.size else []
        if empty is None:
            return Traced.of(reduce(function, items))
        return Traced.of(reduce(function, items, empty))

    return fold


def _clip(value: Any, lower: Any = None, upper: Any = None, **ends: Any) -> Any:
    lower = ends.get("a_min", ends.get("min", lower))
    upper = ends.get("a_max", ends.get("max", upper))
    # Not fmin and fmax, which would turn a NaN into a limit and hide it.
    raised = value if lower is None else np.where(value < lower, lower, value)
    return raised if upper is None else np.where(value > upper, upper, raised)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """Piecewise linear, as the first value plus a clipped ramp for each segment."""
    shares = (np.clip((x - a) / (b - a), 0, 1) for a, b in pairwise(xp))
    return sum(((fp[i + 1] - fp[i]) * share for i, share in enumerate(shares)), fp[0])


def _filled(array: Traced, value: Any, dtype: Any = None) -> Any:
    return Traced.of(np.zeros(array.shape)) + value


def _norm(array: Traced) -> Any:
    return np.sqrt(np.sum(array * array))


def _solve(matrix: Any, right: Any) -> Traced:
    return Traced(ca.solve(Traced.of(matrix).value, Traced.of(right).value), np.shape(right))


def _larger(a: Any, b: Any) -> Any:
    """A NaN comes through, as in NumPy. At a tie the slope is the mean of both sides'."""
    return ca.if_else(a > b, a, ca.if_else(a < b, b, (a + b) / 2))


_SAME = "sqrt exp log log10 log1p expm1 sin cos tan sinh cosh tanh floor ceil sign hypot copysign"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in [*_SAME.split(), "fabs", "fmin", "fmax", "fmod"]},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh")},
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul},
    **{"divide": operator.truediv, "power": operator.pow, "negative": operator.neg},
    **{"less": ca.lt, "less_equal": ca.le, "greater": ca.gt, "greater_equal": ca.ge},
    **{"equal": ca.eq, "not_equal": ca.ne, "absolute": ca.fabs, "positive": lambda a: a},
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    "maximum": _larger,
    "minimum": lambda a, b: -_larger(-a, -b),
    "square": lambda a: a * a,
    "rint": lambda a: a - ca.remainder(a, 1),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
}
_COMPOSED: dict[str, Callable[..., Any]] = {
    "shape": lambda array: array.shape,
    "ndim": lambda array: array.ndim,
    "size": lambda array: array.size,
    "where": lambda condition, a, b: _each(ca.if_else, condition, a, b),
    "clip": _clip,
    "round": np.rint,
    "sum": _folded(np.add, 0.0),
    "prod": _folded(np.multiply, 1.0),
    "any": _folded(np.logical_or, 0.0),
    "all": _folded(np.logical_and, 1.0),
    **dict.fromkeys(("max", "amax"), _folded(np.maximum)),
    **dict.fromkeys(("min", "amin"), _folded(np.minimum)),
    "mean": lambda a, axis=None: np.sum(a, axis) / (a.size if axis is None else a.shape[axis]),
    "cumsum": lambda array: Traced(ca.cumsum(array.column), (array.size,)),
    "diff": lambda array: array[..., 1:] - array[..., :-1],
    "dot": lambda a, b: _product(a, b) if np.ndim(a) and np.ndim(b) else a * b,
    "outer": lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    "append": lambda a, b: np.concatenate([np.ravel(a), np.ravel(b)]),
    "zeros_like": lambda array, dtype=None: _filled(array, 0.0),
    "ones_like": lambda array, dtype=None: _filled(array, 1.0),
    "full_like": _filled,
    "copy": Traced.copy,
    "interp": _interp,
    "norm": _norm,
    "solve": _solve,
}
_REARRANGING = {
    *("concatenate", "stack", "hstack", "vstack", "column_stack", "roll", "flip", "tile", "repeat"),
    *("take", "delete", "reshape", "ravel", "transpose", "squeeze", "expand_dims", "broadcast_to"),
    *("atleast_1d", "atleast_2d", "diag", "diagonal"),
}
