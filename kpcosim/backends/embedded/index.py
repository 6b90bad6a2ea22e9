"""Which variables are states, where the equations tie some that have derivatives to each other.

Pantelides' algorithm (1988) finds the equations to differentiate, and the dummy derivatives of
Mattsson and Söderlind (1993) keep the ties themselves in force, so that nothing drifts.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from kpcosim.backends.embedded import elimination, sorting
from kpcosim.backends.embedded.arrays import symbolic
from kpcosim.backends.embedded.problems import (
    located,
    refusal,
)
from kpcosim.backends.embedded.scalars import as_symbolic, symbols
from kpcosim.backends.embedded.sorting import Residual, column
from kpcosim.backends.embedded.syntax import StateSelect
from kpcosim.backends.embedded.variables import Variables

_HIGHEST_INDEX = 8  # mechanics needs 3, and the equations grow with each derivative

Chain = list[Residual]  # an equation and its derivatives


class _Preference(NamedTuple):
    """What speaks for a variable as a state, the weightiest first."""

    has_reinit: bool
    insistence: int  # its stateSelect, if that is above the default
    is_allowed: bool
    has_derivative: bool
    select: int
    is_fixed: bool
    has_start: bool
    has_nonzero_start: bool  # a library's default is 0


def reduce_index(
    variables: Variables, residuals: list[Residual], unknowns: Sequence[ca.SX], kept: set[int]
) -> tuple[list[Residual], set[int]]:
    """The equations with their derivatives, and the hashes of the states.

    `unknowns` are the continuous variables, and those in `kept` must stay states.
    """
    declared = set(variables.derivatives)
    rates = set(map(hash, variables.derivatives.values()))
    for _ in range(len(residuals) + 1):
        system = _Differentiated(variables, residuals, unknowns)
        tie = system.hidden_tie()
        if tie is None:
            break
        position, replacement = tie
        residuals = [*residuals[:position], replacement, *residuals[position + 1 :]]
        # The new equation may hold derivatives, and the rest of them are to be found anew.
        variables.keep_rates(symbols(column([item.value for item in residuals])) | rates)
    else:
        raise sorting.singular(residuals[0].place)

    def preference_of(key: int) -> _Preference:
        item = variables.by_symbol[key]
        select = item.declaration.state_select
        start = variables.start(item.value)
        return _Preference(
            has_reinit=key in kept,
            insistence=max(select, StateSelect.DEFAULT),
            is_allowed=select > StateSelect.NEVER,
            has_derivative=key in declared,
            select=select,
            is_fixed=item.fixed,
            has_start=start is not None,
            has_nonzero_start=symbolic(start) or bool(start),
        )

    states = set(variables.derivatives) - system.dummies(preference_of)
    return [item for chain in system.chains for item in chain], states


class _Differentiated:
    """The equations, each with as many derivatives as it takes to give every unknown one."""

    def __init__(
        self, variables: Variables, residuals: Sequence[Residual], unknowns: Sequence[ca.SX]
    ) -> None:
        self.variables = variables
        self.chains: list[Chain] = [[item] for item in residuals]
        self.bases = unknowns
        self._find_highest()
        if (sorting.partners(self.pattern) < 0).any():
            self._require_regular()
            self._differentiate()
            self._find_highest()

    def _orders(self, symbol: ca.SX) -> list[ca.SX]:
        """The symbol and its derivatives."""
        rate = self.variables.derivatives.get(hash(symbol))
        return [symbol] if rate is None else [symbol, *self._orders(rate)]

    def _find_highest(self) -> None:
        self.highest = [self._orders(symbol)[-1] for symbol in self.bases]
        self.pattern = sorting.incidence([chain[-1].value for chain in self.chains], self.highest)

    def _require_regular(self) -> None:
        """Each equation needs a variable of its own, in any order of derivative."""
        base_of = {
            hash(derivative): j
            for j, symbol in enumerate(self.bases)
            for derivative in self._orders(symbol)
        }
        rows = [
            {base_of[key] for key in symbols(chain[0].value) if key in base_of}
            for chain in self.chains
        ]
        spare, left = sorting.unmatched(sorting.pattern_of(rows, len(self.bases)))
        if spare:
            names = ", ".join(f"'{self.bases[j]}'" for j in left[:3])
            place = self.chains[spare[0]][0].place
            raise sorting.singular(place, f", and none is left for {names}")

    def _differentiate(self) -> None:
        """Pantelides: where no augmenting path exists, all on the search is differentiated."""
        partners = sorting.partners(self.pattern).tolist()
        row_of = {j: i for i, j in enumerate(partners) if j >= 0}
        column_of = {hash(symbol): j for j, symbol in enumerate(self.highest)}
        held = [symbols(chain[-1].value) for chain in self.chains]
        for first in [i for i, j in enumerate(partners) if j < 0]:
            search = _augmenting_path(first, held, column_of, row_of)
            while search.free is None:
                for i in search.rows:
                    self._extend(self.chains[i])
                    held[i] = symbols(self.chains[i][-1].value)
                for j in search.came_from:
                    del column_of[hash(self.highest[j])]
                    self.highest[j] = self.variables.rate(self.highest[j])
                    column_of[hash(self.highest[j])] = j
                search = _augmenting_path(first, held, column_of, row_of)
            j = search.free
            while j >= 0:  # each row on the path takes the column that it has led to
                i = search.came_from[j]
                row_of[j] = i
                partners[i], j = j, partners[i]

    def _extend(self, chain: Chain) -> None:
        last = chain[-1]
        if len(chain) > _HIGHEST_INDEX:
            raise refusal(f"an index above {_HIGHEST_INDEX}", last.place)
        with located(last.place):
            chain.append(last._replace(value=as_symbolic(self.variables.derivative(last.value))))

    def hidden_tie(self) -> tuple[int, Residual] | None:
        """An equation to replace by a sum of several, from which their unknowns cancel.

        Two capacitors in parallel seem to give the potentials of their two nodes, and do not.
        """
        for rows, columns in sorting.blocks(self.pattern):
            if len(rows) == 1:
                continue
            unknowns = [self.highest[j] for j in columns]
            keys = set(map(hash, unknowns))
            rows = [i for i in rows if keys.isdisjoint(self.chains[i][-1].rough)]
            values = [self.chains[i][-1].value for i in rows]
            matrix = elimination.factors(values, unknowns, self.variables.steady)
            dependence = elimination.dependent(matrix)
            if dependence is None:
                continue
            weights, pivots = dependence
            [last] = set(weights) - set(pivots)
            others = sorted(set(weights) - {last})
            chosen = column([unknowns[pivots[k]] for k in others])
            jacobian = ca.jacobian(column([values[k] for k in (*others, last)]), chosen)
            shares: Sequence[ca.SX | float] = [weights[k] for k in others]
            if not jacobian.is_constant():  # the weights then follow the parameters
                shares = sorting.elements(-ca.solve(jacobian[:-1, :].T, jacobian[-1, :].T))
            return self._sum([rows[k] for k in (*others, last)], [*shares, 1.0])
        return None

    def _sum(self, rows: list[int], weights: Sequence[ca.SX | float]) -> tuple[int, Residual]:
        """The least differentiated of the rows, and the weighted sum that takes its place."""
        least = min(rows, key=lambda i: len(self.chains[i]))
        parts = [self.chains[i][-len(self.chains[least])] for i in rows]
        terms = [weight * part.value for weight, part in zip(weights, parts, strict=True)]
        rough = frozenset().union(*(part.rough for part in parts))
        varying = self.variables.ops.varying - rough
        held = [x for x in ca.symvar(column(terms)) if hash(x) in varying]
        total: elimination.Row = {}
        for row in elimination.factors(terms, held, self.variables.steady):
            elimination.subtract(total, -1, row)
        cancelled = [symbol for j, symbol in enumerate(held) if j not in total]
        [value] = sorting.substitute([sum(terms)], cancelled, [0.0] * len(cancelled))
        place = self.chains[least][0].place
        if not any(symbol in self.variables.by_symbol for symbol in symbols(value) & varying):
            raise sorting.left_open(cancelled[0], place) if cancelled else sorting.singular(place)
        return least, Residual(value, place, rough)

    def dummies(self, preference_of: Callable[[int], _Preference]) -> set[int]:
        """The variables whose derivatives become unknowns like any other."""
        variables = self.variables
        parents = {hash(rate): key for key, rate in variables.derivatives.items()}
        candidates = [symbol for symbol in self.highest if hash(symbol) in parents]
        chosen = set()

        def order(rate: ca.SX) -> tuple[bool, _Preference]:
            """The derivative of a derivative goes first, so that states are declared variables."""
            parent = parents[hash(rate)]
            return parent not in parents, preference_of(parent)

        for depth in range(1, max(map(len, self.chains), default=0)):
            equations = [chain[-depth] for chain in self.chains if len(chain) > depth]
            candidates.sort(key=order)
            values = [equation.value for equation in equations]
            matrix = elimination.factors(values, candidates, variables.steady)
            preferences = [preference_of(parents[hash(rate)]) for rate in candidates]
            ranks = [(item.has_reinit, item.insistence) for item in preferences]
            taken = [parents[hash(candidates[j])] for j in _pivots(matrix, ranks, equations)]
            chosen.update(taken)
            candidates = [variables.by_symbol[key].value for key in taken if key in parents]
        return chosen


class _PathSearch(NamedTuple):
    rows: list[int]  # that it has visited
    came_from: dict[int, int]  # each column that it has visited, and the row that led there
    free: int | None  # a column that has no row yet


def _augmenting_path(
    first: int, held: Sequence[set[int]], column_of: dict[int, int], row_of: dict[int, int]
) -> _PathSearch:
    """Breadth first, from a row that has no column. `held` are the symbols of each row."""
    rows = [first]
    came_from: dict[int, int] = {}
    for i in rows:  # which grows meanwhile
        for j in sorted(column_of[key] for key in held[i] if key in column_of):
            if j in came_from:
                continue
            came_from[j] = i
            if j not in row_of:
                return _PathSearch(rows, came_from, j)
            rows.append(row_of[j])
    return _PathSearch(rows, came_from, None)


def _pivots(
    matrix: list[elimination.Row], ranks: Sequence[tuple[int, ...]], equations: Sequence[Residual]
) -> list[int]:
    """The first columns that make the rows regular, and that stay so throughout a run.

    A factor that changes may pass through zero. It is taken only where the modeller's ranks, or
    the equations, leave no other choice.
    """
    rows = dict(enumerate(matrix))
    taken = []
    while rows:
        least = min((ranks[j] for row in rows.values() for j in row), default=None)
        entries = [(j, i) for i, row in rows.items() for j in row if ranks[j] == least]
        steady = [(j, -abs(rows[i][j]), i) for j, i in entries if not math.isnan(rows[i][j])]
        if not entries:
            raise sorting.singular(equations[min(rows)].place)
        entries_in_row = Counter(i for _, i in entries)
        forced = [(j, i) for j, i in entries if entries_in_row[i] == 1]
        if steady:
            j, _, i = min(steady)
        elif forced:
            j, i = forced[0]
        else:
            what = "a higher index whose states would have to change during the run"
            advice = "Choose them with stateSelect = StateSelect.always."
            raise refusal(what, equations[entries[0][1]].place, advice)
        taken.append(j)
        elimination.eliminate(rows, i, j)
    return taken
