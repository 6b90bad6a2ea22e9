"""Whether two objects give one trace, and differ in its coefficients alone."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from kpcosim.numerics.matrices import dense
from kpcosim.numerics.tracing import Parametric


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
