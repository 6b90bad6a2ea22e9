"""From equations in any order to assignments, and to loops for what no assignment can solve."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np
import numpy.typing as npt
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
)
from kpcosim.backends.embedded.scalars import symbols
from kpcosim.errors import InputError

_ZERO = ca.SX(0)


class Residual(NamedTuple):
    value: ca.SX
    place: Place
    rough: frozenset[int] = frozenset()  # symbols that it depends on through a jump


class AlgebraicLoop(NamedTuple):
    """Unknowns that the runtime iterates on, until the residuals are zero."""

    unknowns: ca.SX
    residuals: ca.SX
    linear: bool
    place: Place


@dataclass
class Solution:
    """Each solved symbol as an expression of the knowns and of the loops' unknowns."""

    symbols: list[ca.SX] = field(default_factory=list)
    values: list[ca.SX] = field(default_factory=list)
    loops: list[AlgebraicLoop] = field(default_factory=list)

    def express(self, expressions: Sequence[ca.SX]) -> list[ca.SX]:
        return substitute(expressions, self.symbols, self.values)

    def sources(self, expression: ca.SX) -> set[int]:
        """The hashes of what an expression in solved form depends on, also by way of loops."""
        found = symbols(expression)
        for loop in reversed(self.loops):
            if not found.isdisjoint(symbols(loop.unknowns)):
                found |= symbols(loop.residuals)
        return found


def singular(place: Place, more: str = "") -> InputError:
    text = "the model is singular: this equation constrains what others have fixed"
    return mistake(place, f"{text}{more}.")


def left_open(unknown: ca.SX, place: Place) -> InputError:
    return mistake(place, f"the equations leave '{unknown}' open. Is the circuit's ground missing?")


def column(elements: Sequence[ca.SX | float]) -> ca.SX:
    """A dense vector, also of no elements."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *elements))


def elements(vector: ca.SX) -> list[ca.SX]:
    return list(ca.vertsplit(vector)) if vector.numel() else []


def substitute(
    expressions: Sequence[ca.SX | float], symbols: Sequence[ca.SX], values: Sequence[ca.SX | float]
) -> list[ca.SX]:
    return elements(ca.substitute(column(expressions), column(symbols), column(values)))


def resolve(symbols: Sequence[ca.SX], values: Sequence[ca.SX]) -> list[ca.SX]:
    """The values, each with the symbols before it replaced by theirs."""
    if not symbols:
        return []
    [resolved], _ = ca.substitute_inplace([column(symbols)], [column(values)], [], False)
    return elements(resolved)


def incidence(expressions: Sequence[ca.SX], symbols: Sequence[ca.SX]) -> csr_array:
    """Which of the symbols each expression holds."""
    index = {hash(symbol): i for i, symbol in enumerate(symbols)}
    rows = []
    for expression in expressions:
        held = map(hash, ca.symvar(expression))
        rows.append([index[key] for key in held if key in index])
    return pattern_of(rows, len(symbols))


def pattern_of(rows: Sequence[Collection[int]], width: int) -> csr_array:
    """From the columns that each row holds."""
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    columns = np.array([i for row in rows for i in sorted(row)], np.int32)
    return csr_array((np.ones(len(columns), bool), columns, starts), (len(rows), width))


def partners(pattern: csr_array) -> npt.NDArray[np.signedinteger]:
    """Each equation's unknown, or -1, when as many as can be are paired."""
    return maximum_bipartite_matching(pattern, perm_type="column")


def unmatched(pattern: csr_array) -> tuple[list[int], list[int]]:
    """The equations and the unknowns that are left over."""
    taken = partners(pattern)
    spare = np.setdiff1d(np.arange(pattern.shape[1]), taken)
    return np.flatnonzero(taken < 0).tolist(), spare.tolist()


def solve(
    residuals: Sequence[Residual], unknowns: Sequence[ca.SX], has_guess: Callable[[ca.SX], bool]
) -> Solution:
    """Block by block, in lower triangular order. `has_guess` tells a symbol with a start value."""
    pattern = incidence([residual.value for residual in residuals], unknowns)
    spare, _ = unmatched(pattern)
    if spare:
        raise singular(residuals[spare[0]].place)
    solution = Solution()
    for rows, columns in blocks(pattern):
        block = [residuals[i] for i in rows]
        if len(block) > 1:
            _tear(block, [unknowns[j] for j in columns], has_guess, solution)
        else:
            _isolate(block[0], unknowns[columns[0]], solution)
    solution.values = resolve(solution.symbols, solution.values)
    loop_residuals = [item for loop in solution.loops for item in elements(loop.residuals)]
    solved = iter(solution.express(loop_residuals))
    solution.loops = [
        loop._replace(residuals=column([next(solved) for _ in range(loop.unknowns.numel())]))
        for loop in solution.loops
    ]
    return solution


