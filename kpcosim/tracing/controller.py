"""A sampled controller as two pure functions of vectors."""

from collections.abc import Callable
from dataclasses import dataclass

from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import KpcosimError
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.nests import Nest


@dataclass(frozen=True)
class TracedController:
    """Its kernels serve both loops, the margin and the export."""

    measured: Layout
    references: Layout
    memory: Layout
    size: int
    """The length of u."""

    start: Kernel
    """(measured, references) -> (memory,)"""

    step: Kernel
    """(memory, measured, references) -> (memory, u)"""

    nest: Nest | None = None
    """The form that its memory has in Python."""

    blame: Callable[[Vector, Vector, Vector], str] | None = None
    """The user's line at which a step has made a value that is not finite."""

    post_mortem: Callable[[KpcosimError, Callable[[int], float]], str | None] | None = None
    """The message for a child process that has died or hung, if it did so in this controller.

    Its arguments are that end, and what gives the time of a sample.
    """
