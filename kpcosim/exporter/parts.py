"""A controller cut into the parts that give some of its outputs, by what its kernels depend on."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from kpcosim.base.signals import Layout
from kpcosim.exporter.definition import RECEIVED, SENT
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.kernel import Kernel

Elements = Mapping[str, list[int]]
"""Of each signal, counted from 0."""

_VECTORS = ("memory", "measured", "references")


class Dependencies:
    """What each result of a controller is computed from. A decision on a value counts too."""

    def __init__(self, whole: TracedController) -> None:
        self._layouts: dict[str, Layout] = {vector: getattr(whole, vector) for vector in _VECTORS}
        self._symbols = {v: ca.SX.sym(v, layout.size) for v, layout in self._layouts.items()}
        memory, *given = self._symbols.values()
        # With the numbers put in, a gain of zero joins nothing.
        (self._first_memory,) = map(ca.SX, whole.start.symbolic(*given))
        self._next_memory, self._u = map(ca.SX, whole.step.symbolic(memory, *given))
        self._channels = [
            (vector, name, i)
            for vector, layout in self._layouts.items()
            for name, size in layout.sizes.items()
            for i in range(size)
        ]
        self._first_memory_needs = self._pattern(self._first_memory)
        self._next_memory_needs = self._pattern(self._next_memory)
        self._u_needs = self._pattern(self._u)

    def of_outputs(
        self, outputs: Iterable[int], kept: Iterable[tuple[str, int]] = ()
    ) -> dict[str, Elements]:
        """By vector, all that it takes to go on giving these outputs, and to keep these memories.

        It is a search through the graph of dependencies: each element of the memory that is found
        brings in what it is started from and stepped from.
        """
        memory = self._layouts["memory"]
        found = {memory[name].start + at for name, at in kept}
        for i in outputs:
            found |= _row(self._u_needs, i)
        waiting = [at for at in found if at < memory.size]
        while waiting:
            at = waiting.pop()
            needed = _row(self._first_memory_needs, at) | _row(self._next_memory_needs, at)
            new = needed - found
            found |= new
            waiting += [each for each in new if each < memory.size]
        return self._named(found)

    def of_memory(self, name: str, i: int) -> dict[str, Elements]:
        """By vector, what one step computes this element from."""
        place = self._layouts["memory"][name].start + i
        return self._named(_row(self._next_memory_needs, place))

    def part(self, outputs: Sequence[int], needs: Mapping[str, Elements]) -> TracedController:
        """`needs` holds at least what `of_outputs` gives."""
        places: dict[str, list[int]] = {}
        layouts = {}
        for vector, whole in self._layouts.items():
            needed = needs[vector]
            places[vector] = [whole[name].start + at for name in needed for at in needed[name]]
            layouts[vector] = Layout({name: len(elements) for name, elements in needed.items()})
        memory, *given = (_picked(self._symbols[vector], places[vector]) for vector in _VECTORS)
        first_memory = _picked(self._first_memory, places["memory"])
        next_memory = _picked(self._next_memory, places["memory"])
        return TracedController(
            start=_kernel(given, [first_memory]),
            step=_kernel([memory, *given], [next_memory, _picked(self._u, list(outputs))]),
            size=len(outputs),
            measured=layouts["measured"],
            references=layouts["references"],
            memory=layouts["memory"],
        )

    def _pattern(self, results: Any) -> csr_array:
        """The Jacobian's sparsity: a row for each result, a column for each of `_channels`."""
        everything = ca.vertcat(*self._symbols.values())
        found = ca.jacobian_sparsity(results, everything)
        return csr_array((np.ones(found.nnz()), found.get_triplet()), shape=found.shape)

    def _named(self, places: set[int]) -> dict[str, Elements]:
        named: dict[str, dict[str, list[int]]] = {vector: {} for vector in _VECTORS}
        for place in sorted(places):
            vector, name, i = self._channels[place]
            named[vector].setdefault(name, []).append(i)
        return dict(named)


def with_link_values(
    whole: TracedController, received: Sequence[tuple[str, int]], sent: Sequence[tuple[str, int]]
) -> TracedController:
    """With these elements of its references as RECEIVED, and these of its memory also as SENT."""
    memory = ca.SX.sym("memory", whole.memory.size)
    measured = ca.SX.sym("measured", whole.measured.size)
    references = ca.SX.sym("references", whole.references.size)
    incoming = ca.SX.sym("received", len(received))
    told = ca.SX(references)
    for link, (name, i) in enumerate(received):
        if name in whole.references:
            told[whole.references[name].start + i] = incoming[link]
    (first_memory,) = map(ca.SX, whole.start.symbolic(measured, told))
    next_memory, u = map(ca.SX, whole.step.symbolic(memory, measured, told))

    kept = [*range(whole.memory.size), *(whole.memory[name].start + i for name, i in sent)]
    given = [measured, ca.vertcat(references, incoming)]
    last_memory = ca.vertcat(memory, ca.SX.sym("sent", len(sent)))
    return TracedController(
        start=_kernel(given, [_picked(first_memory, kept)]),
        step=_kernel([last_memory, *given], [_picked(next_memory, kept), ca.densify(u)]),
        size=whole.size,
        measured=whole.measured,
        references=whole.references + Layout({RECEIVED: len(received)}),
        memory=whole.memory + Layout({SENT: len(sent)}),
    )


def _row(pattern: csr_array, row: int) -> set[int]:
    return set(pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]].tolist())


def _picked(column: Any, places: list[int]) -> Any:
    return ca.densify(column[places, 0]) if places else ca.SX(0, 1)


def _kernel(arguments: list[Any], results: list[Any]) -> Kernel:
    return Kernel(ca.Function("kernel", [*arguments, ca.SX(0, 1)], results), np.zeros(0))
