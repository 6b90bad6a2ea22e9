"""Graphs of power lines and of communication links. Nodes count from 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from kpcosim.base.signals import read_only

Edges = Sequence[tuple[int, int]]


def incidence(nodes: int, edges: Edges) -> csr_array:
    """-1 at each edge's first node and +1 at its second. It is shared, and so read-only."""
    return _incidence(nodes, tuple((first, second) for first, second in edges))


@lru_cache(maxsize=64)
def _incidence(nodes: int, edges: Edges) -> csr_array:
    rows = np.array(edges, dtype=int).reshape(-1) - 1
    columns = np.repeat(np.arange(len(edges)), 2)
    signs = np.tile([-1.0, 1.0], len(edges))
    matrix = csr_array((signs, (rows, columns)), shape=(nodes, len(edges)))
    read_only(matrix.data)
    return matrix


def components(
    nodes: int, edges: Edges, kept: Sequence[float] | NDArray[np.float64] = ()
) -> NDArray[np.intp]:
    """A label for each node, from 0, which is the same for nodes that a path joins.

    With `kept`, only the edges for which it is not 0 count.
    """
    if len(kept):
        edges = [edge for edge, keep in zip(edges, kept, strict=True) if keep]
    return _components(nodes, tuple((first, second) for first, second in edges)).copy()


@lru_cache(maxsize=64)
def _components(nodes: int, edges: Edges) -> NDArray[np.intp]:
    from scipy.sparse.csgraph import connected_components

    joins = abs(incidence(nodes, edges))
    return np.asarray(connected_components(joins @ joins.T, directed=False)[1], dtype=np.intp)


def unreached(nodes: int, edges: Edges) -> list[int]:
    """The nodes that no path joins to node 1."""
    labels = components(nodes, edges)
    return [int(i) + 1 for i in np.flatnonzero(labels != labels[0])]


@dataclass(frozen=True)
class Topology:
    """Which of some nodes the lines can join. It holds no real number, so a law may keep it."""

    size: int
    lines: tuple[tuple[int, int], ...]
    chosen: tuple[int, ...]
    """Counted from 0."""

    def islands(self, closed: Any) -> NDArray[np.intp]:
        """A label for each chosen node, which is the same for those that closed lines join."""
        return components(self.size, self.lines, closed)[list(self.chosen)]
