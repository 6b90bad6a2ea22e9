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
        start = variables.start(symbol)
        if start is not None:
            yield value, start
            yield -value, -start


def solve(
    variables: Variables, residuals: Sequence[Residual], unknowns: Sequence[ca.SX]
) -> Solution:
    """A start value picks the solution of a nonlinear loop, also from an alias outside it."""
    solution = sorting.solve(residuals, unknowns, variables.has_guess)
    nonlinear = [loop for loop in solution.loops if not loop.linear]
    torn = [symbol for loop in nonlinear for symbol in ca.symvar(loop.unknowns)]
    without_guess = {hash(symbol) for symbol in torn if not variables.has_guess(symbol)}
    if not without_guess:
        return solution
    offers = {}
    for value, start in offered_starts(variables, solution):
        is_chosen = symbolic(start) or start != 0  # a library's default is 0
        if is_chosen and without_guess & symbols(value):
            offers[hash(value)] = value, start  # holding the value keeps its hash from being reused
    if not offers:
        return solution
    for symbol, value in zip([*torn, *solution.symbols], [*torn, *solution.values], strict=True):
        if hash(value) in offers:
            _, start = offers[hash(value)]
            variables.guesses[hash(symbol)] = start
    return sorting.solve(residuals, unknowns, variables.has_guess)
