"""The order in which outputs are evaluated, and the algebraic loops among them."""

from collections.abc import Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kpcosim.base.signals import Indices
from kpcosim.coupling.network import Network


class Stage(NamedTuple):
    """Sources that are found together: by one call of one part, or by solving their loop."""

    sources: list[int]
    is_loop: bool


def dependencies(network: Network, first: int) -> csr_array:
    """Which sources each source may follow at once. Those of the parts before `first` are given."""
    follows = csr_array(network.feedthrough @ abs(network.gains))
    if first:
        given = network.sources[first - 1].stop
        follows.data[: follows.indptr[given]] = 0.0
    follows.eliminate_zeros()
    return follows


def stages(network: Network, follows: csr_array, wanted: Sequence[int]) -> list[Stage]:
    """For the `wanted` sources, so that each stage needs only those before it.

    A loop is a strongly connected component of `follows`. Outside loops, the outputs of one part
    that lie equally deep in that graph share a call.
    """
    is_wanted = set(wanted)
    merged: dict[object, Stage] = {}
    for depth, members in components(follows):
        sources = [source for source in members if source in is_wanted]
        if not sources:
            continue
        first = sources[0]
        if len(sources) > 1 or follows[first, first]:
            merged[depth, first] = Stage(sources, is_loop=True)
        else:
            part = network.source_pins[first].part
            merged.setdefault((depth, part), Stage([], is_loop=False)).sources.append(first)
    return list(merged.values())


def components(follows: csr_array) -> list[tuple[int, list[int]]]:
    """The strongly connected components, each after all that it follows, with its depth."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(follows, connection="strong")
    members: list[list[int]] = [[] for _ in range(count)]
    for node, label in enumerate(labels):
        members[label].append(node)
    graph: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
    for later, earlier in zip(*follows.nonzero(), strict=True):
        if labels[later] != labels[earlier]:
            graph.add(int(labels[later]), int(labels[earlier]))
    graph.prepare()
    found = []
    depth = 0
    while ready := graph.get_ready():
        found += [(depth, members[label]) for label in ready]
        graph.done(*ready)
        depth += 1
    return found


def event_order(network: Network, first: int) -> Indices:
    """The parts from `first` on, counted from there, each after those whose switching it reads."""
    number = {part.name: i for i, part in enumerate(network.parts[first:])}
    follows = np.zeros((len(number), len(number)))
    for sink, source in zip(*network.gains.nonzero(), strict=True):
        reader = network.sink_pins.get(int(sink))
        writer = network.source_pins.get(int(source))
        if reader is None or writer is None:  # a signal of the plant
            continue
        if reader.part not in number or writer.part not in number:
            continue
        if not (writer.variable.is_continuous and reader.variable.is_continuous):
            follows[number[reader.part], number[writer.part]] = 1.0
    order = [part for _, members in components(csr_array(follows)) for part in members]
    return np.array(order, dtype=np.intp)


def reached(follows: csr_array, direct: csr_array) -> csr_array:
    """What each source depends on: what it does `direct`ly, and what all that it follows do."""
    total = direct.astype(bool)
    while True:
        wider = total + follows.astype(bool) @ total
        if wider.nnz == total.nnz:
            return csr_array(total)
        total = wider