def propagate(
    residuals: Sequence[Residual], unknowns: Sequence[ca.SX], vague: set[int]
) -> Solution:
    """The unknowns that follow one by one, from equations that hold nothing `vague`."""
    solution = Solution()
    unsolved = {hash(symbol): symbol for symbol in unknowns}
    waiting = [(residual, symbols(residual.value)) for residual in residuals]
    waiting = [(residual, held) for residual, held in waiting if vague.isdisjoint(held)]
    while True:
        ready = [(residual, held) for residual, held in waiting if len(unsolved.keys() & held) == 1]
        if not ready:
            break
        waiting = [
            (residual, held) for residual, held in waiting if len(held & unsolved.keys()) > 1
        ]
        for residual, held in ready:
            for key in held & unsolved.keys():  # none, if another equation has just given it
                slope = _slope(residual, unsolved[key])
                if slope is not None and not slope.is_zero():
                    _assign(residual, unsolved.pop(key), slope, solution)
    solution.values = resolve(solution.symbols, solution.values)
    return solution


def blocks(pattern: csr_array) -> Iterator[tuple[list[int], list[int]]]:
    """The rows and columns of each block that must be solved at once, the independent first."""
    if not pattern.shape[0]:
        return
    rows, columns = pattern.nonzero()
    sparsity = ca.Sparsity.triplet(*pattern.shape, rows.tolist(), columns.tolist())
    count, row_order, column_order, starts, *_ = sparsity.btf()
    for k in range(count):
        yield row_order[starts[k] : starts[k + 1]], column_order[starts[k] : starts[k + 1]]


def _slope(residual: Residual, unknown: ca.SX) -> ca.SX | None:
    """The factor of an unknown that appears linearly."""
    if hash(unknown) in residual.rough:
        return None
    slope = ca.densify(ca.jacobian(residual.value, unknown))
    is_linear = slope.is_constant() or not ca.depends_on(slope, unknown)
    return slope if is_linear else None


def _assign(residual: Residual, unknown: ca.SX, slope: ca.SX, solution: Solution) -> None:
    rest = ca.substitute(residual.value, unknown, _ZERO)
    solution.symbols.append(unknown)
    solution.values.append(rest if slope.is_minus_one() else -rest / slope)


def _isolate(residual: Residual, unknown: ca.SX, solution: Solution) -> None:
    """One equation: an assignment if it is linear in its unknown, and else a loop."""
    slope = _slope(residual, unknown)
    if slope is None:
        solution.loops.append(AlgebraicLoop(unknown, residual.value, False, residual.place))
    elif slope.is_zero():
        raise mistake(
            residual.place, f"this equation must give '{unknown}', which cancels from it."
        )
    else:
        _assign(residual, unknown, slope, solution)


def _is_linear(block: Sequence[Residual], unknowns: Sequence[ca.SX]) -> bool:
    if any(hash(unknown) in residual.rough for residual in block for unknown in unknowns):
        return False
    vector = column(unknowns)
    return not ca.depends_on(ca.jacobian(column([item.value for item in block]), vector), vector)


def _tear(
    block: list[Residual],
    unknowns: list[ca.SX],
    has_guess: Callable[[ca.SX], bool],
    solution: Solution,
) -> None:
    """Keep a few unknowns to iterate on, and assign the rest from them.

    An unknown is assigned only where its factor is a number. A parameter may be zero, so dividing
    by one is left to the runtime's pivoting.
    """
    linear = _is_linear(block, unknowns)
    # A start value picks the solution of a nonlinear loop, so it has to be iterated on.
    guessed = [] if linear else [j for j, unknown in enumerate(unknowns) if has_guess(unknown)]
    torn, assigned, residuals = _assign_greedily(block, unknowns, guessed)
    place = block[0].place
    if linear and len(torn) == 1:
        if ca.jacobian(residuals[0], torn[0]).is_zero():
            raise left_open(torn[0], place)
        _isolate(Residual(residuals[0], place), torn[0], solution)
    elif torn:
        solution.loops.append(AlgebraicLoop(column(torn), column(residuals), linear, place))
    solution.symbols += assigned.symbols
    solution.values += assigned.values


def _assign_greedily(
    block: list[Residual], unknowns: list[ca.SX], guessed: list[int]
) -> tuple[list[ca.SX], Solution, list[ca.SX]]:
    """The torn unknowns, the others in terms of them, and the residuals that are left.

    Whenever no equation can be solved, the unknown that most of them hold is torn.
    """
    pattern = incidence([item.value for item in block], unknowns).tolil().rows
    waiting = {i: set(row) for i, row in enumerate(pattern)}
    torn = list(guessed)
    known = set(torn)
    left_over = []
    assigned = Solution()
    while waiting:
        known_before = len(known)
        for i, row in list(waiting.items()):
            row -= known
            if not row:
                left_over.append(block[i].value)
                del waiting[i]
            elif len(row) == 1:
                [j] = row
                slope = _slope(block[i], unknowns[j])
                if slope is not None and slope.is_constant() and not slope.is_zero():
                    _assign(block[i], unknowns[j], slope, assigned)
                    known.add(j)
                    del waiting[i]
        if waiting and len(known) == known_before:
            [(most_used, _)] = Counter(j for row in waiting.values() for j in row).most_common(1)
            torn.append(most_used)
            known.add(most_used)
    assigned.values = resolve(assigned.symbols, assigned.values)
    return [unknowns[j] for j in torn], assigned, assigned.express(left_over)
