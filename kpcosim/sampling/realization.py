"""A law as it runs on a processor: a pure function from (memory, samples) to (memory, input)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from kpcosim.laws.law import Law
from kpcosim.numerics.kernel import Kernel
from kpcosim.numerics.tracing import Column, Columns, stack, trace
from kpcosim.signals import Layout


class Realization(Protocol):
    """The law's theorems need the next sample. A realization is one way to do without it."""

    @property
    def law(self) -> Law: ...

    @property
    def measured(self) -> Layout: ...

    @property
    def memory(self) -> Layout: ...

    def start(self, samples: Columns, references: Columns) -> Columns: ...

    def step(
        self, memory: Columns, samples: Columns, references: Columns
    ) -> tuple[Columns, Column]: ...


def past(layout: Layout, age: int) -> Layout:
    """The layout of samples `age` periods old, under names such as `V_1`."""
    return Layout({f"{name}_{age}": size for name, size in layout.sizes.items()})


def remember(layout: Layout, age: int, samples: Columns) -> dict[str, Column]:
    return {f"{name}_{age}": samples[name] for name in layout}


def recall(layout: Layout, age: int, memory: Columns) -> dict[str, Column]:
    return {name: memory[f"{name}_{age}"] for name in layout}


@dataclass(frozen=True)
class Shifted:
    """The paper's realization: the law on samples k − 2, k − 1 and k gives u_k."""

    law: Law

    @property
    def measured(self) -> Layout:
        return self.law.measured

    @property
    def memory(self) -> Layout:
        return self.law.memory + past(self.measured, 1) + past(self.measured, 2)

    def start(self, samples: Columns, references: Columns) -> Columns:
        return self._keep(self.law.start(samples, references), samples, samples)

    def step(
        self, memory: Columns, samples: Columns, references: Columns
    ) -> tuple[Columns, Column]:
        a, b = recall(self.measured, 2, memory), recall(self.measured, 1, memory)
        kept, u = self.law.update(memory, a, b, samples, samples, references)
        return self._keep(kept, b, samples), u

    def _keep(self, kept: Columns, older: Columns, newer: Columns) -> Columns:
        return {**kept, **remember(self.measured, 2, older), **remember(self.measured, 1, newer)}


class TracedController:
    """A realization as kernels. They serve both loops, the margin and the export."""

    def __init__(self, realization: Realization) -> None:
        self.realization = realization
        self.measured = realization.measured
        self.references = realization.law.references
        self.memory = realization.memory
        self.size = realization.law.size

    @cached_property
    def start(self) -> Kernel:
        """(measured, references) -> (memory,)"""

        def definition(owner: Realization, samples: Columns, references: Columns) -> list[Column]:
            return [stack(self.memory, owner.start(samples, references))]

        return trace(self.realization, definition, self.measured, self.references)

    @cached_property
    def step(self) -> Kernel:
        """(memory, measured, references) -> (memory, u)"""

        def definition(owner: Realization, *signals: Columns) -> list[Column]:
            memory, u = owner.step(*signals)
            return [stack(self.memory, memory), u]

        return trace(self.realization, definition, self.memory, self.measured, self.references)
