"""While a converter is stopped, its part of a controller's state stands still, lest it wind up.

Its part is its entry in each array that has one for each converter, unless that array's name begins
with `link_`. A controller that reads `converter_on` sees to this itself, and is left alone.
"""

import copy
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from kpcosim.laws.law import Law, Samples
from kpcosim.laws.links import ENABLED
from kpcosim.tracing.methods import Array, Arrays
from kpcosim.tracing.nests import leaves, mapped


def held_step(law: Any, step: Callable[[Any, Samples], Any], memory: Any, samples: Samples) -> Any:
    """What a step of this law, or plain controller, returns."""
    if not _may_hold(law, samples):
        return step(memory, samples)
    before = {name: copy.copy(leaf) for name, leaf in leaves(memory).items()}
    answer = step(memory, samples)
    if samples.asked_converter_on or not is_pair(answer):
        return answer
    after, u = answer
    return _held(after, before, samples[ENABLED]), u


def is_pair(answer: Any) -> bool:
    """Whether a step has given a memory and u. Any other answer is passed on, to be refused."""
    return isinstance(answer, tuple) and len(answer) == 2


def held_rates(law: Law, state: Any, samples: Samples) -> Any:
    rates = law.rates(state, samples)
    if samples.asked_converter_on or not _may_hold(law, samples):
        return rates
    return _held(rates, dict.fromkeys(leaves(rates), 0.0), samples[ENABLED])


def _may_hold(law: Any, samples: Samples) -> bool:
    enabled = dict.get(samples, ENABLED)  # at a tenth of the cost of `Samples.get`
    if enabled is None or not getattr(law, "holds_when_stopped", True):
        return False
    all_run = isinstance(enabled, np.ndarray) and (enabled > 0.5).all()  # unknown while traced
    return not all_run


def _held(nest: Any, before: Arrays, enabled: Array) -> Any:
    """The nest, with the entries of stopped converters as they were `before`."""

    def choose(name: str, new: Array) -> Array:
        shape = np.shape(new)
        size = len(enabled)
        if name.startswith("link_") or name not in before:  # a ring has as many links as nodes
            return new
        if np.shape(before[name]) not in (shape, (), (1,)):
            return new
        if not shape:
            if size > 1 or isinstance(new, Integral | np.bool_):  # no converter's own, or a count
                return new
            held: Array = np.where(enabled[0] > 0.5, new, before[name])
            return held[()]
        if size not in (shape[0], shape[-1]) or len(shape) > 2:
            return new
        runs = enabled if shape[-1] == size else enabled[:, None]
        return np.where(runs > 0.5, new, before[name])

    return mapped(nest, choose)
