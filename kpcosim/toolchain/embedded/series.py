"""The C that `runtime/plant/series_step.h` asks for, of a model that is nearly linear."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from kpcosim.numerics.codegen import generate
from kpcosim.toolchain.embedded.layout import InstanceLayout

_HELD = ("inputs", "parameters", "calculated", "free")  # the values that a step leaves as they are
_MOST_CHANGE = 0.01  # of a state in which the model is not linear, within one step
# What the linear model leaves out has one sign step after step, so it must be far below the error
# that a step is allowed.
_DEFECT_SHARE = 0.01
_KINK_MARGIN = 2.0

# An exponential or a table can hide a narrow feature between two points. These cannot.
_SMOOTH = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV}
_SMOOTH |= {ca.OP_INV, ca.OP_SQ, ca.OP_SQRT}
_COMPARISONS = {ca.OP_LT, ca.OP_LE}
_KINKED = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}


def series_source(layout: InstanceLayout, dynamics: ca.Function) -> str:
    """Empty, unless the rates and asserts follow from the states by plain arithmetic.

    `dynamics` is (states, values) -> (rates, whether the asserts hold).
    """
    x, values = dynamics.sx_in()
    if not x.numel() or layout.system.running.loops or layout.switches.all:
        return ""
    results = ca.vertcat(*dynamics.call([x, values], True))
    held = {first + i for first, size in map(layout.spans.__getitem__, _HELD) for i in range(size)}
    model = _Rewritten(x)
    if not held.issuperset(_used(results, values)) or not model.take(results, values):
        return ""
    results = model.of(results)
    rates, holds = results[:-1], results[-1]
    jacobian = ca.jacobian(rates, x)
    slopes, step = ca.SX.sym("slope", jacobian.nnz()), ca.SX.sym("step")
    term, reach, allowed = (ca.SX.sym(name, x.numel()) for name in ("term", "reach", "allowed"))

    defects, curved = _defects(jacobian, slopes, x, reach)
    kinks = _column(list(model.kinks.values()))
    gradients = ca.jacobian(kinks, x)
    curved |= set(_used(_column(gradients.nonzeros()), x))
    margins = _column(
        [
            holds - 1,
            ca.densify(ca.fabs(kinks) - _KINK_MARGIN * (ca.fabs(gradients) @ ca.fabs(reach))),
            *(_MOST_CHANGE * ca.fabs(x[j]) - ca.fabs(reach[j]) for j in sorted(curved)),
            # A defect grows with the square of the time, so a third of its last value adds up.
            *(3 * _DEFECT_SHARE * allowed[i] - step * defect for i, defect in defects.items()),
        ]
    )
    point = [x, values, _column(list(model.inverses.values()))]
    functions = {
        "divisors": ([x, values], [_column(model.divisors)]),
        "linearize": (point, [rates, _column(jacobian.nonzeros())]),
        "next_term": ([slopes, term, step], [step * _product(jacobian, slopes, term)]),
        "margins": ([*point, slopes, reach, allowed, step], [margins]),
    }
    code = [
        generate(ca.Function("f", arguments, outputs, {"cse": True}), f"series_{name}")
        for name, (arguments, outputs) in functions.items()
    ]
    watched = _used(margins, reach)
    sizes = {
        "STATES": x.numel(),
        "SLOPES": jacobian.nnz(),
        "DIVISORS": len(model.divisors),
        "MARGINS": margins.numel(),
        "WATCHED": len(watched),
        "WORK": max(each.work_size for each in code),
    }
    return "\n".join(
        [
            *(f"\n{each.source}" for each in code),
            *(f"#define SERIES_{name} {size}" for name, size in sizes.items()),
            f"static const int series_watched[] = {{{', '.join(map(str, [*watched, -1]))}}};",
            '#include "series_step.h"\n',
            "const kp_series_method kp_model_series = {series_step, SERIES_BLOCK_SIZE};\n",
        ]
    )


class _Rewritten:
    """The model with a product in place of each division by a constant, and its kinks."""

    def __init__(self, x: ca.SX) -> None:
        self._x = x
        self._nodes: dict[int, ca.SX] = {}
        self.divisors: list[ca.SX] = []
        self.inverses: dict[int, ca.SX] = {}
        self.kinks: dict[frozenset[float], ca.SX] = {}
        """What must not change sign for the model to stay smooth, by the two things compared."""

    def of(self, expressions: ca.SX) -> ca.SX:
        return _column([self._nodes.get(hash(each), each) for each in expressions.elements()])

    def take(self, results: ca.SX, values: ca.SX) -> bool:
        """False at an operation of which it is not known where it is smooth."""
        dependent = {hash(state) for state in self._x.nonzeros()}
        moving = set(dependent)  # of those, the ones that do not just jump
        for node in ca.Function("f", [self._x, values], [results]).instructions_sx().nonzeros():
            given = [node.dep(i) for i in range(node.n_dep())]
            keys, operation = [hash(each) for each in given], node.op()
            if dependent.isdisjoint(keys):
                continue
            if operation == ca.OP_CALL:
                return False
            dependent.add(hash(node))
            operands = [self._nodes.get(key, each) for key, each in zip(keys, given, strict=True)]
            if not moving.isdisjoint(keys):
                chooses = operation == ca.OP_IF_ELSE_ZERO and keys[0] not in moving
                if operation in _COMPARISONS | _KINKED:
                    sides = (float(each) if each.is_constant() else hash(each) for each in given)
                    self.kinks[frozenset(sides)] = operands[0] - sum(operands[1:])
                elif operation not in _SMOOTH and not chooses:
                    return False
                if operation not in _COMPARISONS:
                    moving.add(hash(node))
            if operation == ca.OP_DIV and keys[1] not in dependent:
                rewritten = operands[0] * self._inverse(given[1])
            elif operation in (ca.OP_FMIN, ca.OP_FMAX):  # whose derivative divides, for a tie
                low, high = operands if operation == ca.OP_FMAX else operands[::-1]
                rewritten = ca.if_else(low < high, operands[1], operands[0])
            else:
                make = ca.SX.binary if len(operands) == 2 else ca.SX.unary
                rewritten = make(operation, *operands)
            self._nodes[hash(node)] = rewritten
        return True

    def _inverse(self, divisor: ca.SX) -> ca.SX:
        if hash(divisor) not in self.inverses:
            self.divisors.append(divisor)
            self.inverses[hash(divisor)] = ca.SX.sym("inverse")
        return self.inverses[hash(divisor)]


def _defects(
    jacobian: ca.SX, slopes: ca.SX, x: ca.SX, reach: ca.SX
) -> tuple[dict[int, ca.SX], set[int]]:
    """What the linear model leaves out of each rate at x + reach, and the states that cause it."""
    entries = _column(jacobian.nonzeros())
    varying, curved = map(set, ca.jacobian_sparsity(entries, x).get_triplet())
    far = ca.substitute(entries, x, x + reach)
    rows, columns = jacobian.sparsity().get_triplet()
    defects: dict[int, ca.SX] = {}
    for k in sorted(varying):
        defect = ca.fabs((far[k] - slopes[k]) * reach[columns[k]]) / 2
        defects[rows[k]] = defects.get(rows[k], 0) + defect
    return defects, curved


def _product(jacobian: ca.SX, slopes: ca.SX, vector: ca.SX) -> ca.SX:
    """Entries of a row that differ at most in sign, as Kirchhoff's laws give, share one product."""
    rows: list[dict[int, tuple[ca.SX, ca.SX, bool]]] = [{} for _ in range(vector.numel())]
    nodes = ca.cse(_column(jacobian.nonzeros())).elements()
    for k, (i, j) in enumerate(zip(*jacobian.sparsity().get_triplet(), strict=True)):
        negated = nodes[k].is_op(ca.OP_NEG)
        key = hash(nodes[k].dep(0) if negated else nodes[k])
        factor, total, first_negated = rows[i].get(key, (slopes[k], 0, negated))
        total = total + vector[j] if negated == first_negated else total - vector[j]
        rows[i][key] = factor, total, first_negated
    return _column([sum(factor * total for factor, total, _ in row.values()) for row in rows])


def _used(expressions: ca.SX, symbols: ca.SX) -> list[int]:
    """The positions of the symbols that appear, also in a mere condition."""
    appearing = {hash(each) for each in ca.symvar(expressions)}
    return np.flatnonzero([hash(each) in appearing for each in symbols.nonzeros()]).tolist()


def _column(items: Sequence[ca.SX | float]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)
