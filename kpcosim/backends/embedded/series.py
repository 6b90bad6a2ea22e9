"""The C that `runtime/plant/series_step.h` asks for, of a model that is nearly linear."""

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from kpcosim.backends.embedded.layout import InstanceLayout
from kpcosim.tracing.codegen import generate

_FIXED = ("parameters", "calculated", "free")  # the values that stay as they are after the start
_MOST_CHANGE = 0.01  # of a state in which the model is not linear, within one step
# What the linear model leaves out has one sign step after step, so it must be far below the error
# that a step is allowed.
_DEFECT_SHARE = 0.01
_KINK_MARGIN = 2.0
_STALE_SHARE = 0.03  # of that error, for a tail that was made with an earlier Jacobian
_MOST_STATES_WITH_TAIL = 24  # its cost grows with their square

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
    spans = (layout.spans[name] for name in ("inputs", *_FIXED))
    inputs, *others = (range(first, first + size) for first, size in spans)
    if not set(inputs).union(*others).issuperset(_used(results, values)):
        return ""
    varying = ca.vertcat(x, _column([values[i] for i in inputs]))
    model = _Rewritten(x, varying)
    if not model.take(results, values):
        return ""
    results = model.of(results)
    inverses = _column(list(model.inverses.values()))
    rates = results[:-1]
    holds = results[-1]
    jacobian = _Jacobian(rates, x, varying)
    slopes = jacobian.symbols
    step = ca.SX.sym("step")
    term, reach, allowed = (ca.SX.sym(name, x.numel()) for name in ("term", "reach", "allowed"))

    defects, curved = jacobian.defects(reach)
    kinks = _column(list(model.kinks.values()))
    gradients = ca.jacobian(kinks, x)
    curved |= set(_used(_column(gradients.nonzeros()), x))
    smooth = _distinct(
        [
            holds - 1,
            ca.densify(ca.fabs(kinks) - _KINK_MARGIN * (ca.fabs(gradients) @ ca.fabs(reach))),
            *(_MOST_CHANGE * ca.fabs(x[j]) - ca.fabs(reach[j]) for j in sorted(curved)),
        ]
    )
    # A defect grows with the square of the time, so a third of its last value adds up.
    linear = (3 * _DEFECT_SHARE * allowed[i] - step * defect for i, defect in defects.items())
    margins = _column([smooth, *linear])
    inverted = 1 / _column(model.divisors)
    constants = ca.substitute(jacobian.values[jacobian.varying :, 0], inverses, inverted)
    functions = {
        "prepare": ([x, values], [inverted, constants]),
        "linearize": ([x, values, inverses], [rates, jacobian.values[: jacobian.varying, 0]]),
        "next_term": ([slopes, term, step], [step * jacobian.product(term)]),
        "margins": ([x, values, inverses, slopes, reach, allowed, step], [margins]),
    }
    stale: list[ca.SX] = []
    landed: list[ca.SX] = []
    if has_tail := x.numel() <= _MOST_STATES_WITH_TAIL:
        earlier = ca.SX.sym("earlier", jacobian.varying)
        tail = ca.SX.sym("tail", x.numel())
        errors = jacobian.changes(earlier, ca.fabs(term) + ca.fabs(tail))
        stale = [3 * _STALE_SHARE * allowed[i] - step * error for i, error in errors.items()]
        functions["tail_margins"] = ([slopes, earlier, term, tail, allowed, step], [_column(stale)])

        first, change, nominals = (ca.SX.sym(n, x.numel()) for n in ("first", "change", "nominal"))
        tolerance = ca.SX.sym("tolerance")
        end = x + change
        missed = step / 2 * (ca.substitute(rates, x, end) - first - jacobian.product(change))
        far = ca.fabs(step * first) + ca.fabs(change - step * first)
        landed = ca.substitute(smooth, reach, far).elements()
        for i in errors:  # the other rates are linear
            share = _STALE_SHARE * tolerance
            landed.append(share * (nominals[i] + ca.fabs(x[i])) - ca.fabs(missed[i]))
            end[i] += missed[i]
        leap = [x, values, inverses, slopes, first, change, nominals, tolerance, step]
        functions |= {"rates": (leap[:3], [rates]), "landing": (leap, [end, _column(landed)])}
    code = [
        generate(ca.Function("f", arguments, outputs, {"cse": True}), f"series_{name}")
        for name, (arguments, outputs) in functions.items()
    ]
    watched = _used(margins, reach)
    macros = {
        "HAS_TAIL": int(has_tail),
        "STATES": x.numel(),
        "SLOPES": slopes.numel(),
        "VARYING": jacobian.varying,
        "TAIL_MARGINS": len(stale),
        "LEAP_MARGINS": len(landed),
        "DIVISORS": len(model.divisors),
        "MARGINS": margins.numel(),
        "WATCHED": len(watched),
        "WORK": max(each.work_size for each in code),
    }
    return "\n".join(
        [
            *(f"\n{each.source}" for each in code),
            *(f"#define SERIES_{name} {size}" for name, size in macros.items()),
            f"static const int series_watched[] = {{{', '.join(map(str, [*watched, -1]))}}};",
            '#include "series_step.h"\n',
            "const kp_series_method kp_model_series = {series_step, SERIES_BLOCK_SIZE};\n",
        ]
    )


