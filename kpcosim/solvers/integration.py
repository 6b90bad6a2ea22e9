"""A system under the error-controlled solver, with its events, as a plant. See `integration.c`."""

from collections.abc import Iterator
from contextlib import contextmanager

from kpcosim.errors import InputError
from kpcosim.host.abi import CompilableSystem, NativePlant
from kpcosim.solvers.course import open_course


@contextmanager
def integrated(system: CompilableSystem, *, tolerance: float) -> Iterator[NativePlant]:
    """The plant of a system at time 0.

    The error allowed in each solver step is `tolerance * (system.nominals + |x|)`.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"The solver's tolerance is {tolerance}. Write one such as 1e-8.")
    yield open_course(system, "integration", tolerance, whole_steps=False)
