"""From the methods of an object to kernels. Its real numbers become their coefficients."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, Generic, TypeVar

import casadi as ca
import numpy as np
from scipy.sparse import issparse, sparray, spmatrix

from kpcosim.base.signals import Layout, Vector
from kpcosim.numerics.matrices import dense
from kpcosim.tracing.kernel import Kernel, sparse
from kpcosim.tracing.traced import Traced, TracingError

Array = Any
"""A NumPy array, or a `Traced` one while it is traced."""

Arrays = Mapping[str, Array]

T = TypeVar("T")

_INERT = frozenset({int, str, bool, slice, type(None)})


class Parametric:
    """Marks a class that is no dataclass, and whose attributes are coefficients all the same."""


class Tracer(Generic[T]):
    """`owner` with a symbol for each real number in it, and in the dataclasses inside it.

    With `constant` the numbers stay, and become part of the kernels' code.
    """

    def __init__(self, owner: T, *, constant: bool = False) -> None:
        symbols: list[Any] = []

        def symbol(value: Any) -> Traced:
            is_matrix = np.ndim(value) == 2  # whose zeros cost no operations
            pattern = sparse(value).sparsity() if is_matrix else ca.Sparsity.dense(np.size(value))
            symbols.append(ca.SX.sym("coefficient", pattern))
            return Traced(symbols[-1], np.shape(value))

        def kept(value: Any) -> Any:
            return Traced.of(value) if issparse(value) else value

        self.owner: T = _mapped(owner, kept if constant else symbol)
        self._objects = [(each, dict(vars(each))) for each in _parametric(self.owner)]
        self._numbers = np.zeros(0) if constant else coefficients(owner)
        self._packed = ca.vertcat(ca.SX(0, 1), *(ca.vec(s.nz[:]) for s in symbols if s.nnz()))

    def check_unchanged(self) -> None:
        """A kernel is pure, so what the code has written into an attribute would be lost."""
        for each, before in self._objects:
            for name, value in vars(each).items():
                if value is not before.get(name) or getattr(value, "written", False):
                    raise TracingError(f"it changes self.{name}. Keep that in the state")

    def kernel(self, arguments: Sequence[Array], results: Sequence[Array]) -> Kernel:
        given = [Traced.of(argument).column for argument in arguments]
        found = [Traced.of(result).column for result in results]
        return Kernel(ca.Function("kernel", [*given, self._packed], found), self._numbers)


def trace(owner: T, definition: Callable[..., Sequence[Array]], *arguments: Layout) -> Kernel:
    """Trace `definition(owner, *signals)`, each of `signals` a mapping in its argument's layout."""
    tracing = Tracer(owner)
    signals = [symbols(layout) for layout in arguments]
    vectors = [stack(layout, each) for layout, each in zip(arguments, signals, strict=True)]
    return tracing.kernel(vectors, definition(tracing.owner, *signals))


def symbols(layout: Layout) -> dict[str, Array]:
    return {name: Traced(ca.SX.sym(name, size), (size,)) for name, size in layout.sizes.items()}


def stack(layout: Layout, signals: Arrays) -> Array:
    """One vector from signals by name."""
    return np.concatenate([np.zeros(0), *(signals[name] for name in layout)])


def coefficients(owner: object) -> Vector:
    """The numbers of an owner's kernels."""
    return form_and_coefficients(owner)[1]


def form_and_coefficients(owner: object) -> tuple[object, Vector]:
    """Owners whose forms are equal differ in their coefficients alone."""
    numbers: list[Any] = [np.zeros(0)]
    return _form(owner, numbers), np.concatenate(numbers)


def _form(value: Any, numbers: list[Any] | None, within: tuple[int, ...] = ()) -> object:
    """What a list or a mapping holds is no coefficient, so there `numbers` is None.

    `within` are those on the way here, to which a part may lead back.
    """
    kind = type(value)
    if kind in _INERT:
        return kind, value
    if isinstance(value, float):
        if numbers is None:
            return value
        numbers.append((value,))
        return float
    if isinstance(value, np.ndarray | sparray | spmatrix):
        array = dense(value)
        if numbers is None or not _is_real(value):
            return kind, array.dtype, array.shape, array.tobytes()
        if array.ndim != 2:
            numbers.append(array.ravel())
            return kind, array.shape, None
        pattern = array.T != 0  # by columns, as CasADi stores a matrix
        numbers.append(array.T[pattern])
        return kind, array.shape, pattern.tobytes()
    if kind is tuple:
        return [_form(item, numbers, within) for item in value]
    parts = _attributes(value)
    if parts or isinstance(value, Parametric):
        return kind, [(name, _form(part, numbers, within)) for name, part in parts.items()]
    if id(value) in within:
        return kind, within.index(id(value))
    within += (id(value),)
    if isinstance(value, tuple | list):
        return kind, [_form(item, None, within) for item in value]
    if isinstance(value, Mapping):
        return kind, [(name, _form(part, None, within)) for name, part in value.items()]
    return kind, value


def _parametric(value: Any) -> list[Parametric]:
    if isinstance(value, Parametric):
        return [value]
    if dataclasses.is_dataclass(value):
        value = tuple(vars(value).values())
    if type(value) is tuple:
        return [found for item in value for found in _parametric(item)]
    return []


def _is_real(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.dtype == float and value.ndim <= 2)
    return isinstance(value, float) or issparse(value)


def _attributes(value: Any) -> dict[str, Any]:
    """Those of an object in which coefficients are sought."""
    if isinstance(value, Parametric):
        return vars(value)
    return {name: getattr(value, name) for name in _fields(value.__class__)}


@lru_cache(maxsize=256)
def _fields(kind: type) -> list[str]:
    if not dataclasses.is_dataclass(kind):
        return []
    return [each.name for each in dataclasses.fields(kind)]


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if _is_real(value):
        return change(value)
    if type(value) is tuple:
        return tuple(_mapped(item, change) for item in value)
    attributes = _attributes(value)
    if not (attributes or isinstance(value, Parametric)):
        return value
    twin = copy.copy(value)
    twin.__dict__.clear()  # of cached properties too
    twin.__dict__.update({name: _mapped(item, change) for name, item in attributes.items()})
    return twin
