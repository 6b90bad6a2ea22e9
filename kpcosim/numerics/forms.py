"""Objects that differ in their real numbers alone have one form, and so share one trace."""

import dataclasses
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, cast

import numpy as np
from scipy.sparse import issparse

from kpcosim.numerics.kernel import Kernel
from kpcosim.numerics.matrices import dense
from kpcosim.numerics.tracing import Parametric, coefficients, snapshot
from kpcosim.signals import Vector

T = TypeVar("T")

_PLAIN = (type(None), bool, int, float, str, slice, np.generic, np.ndarray)
_traces: deque[tuple[Hashable, Any, Any]] = deque(maxlen=32)


def traced_once(purpose: Hashable, owner: object, tracer: Callable[[], T]) -> T:
    """What `tracer` makes of `owner`: kernels, alone or in a tuple or dataclass.

    An earlier trace of that form serves again, with this owner's numbers. So `purpose` must tell
    apart all else that the tracer reads. A user's code is traced each time, since it may read
    anything.
    """
    for known, earlier, found in reversed(tuple(_traces)):
        if known == purpose and same_form(earlier, owner):
            return with_coefficients(cast(T, found), coefficients(owner))
    made = tracer()
    if not _is_ours(owner):
        return made
    _traces.append((purpose, snapshot(owner), made))
    return with_coefficients(made, coefficients(owner))


def with_coefficients(traced: T, numbers: Vector) -> T:
    """With these numbers in each kernel in it."""
    whole: Any = traced
    if isinstance(whole, Kernel):
        whole = whole.with_coefficients(numbers)
    elif type(whole) is tuple:
        whole = tuple(with_coefficients(part, numbers) for part in whole)
    elif dataclasses.is_dataclass(whole) and not isinstance(whole, type):
        parts = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
        kernels = {n: k.with_coefficients(numbers) for n, k in parts.items() if type(k) is Kernel}
        whole = dataclasses.replace(whole, **kernels)
    return cast(T, whole)


def _is_ours(value: Any) -> bool:
    """Whether it is plain data and objects of this package, through and through."""
    if isinstance(value, _PLAIN) or issparse(value):
        return True
    if type(value) in (tuple, list, frozenset, dict):
        return all(map(_is_ours, value.values() if type(value) is dict else value))
    ours = type(value).__module__.startswith("kpcosim.")
    return ours and _is_ours(getattr(value, "__dict__", None))


def same_form(one: Any, other: Any, *, traced: bool = True) -> bool:
    """In doubt it is False. What a list or a mapping holds is not `traced`, and must be equal."""
    if one is other:
        return True
    if isinstance(one, float) and isinstance(other, float):
        return traced or one == other
    if type(one) is not type(other):
        return False
    if issparse(one) or isinstance(one, np.ndarray):
        one, other = dense(one), dense(other)
        if not (traced and one.dtype == other.dtype == float and one.ndim <= 2):
            return np.array_equal(one, other)
        return np.array_equal(one != 0, other != 0) if one.ndim == 2 else one.shape == other.shape
    if isinstance(one, tuple | list):
        traced = traced and type(one) is tuple
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(same_form(a, b, traced=traced) for a, b in pairs)
    if isinstance(one, Mapping):
        traced, names = False, list(one)
        if names != list(other):
            return False
    elif isinstance(one, Parametric):
        one, other, names = vars(one), vars(other), list(vars(one))
        if names != list(other):
            return False
    elif dataclasses.is_dataclass(one):
        one, other, names = vars(one), vars(other), [f.name for f in dataclasses.fields(one)]
    else:
        return (one == other) is True
    return all(same_form(one[name], other[name], traced=traced) for name in names)
