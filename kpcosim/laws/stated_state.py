"""Values that a scenario states for a law's first state, in place of those of its `init`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.signals import Flags, Vector
from kpcosim.tracing.methods import Array
from kpcosim.tracing.nests import mapped


@dataclass(frozen=True)
class StatedEntry:
    """One array of a state, by its name in the nest. In a trace, `values` are coefficients."""

    name: str
    shape: tuple[int, ...]
    values: Vector
    """Row by row."""

    is_stated: Flags
    """For each of them. The others stay as `init` gives them."""

    def laid_over(self, first: Array) -> Array:
        own = np.ravel(first + np.zeros(self.shape))
        found = np.reshape(np.where(self.is_stated, self.values, own), self.shape)[()]
        is_count = isinstance(first, int) and isinstance(found, float) and found.is_integer()
        return int(found) if is_count else found


def with_entries(state: Any, entries: tuple[StatedEntry, ...]) -> Any:
    """An entry that only the law's discrete form has is passed over in the continuous one."""
    if not entries:
        return state
    by_name = {entry.name: entry for entry in entries}

    def stated(name: str, first: Array) -> Array:
        return by_name[name].laid_over(first) if name in by_name else first

    return mapped(state, stated)
