"""Square matrices that are the identity but for some rows, and long products of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Matrix

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class RowUpdate:
    """A step that changes only some entries of a state: x[rows] ← values @ x."""

    rows: Rows
    values: Matrix

    @classmethod
    def identity(cls, width: int) -> "RowUpdate":
        return cls(np.zeros(0, dtype=np.intp), np.zeros((0, width)))

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def then(self, later: "RowUpdate") -> "RowUpdate":
        """The product `later @ self`."""
        values = later.values.copy()
        values[:, self.rows] = 0.0
        values += later.values[:, self.rows] @ self.values
        overwritten = np.zeros(self.width, dtype=bool)
        overwritten[later.rows] = True
        kept = ~overwritten[self.rows]
        return RowUpdate(
            np.concatenate([self.rows[kept], later.rows]),
            np.concatenate([self.values[kept], values]),
        )

    def dense(self) -> Matrix:
        whole = np.eye(self.width)
        whole[self.rows] = self.values
        return whole


def product(factors: Sequence[RowUpdate], sequence: Sequence[int]) -> RowUpdate:
    """The factors at these places, one after the other.

    Neighbours are multiplied in pairs, again and again, and each different pair once. So a sequence
    that repeats itself costs the logarithm of its length.
    """
    while len(sequence) > 1:
        places: dict[tuple[int, ...], int] = {}
        pairs = (tuple(sequence[i : i + 2]) for i in range(0, len(sequence), 2))
        sequence = [places.setdefault(pair, len(places)) for pair in pairs]
        factors = [reduce(RowUpdate.then, (factors[i] for i in pair)) for pair in places]
    return factors[sequence[0]]
