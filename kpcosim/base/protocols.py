"""What the parts know of each other. `host/kp_native.h` is the same in C.

A plant or system that cannot go on raises `SimulationError`. Vectors that a method returns may be
overwritten by its next call.
"""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from kpcosim.base.signals import Layout, Vector

Progress = Callable[[str, float], None]
"""Is told what is being done, and the fraction of that which is done."""


def no_progress(stage: str, fraction: float) -> None:
    """For callers that do not follow the progress."""


class Controller(Protocol):
    """A sampled controller. `samples` maps each measured signal's name to its values."""

    def init(self, samples: Mapping[str, Vector], /) -> Any:
        """The memory before the first step, from the first samples."""

    def step(self, memory: Any, samples: Mapping[str, Vector], /) -> tuple[Any, ArrayLike]:
        """The new memory, and the input to hold from this sample on."""


class Plant(Protocol):
    """Anything that the loop can step from time 0: an FMU, a solver on one, a surrogate."""

    inputs: Layout
    outputs: Layout

    whole_steps: bool
    """True for a discrete map, which only ever advances by the one period it was made for."""

    def read(self) -> Vector:
        """The outputs now, under the inputs of the last step (at first, the start inputs)."""

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        """Go from `time` by `step`, under the input `inputs + slopes * (t - time)`."""


class System(Protocol):
    """A continuous-time model with events, ẋ = f(t, x, v) and y = h(t, x, v), at time 0."""

    inputs: Layout
    outputs: Layout
    start_state: Vector
    start_inputs: Vector
    nominals: Vector
    """The size of each state, positive and finite, for absolute tolerances."""

    indicator_count: int

    def patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        """Where ∂f/∂x, ∂f/∂v, ∂h/∂x and ∂h/∂v may be nonzero. Unknown means full."""

    def derivatives(self, t: float, x: Vector, v: Vector) -> Vector: ...

    def observe(self, t: float, x: Vector, v: Vector) -> Vector: ...

    def indicators(self, t: float, x: Vector, v: Vector) -> Vector:
        """An event is due where one of these passes between > 0 and <= 0."""

    def complete_step(self, t: float, x: Vector, v: Vector) -> bool:
        """Accept a solver step. True asks for an event."""

    def update(self, t: float, x: Vector, before: Vector, after: Vector) -> tuple[Vector, float]:
        """Handle an event, in which the inputs may jump from `before` to `after`.

        Returns the state after it and the time of the next time event, or infinity. A solver
        calls this once at time 0, too.
        """


class OpenSystem(System, Protocol):
    """A system that a continuous law can be closed around."""

    def output_rates(self, t: float, x: Vector, v: Vector, dx: Vector, dv: Vector | None) -> Vector:
        """dy/dt while x and v move at the rates `dx` and `dv`."""
