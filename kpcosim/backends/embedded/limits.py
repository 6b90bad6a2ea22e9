"""How large a model may be. Each limit is a count, so the answer is the same on any machine.

The compiler writes out every array and every loop. Without limits, a slip such as `1:1000000000`
would take hours or all of the memory. A grid of 2,000 converters is within all of them.
"""

from dataclasses import dataclass

from kpcosim.backends.embedded.problems import (
    Invalid,
)

MOST_COMPONENTS = 50_000  # each element of an array of them counts, and so does each connector
MOST_BASES = 1000  # of one class, counted as often as each is inherited
MOST_SCALARS = 250_000  # variables and parameters
MOST_ELEMENTS = 1_000_000  # of one array
MOST_ROUNDS = 250_000  # of a loop that is written out, times those of the loops around it
MOST_PRODUCTS = 2_000_000  # in one product or power of matrices
# Of all scalar equations, each written out by itself. With `sum(x)` in the equation of each x[i]
# they grow with the square of the size, and so does the Jacobian.
MOST_OPERATIONS = 5_000_000
LONGEST_STRING = 1_000_000
LARGEST_INTEGER = 2**31 - 1  # that of FMI

_STEPS = 2_000_000  # which take five to ten seconds
_STEPS_PER_SCALAR = 50  # a grid takes a tenth of these
_ELEMENTS_PER_STEP = 10


def require_at_most(count: float, limit: int, what: str) -> None:
    """`what` has {} where the count belongs."""
    if not count <= limit:
        shown = f"{count:,.0f}" if count < 1e15 else f"{count:.3g}"
        raise Invalid(f"{what.replace('{}', shown)}, and the limit is {limit:,}.")


@dataclass
class Budget:
    """The work of one stage of a build. A step is one operation, statement or call."""

    scalars: int = 0
    spent: int = 0

    def spend(self, steps: int = 1, elements: int = 0) -> None:
        self.spent += steps + elements // _ELEMENTS_PER_STEP
        limit = _STEPS + _STEPS_PER_SCALAR * self.scalars
        if self.spent > limit:
            raise Invalid(
                f"working out the model's loops and calls takes more than the limit of {limit:,} "
                "steps. Does a loop or a recursion have no end?"
            )
