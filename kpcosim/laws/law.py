"""What the two laws have in common. Each is a frozen dataclass of pure, traceable methods."""

from dataclasses import dataclass
from typing import Protocol

from kpcosim.numerics.solvers.closed_loop import ContinuousLaw
from kpcosim.numerics.tracing import Column, Columns, clip, stack, trace
from kpcosim.signals import Layout, Vector


@dataclass(frozen=True)
class Limits:
    lower: Column
    upper: Column


def limited(u: Column, limits: Limits | None) -> Column:
    return u if limits is None else clip(u, limits.lower, limits.upper)


class Law(Protocol):
    @property
    def period(self) -> Column: ...

    @property
    def limits(self) -> Limits | None: ...

    @property
    def size(self) -> int:
        """The number of inputs."""

    @property
    def measured(self) -> Layout: ...

    @property
    def references(self) -> Layout: ...

    @property
    def state(self) -> Layout:
        """The state of the continuous law."""

    @property
    def memory(self) -> Layout:
        """What the discrete law keeps: the state, and perhaps more."""

    def start(self, samples: Columns, references: Columns) -> Columns:
        """The first memory."""

    def output(self, state: Columns, samples: Columns, references: Columns) -> Column:
        """u of the continuous law."""

    def rates(
        self, state: Columns, samples: Columns, slopes: Columns, references: Columns
    ) -> Columns:
        """The state's derivative in the continuous law."""

    def project(self, state: Columns) -> Columns:
        """The nearest state that the limits allow."""

    def update(
        self, memory: Columns, a: Columns, b: Columns, c: Columns, now: Columns, references: Columns
    ) -> tuple[Columns, Column]:
        """The discrete law on three consecutive samples, oldest first: new memory, and u.

        `now` is what the feed-forward takes as the present.
        """


def continuous(law: Law, nominals: Vector) -> ContinuousLaw:
    """The baseline's kernels."""
    state, measured, references = law.state, law.measured, law.references
    return ContinuousLaw(
        measured=measured,
        references=references,
        start=trace(law, lambda law, m, r: [stack(state, law.start(m, r))], measured, references),
        output=trace(law, lambda law, c, m, r: [law.output(c, m, r)], state, measured, references),
        rates=trace(
            law,
            lambda law, c, m, dm, r: [stack(state, law.rates(c, m, dm, r))],
            *(state, measured, measured, references),
        ),
        project=trace(law, lambda law, c: [stack(state, law.project(c))], state),
        nominals=nominals,
    )
