"""While a converter is stopped, its part of a controller's state stands still, lest it wind up.

Its part is its entry in each array that has one for each converter. A controller that reads
`converter_on` sees to this itself, and is left alone.
"""

import copy
from numbers import Integral
from typing import Any

import numpy as np

from kpcosim.laws.law import ENABLED, Law, Samples
from kpcosim.numerics.nests import leaves, mapped
from kpcosim.numerics.tracing import Array, Arrays


def held_step(controller: Any, memory: Any, samples: Samples) -> Any:
    """What the controller's `step` returns."""
    if not _may_hold(getattr(controller, "law", controller), samples):
        return controller.step(memory, samples)
    before = {name: copy.copy(leaf) for name, leaf in leaves(memory).items()}
    answer = controller.step(memory, samples)
    if samples.asked_converter_on or not isinstance(answer, tuple) or len(answer) != 2:
        return answer
    return _held(answer[0], before, samples[ENABLED]), answer[1]


def held_rates(law: Law, state: Any, samples: Samples) -> Any:
    rates = law.rates(state, samples)
    if samples.asked_converter_on or not _may_hold(law, samples):
        return rates
    return _held(rates, dict.fromkeys(leaves(rates), 0.0), samples[ENABLED])


def _may_hold(law: Any, samples: Samples) -> bool:
    if ENABLED not in samples or not getattr(law, "holds_when_stopped", True):
        return False
    return not (isinstance(samples[ENABLED], np.ndarray) and (samples[ENABLED] > 0.5).all())


def _held(nest: Any, before: Arrays, enabled: Array) -> Any:
    def choose(name: str, new: Array) -> Array:
        shape, size = np.shape(new), len(enabled)
        if name not in before or np.shape(before[name]) not in (shape, (), (1,)):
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
