"""Derivatives that a parameter of zero takes out of the equations, as `C = 0` does."""

from collections.abc import Sequence

import casadi as ca

from kpcosim.backends.embedded.arrays import symbolic
from kpcosim.backends.embedded.equations import Sides
from kpcosim.backends.embedded.scalars import as_symbolic, symbols
from kpcosim.backends.embedded.sorting import column, substitute
from kpcosim.backends.embedded.variables import Variables


def without_idle_rates(variables: Variables, equations: list[Sides]) -> list[Sides]:
    """Such a parameter shapes the equations, so the FMU does not offer it."""
    rates = list(variables.derivatives.values())
    keys = set(map(hash, rates))
    rows = [x for x in equations if not keys.isdisjoint(symbols(x.left) | symbols(x.right))]
    jacobian = ca.jacobian(column([item.left - item.right for item in rows]), column(rates))
    factors: dict[int, list[ca.SX]] = {}
    for j, factor in zip(jacobian.sparsity().get_col(), jacobian.nonzeros(), strict=True):
        factors.setdefault(j, []).append(factor)
    zeros = _Zeros(variables, equations)
    idle = []
    for j, parts in factors.items():
        causes = [zeros.cause(part) for part in parts]
        if None not in causes and not any(hash(rates[j]) in item.rough for item in rows):
            variables.ops.fix(column([x for cause in causes for x in cause or ()]))
            idle.append(rates[j])
    if not idle:
        return equations
    lefts, rights = (substitute([x[k] for x in equations], idle, [0] * len(idle)) for k in (0, 1))
    sides = zip(equations, lefts, rights, strict=True)
    return [item._replace(left=left, right=right) for item, left, right in sides]


class _Zeros:
    def __init__(self, variables: Variables, equations: Sequence[Sides]) -> None:
        self._variables = variables
        self._values = {hash(x.left): x.right for x in equations if symbolic(x.left)}
        self._values |= {hash(symbol): value for symbol, value in variables.calculated}
        self._causes: dict[int, list[ca.SX] | None] = {}

    def cause(self, value: ca.SX, depth: int = 0) -> list[ca.SX] | None:
        """The parameters whose zeros make a value zero, or None if it is not."""
        found = [(x, cause) for x in ca.symvar(value) if (cause := self._of(x, depth)) is not None]
        if found:
            [value] = substitute([value], [x for x, _ in found], [0] * len(found))
        return [x for _, cause in found for x in cause] if value.is_zero() else None

    def _of(self, symbol: ca.SX, depth: int) -> list[ca.SX] | None:
        key = hash(symbol)
        if key not in self._causes:
            self._causes[key] = None
            variable = self._variables.by_symbol.get(key)
            if variable and variable.role == "parameter":
                self._causes[key] = None if variable.default else [symbol]
            elif key in self._values and depth < 8:
                self._causes[key] = self.cause(as_symbolic(self._values[key]), depth + 1)
        return self._causes[key]
