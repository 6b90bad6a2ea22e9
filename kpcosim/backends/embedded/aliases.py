"""Variables that are equal, or each other's negative, share a start value."""

from collections.abc import Iterator, Sequence

import casadi as ca

from kpcosim.backends.embedded import sorting
from kpcosim.backends.embedded.arrays import Scalar, symbolic
from kpcosim.backends.embedded.scalars import symbols
from kpcosim.backends.embedded.sorting import Residual, Solution
from kpcosim.backends.embedded.variables import Variables


def offered_starts(variables: Variables, solution: Solution) -> Iterator[tuple[ca.SX, Scalar]]:
    """Expressions in solved form, each with the start value of a variable that equals it."""
    for symbol, value in zip(solution.symbols, solution.values, strict=True):
        if (start := variables.start(symbol)) is not None:
            yield from ((sign * value, sign * start) for sign in (1, -1))


def solve(
    variables: Variables, residuals: Sequence[Residual], unknowns: Sequence[ca.SX]
) -> Solution:
    """A start value picks the solution of a nonlinear loop, also from an alias outside it."""
    solution = sorting.solve(residuals, unknowns, variables.has_guess)
    torn = [x for loop in solution.loops if not loop.linear for x in ca.symvar(loop.unknowns)]
    if not (open_ := {hash(symbol) for symbol in torn if not variables.has_guess(symbol)}):
        return solution
    offers = {
        hash(value): (value, start)  # holding the value keeps its hash from being used again
        for value, start in offered_starts(variables, solution)
        if (symbolic(start) or start) and open_ & symbols(value)  # a library's default is 0
    }
    if not offers:
        return solution
    for symbol, value in zip([*torn, *solution.symbols], [*torn, *solution.values], strict=True):
        if hash(value) in offers:
            variables.guesses[hash(symbol)] = offers[hash(value)][1]
    return sorting.solve(residuals, unknowns, variables.has_guess)
