"""What can be worked out once from a Jacobian's pattern: elimination order, fill and colours.

Sets of states are Python integers used as bit masks, which stay quick for full patterns too.
"""

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array, eye_array

Indices = NDArray[np.intp]


def plan(pattern: Any) -> NDArray[np.int32]:
    """The table that `sparse.h` describes, for a square pattern. The diagonal always counts."""
    stored = with_diagonal(pattern)
    n = stored.shape[0]
    if n == 0:
        return np.zeros(6, dtype=np.int32)
    order, later = _minimum_degree(stored)
    rank = np.argsort(order)

    # An entry's key is its place in the reordered matrix, row by row.
    pivots = np.repeat(np.arange(n), [len(states) for states in later])
    others = rank[np.concatenate(later)]
    diagonal = np.arange(n) * (n + 1)
    keys = np.sort(np.concatenate([pivots * n + others, others * n + pivots, diagonal]))

    colour = colours(stored)
    count = int(colour.max()) + 1
    rows, columns = stored.nonzero()
    by_colour = np.argsort(colour[columns], kind="stable")
    rows = rows[by_colour]
    columns = columns[by_colour]
    parts = [
        np.array([n, len(keys), count, len(rows)]),
        order,
        rank,
        np.searchsorted(keys, np.arange(n + 1) * n),
        np.searchsorted(keys, diagonal),
        order[keys % n],
        colour,
        np.searchsorted(colour[columns], np.arange(count + 1)),
        rows,
        np.searchsorted(keys, rank[rows] * n + rank[columns]),
    ]
    return np.concatenate(parts, dtype=np.int32)


def with_diagonal(pattern: Any) -> Any:
    """The pattern of any shifted Jacobian, as a boolean sparse array."""
    stored = csr_array(pattern, dtype=bool)
    if stored.shape[0] != stored.shape[1]:
        raise ValueError(f"a Jacobian's pattern must be square, not {stored.shape}")
    return stored + eye_array(stored.shape[0], dtype=bool, format="csr")


def colours(pattern: Any) -> Indices:
    """A colour for each column, such that no two of a colour share a row. It is chosen greedily."""
    covered: list[int] = []
    result = []
    for rows in _masks(csc_array(pattern)):
        colour = next((c for c, taken in enumerate(covered) if not taken & rows), len(covered))
        if colour == len(covered):
            covered.append(0)
        covered[colour] |= rows
        result.append(colour)
    return np.array(result, dtype=np.intp)


def _minimum_degree(pattern: Any) -> tuple[Indices, list[Indices]]:
    """The order of elimination, and each pivot's neighbours when its turn comes.

    The state with the fewest neighbours goes first, which keeps the fill small (Tinney and Walker).
    """
    n = pattern.shape[0]
    linked = _masks(csr_array(pattern + pattern.T))  # each state is linked to itself
    queue = [(mask.bit_count(), state) for state, mask in enumerate(linked)]
    heapq.heapify(queue)
    order: list[int] = []
    later: list[Indices] = []
    while len(order) < n:
        degree, pivot = heapq.heappop(queue)
        if degree != linked[pivot].bit_count():
            continue  # queued before its links last changed
        if degree == n - len(order):  # the rest is full, so its order is free
            rest = _members(linked[pivot])
            order.extend(rest.tolist())
            later.extend(rest[i + 1 :] for i in range(len(rest)))
            break
        others = linked[pivot] ^ (1 << pivot)
        linked[pivot] = 0
        order.append(pivot)
        later.append(_members(others))
        for state in later[-1].tolist():
            linked[state] = (linked[state] | others) ^ (1 << pivot)
            heapq.heappush(queue, (linked[state].bit_count(), state))
    return np.array(order, dtype=np.intp), later


def _masks(compressed: Any) -> list[int]:
    """Each row of a square CSR array, or each column of a CSC one."""
    masks = []
    for start, stop in zip(compressed.indptr[:-1], compressed.indptr[1:], strict=True):
        bits = np.zeros(compressed.shape[0], dtype=bool)
        bits[compressed.indices[start:stop]] = True
        masks.append(int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little"))
    return masks


def _members(mask: int) -> Indices:
    packed = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), dtype=np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little").view(bool))