class _Rewritten:
    """The model with a product in place of each division by a constant, and its kinks."""

    def __init__(self, x: ca.SX, varying: ca.SX) -> None:
        """`varying` holds the states and the inputs."""
        self._x = x
        self._varying = {hash(each) for each in varying.nonzeros()}
        self._nodes: dict[int, ca.SX] = {}
        self.divisors: list[ca.SX] = []
        self.inverses: dict[int, ca.SX] = {}
        self.kinks: dict[frozenset[float], ca.SX] = {}
        """What must not change sign for the model to stay smooth, by the two things compared."""

    def of(self, expressions: ca.SX) -> ca.SX:
        return _column([self._nodes.get(hash(each), each) for each in expressions.elements()])

    def take(self, results: ca.SX, values: ca.SX) -> bool:
        """False at an operation of which it is not known where it is smooth."""
        dependent = set(self._varying)
        moving = {hash(state) for state in self._x.nonzeros()}  # within a step, and not by jumps
        for node in ca.Function("f", [self._x, values], [results]).instructions_sx().nonzeros():
            given = [node.dep(i) for i in range(node.n_dep())]
            keys = [hash(each) for each in given]
            operation = node.op()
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


class _Jacobian:
    """Its nonzero entries, those first that vary with a state or an input."""

    def __init__(self, rates: ca.SX, x: ca.SX, varying: ca.SX) -> None:
        matrix = ca.jacobian(rates, x)
        self._x = x
        values = matrix.nonzeros()
        (rows, columns) = matrix.sparsity().get_triplet()
        symbols = {hash(each) for each in varying.nonzeros()}
        varies = [not symbols.isdisjoint(map(hash, ca.symvar(value))) for value in values]
        order = sorted(range(len(values)), key=lambda k: not varies[k])
        self.varying = sum(varies)
        self.values = _column([values[k] for k in order])
        self.symbols = ca.SX.sym("slope", len(order))
        self._places = [(rows[k], columns[k]) for k in order]

    def product(self, vector: ca.SX) -> ca.SX:
        """Entries of a row that differ at most in sign, as in Kirchhoff's laws, share a factor."""
        rows: list[dict[int, tuple[ca.SX, ca.SX, bool]]] = [{} for _ in range(vector.numel())]
        nodes = ca.cse(self.values).elements()
        for k, node in enumerate(nodes):
            (i, j) = self._places[k]
            negated = node.is_op(ca.OP_NEG)
            key = hash(node.dep(0) if negated else node)
            factor, total, first_negated = rows[i].get(key, (self.symbols[k], 0, negated))
            total = total + vector[j] if negated == first_negated else total - vector[j]
            rows[i][key] = factor, total, first_negated
        return _column([sum(factor * total for factor, total, _ in row.values()) for row in rows])

    def changes(
        self, others: ca.SX, sizes: ca.SX, only: Iterable[int] | None = None
    ) -> dict[int, ca.SX]:
        """For each row, a bound on what other values of the varying entries change in a product."""
        rows: dict[int, ca.SX] = {}
        for k in range(self.varying) if only is None else only:
            i, j = self._places[k]
            rows[i] = rows.get(i, 0) + ca.fabs(others[k] - self.symbols[k]) * sizes[j]
        return rows

    def defects(self, reach: ca.SX) -> tuple[dict[int, ca.SX], set[int]]:
        """What the linear model leaves out of each rate at x + reach, and the states behind it."""
        bent, curved = map(set, ca.jacobian_sparsity(self.values, self._x).get_triplet())
        far = ca.substitute(self.values, self._x, self._x + reach)
        return self.changes(far, ca.fabs(reach) / 2, sorted(bent)), curved


def _used(expressions: ca.SX, symbols: ca.SX) -> list[int]:
    """The positions of the symbols that appear, also in a mere condition."""
    appearing = {hash(each) for each in ca.symvar(expressions)}
    return np.flatnonzero([hash(each) in appearing for each in symbols.nonzeros()]).tolist()


def _distinct(items: Sequence[ca.SX]) -> ca.SX:
    return _column(list({hash(x): x for x in ca.cse(_column(items)).elements()}.values()))


def _column(items: Sequence[ca.SX | float]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)
