"""Derivatives that a parameter of zero takes out of the equations, as `C = 0` does."""

from collections.abc import Sequence

import casadi as ca

from kpcosim.backends.embedded.arrays import symbolic
from kpcosim.backends.embedded.equations import Sides
from kpcosim.backends.embedded.scalars import as_symbolic, symbols
from kpcosim.backends.embedded.sorting import column, substitute
from kpcosim.backends.embedded.variables import Variables

_DEEPEST = 8  # equations through which a zero is traced, as from C to C_actual = C*(1 + alpha*T)


def without_idle_rates(variables: Variables, equations: list[Sides]) -> list[Sides]:
    """Such a parameter shapes the equations, so the FMU does not offer it."""
    rates = list(variables.derivatives.values())
    keys = set(map(hash, rates))
    dynamic = [item for item in equations if keys & (symbols(item.left) | symbols(item.right))]
    jacobian = ca.jacobian(column([item.left - item.right for item in dynamic]), column(rates))
    factors: dict[int, list[ca.SX]] = {}
    for j, factor in zip(jacobian.sparsity().get_col(), jacobian.nonzeros(), strict=True):
        factors.setdefault(j, []).append(factor)
    rough = set().union(*(item.rough for item in dynamic))
    zeros = _Zeros(variables, equations)
    idle = []
    for j, factors_of_rate in factors.items():
        causes = [zeros.cause(factor) for factor in factors_of_rate]
        if None not in causes and hash(rates[j]) not in rough:
            variables.ops.fix(column([parameter for cause in causes for parameter in cause or ()]))
            idle.append(rates[j])
    if not idle:
        return equations
    lefts = substitute([item.left for item in equations], idle, [0] * len(idle))
    rights = substitute([item.right for item in equations], idle, [0] * len(idle))
    sides = zip(equations, lefts, rights, strict=True)
    return [item._replace(left=left, right=right) for item, left, right in sides]


class _Zeros:
    def __init__(self, variables: Variables, equations: Sequence[Sides]) -> None:
        self._variables = variables
        self._values = {hash(item.left): item.right for item in equations if symbolic(item.left)}
        self._values |= {hash(symbol): value for symbol, value in variables.calculated}
        self._causes: dict[int, list[ca.SX] | None] = {}

    def cause(self, value: ca.SX, depth: int = 0) -> list[ca.SX] | None:
        """The parameters whose zeros make a value zero, or None if it is not."""
        zero_symbols = []
        parameters = []
        for symbol in ca.symvar(value):
            cause = self._of(symbol, depth)
            if cause is not None:
                zero_symbols.append(symbol)
                parameters += cause
        if zero_symbols:
            [value] = substitute([value], zero_symbols, [0] * len(zero_symbols))
        return parameters if value.is_zero() else None

    def _of(self, symbol: ca.SX, depth: int) -> list[ca.SX] | None:
        key = hash(symbol)
        if key not in self._causes:
            self._causes[key] = None
            variable = self._variables.by_symbol.get(key)
            if variable and variable.role == "parameter":
                self._causes[key] = None if variable.default else [symbol]
            elif key in self._values and depth < _DEEPEST:
                self._causes[key] = self.cause(as_symbolic(self._values[key]), depth + 1)
        return self._causes[key]
