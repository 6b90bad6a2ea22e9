"""The operations of which CasADi's scalar expressions are made."""

from collections.abc import Collection, Sequence

import casadi as ca

from kpcosim.backends.embedded.sorting import column

_NO_OPERATIONS = (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST)


def nodes(expressions: Sequence[ca.SX], only: Collection[int] | None = None) -> list[ca.SX]:
    """Each operation once, after those of its operands. Symbols and numbers are left out.

    `only` are the kinds that are wanted, such as `ca.OP_EXP`.
    """
    values = column(expressions)
    function = ca.Function("f", [column(ca.symvar(values))], [values])
    kinds = map(function.instruction_id, range(function.n_instructions()))
    positions = [
        position
        for position, kind in enumerate(kinds)
        if kind not in _NO_OPERATIONS and (only is None or kind in only)
    ]
    return list(function.instructions_sx()[positions].nonzeros()) if positions else []


def operands(node: ca.SX) -> list[ca.SX]:
    return [node.dep(i) for i in range(node.n_dep())]
