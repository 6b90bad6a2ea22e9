"""Objects that differ in their real numbers alone have one form, and so share one trace."""

import dataclasses
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import numpy as np
from scipy.sparse import issparse

from kpcosim.base.signals import Vector
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import form_and_coefficients

T = TypeVar("T")

_PLAIN = (type(None), bool, int, float, str, slice, np.generic, np.ndarray)
_traces: deque[tuple[object, Any]] = deque(maxlen=32)


def traced_once(purpose: Hashable, owner: object, tracer: Callable[[], T]) -> T:
    """What `tracer` makes of `owner`: kernels, alone or in a tuple or dataclass.

    An earlier trace of that form serves again, with this owner's numbers. So `purpose` must tell
    apart all else that the tracer reads. A user's code is traced each time, since it may read
    anything.
    """
    try:
        form, numbers = form_and_coefficients(owner)
        for known, found in reversed(tuple(_traces)):
            if known == (purpose, form):
                return with_coefficients(cast(T, found), numbers)
    except (ValueError, RecursionError):  # of what a user's law holds
        return tracer()
    made = tracer()
    if not _is_ours(owner):
        return made
    _traces.append(((purpose, form), made))
    return with_coefficients(made, numbers)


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


def same_form(one: object, other: object) -> bool:
    """Of two forms. False also where that cannot be told."""
    try:
        return bool(one == other)
    except Exception:  # a user's object may compare in any way
        return False
