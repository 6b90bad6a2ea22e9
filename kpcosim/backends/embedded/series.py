"""The C that `runtime/plant/series_step.h` asks for, of a model that is nearly linear."""

from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from kpcosim.backends.embedded import graph
from kpcosim.backends.embedded.layout import InstanceLayout
from kpcosim.tracing.codegen import generate

_FIXED = ("parameters", "calculated", "free")  # the values that stay as they are after the start
_MOST_CHANGE = 0.01  # of a state in which the model is not linear, within one step
# What the linear model leaves out has one sign step after step, so it must be far below the error
# that a step is allowed.
_DEFECT_SHARE = 0.01
_KINK_MARGIN = 2.0  # times the linear estimate of how far a step can move towards a kink
_STALE_SHARE = 0.03  # of that error, for a tail that was made with an earlier Jacobian
_MOST_STATES_WITH_TAIL = 24  # its cost grows with their square

# An exponential or a table can hide a narrow feature between two points. These cannot.
_SMOOTH = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV}
_SMOOTH |= {ca.OP_INV, ca.OP_SQ, ca.OP_SQRT}
_COMPARISONS = {ca.OP_LT, ca.OP_LE}
_KINKED = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}


Functions = dict[str, tuple[list[ca.SX], list[ca.SX]]]  # each with its arguments and its results


def series_source(layout: InstanceLayout, dynamics: ca.Function) -> str:
    """Empty, unless the rates and asserts follow from the states by plain arithmetic.

    `dynamics` is (states, values) -> (rates, whether the asserts hold).
    """
    x, values = dynamics.sx_in()
    if not x.numel() or layout.system.running.loops or layout.switches.all:
        return ""
    results = ca.vertcat(*dynamics.call([x, values], True))
    inputs = _places(layout, "inputs")
    fixed = [place for name in _FIXED for place in _places(layout, name)]
    if not {*inputs, *fixed}.issuperset(_used(results, values)):
        return ""
    varying = ca.vertcat(x, _column([values[i] for i in inputs]))
    model = _Rewritten(x, varying)
    if not model.take(results, values):
        return ""
    return _Series(model, x, values, varying, model.of(results)).source()


def _places(layout: InstanceLayout, span: str) -> range:
    first, size = layout.spans[span]
    return range(first, first + size)


class _Series:
    """The functions of one step. A margin is a value that must stay positive for it to hold."""

    def __init__(
        self, model: "_Rewritten", x: ca.SX, values: ca.SX, varying: ca.SX, results: ca.SX
    ) -> None:
        self.model = model
        self.x = x
        self.values = values
        self.rates = results[:-1]
        self.inverses = _column(list(model.inverses.values()))
        self.jacobian = _Jacobian(self.rates, x, varying)
        self.step = ca.SX.sym("step")
        self.term = self._vector("term")  # of the series
        self.reach = self._vector("reach")  # how far the states may move within the step
        self.allowed = self._vector("allowed")  # the error in each state
        self.defects, curved = self.jacobian.defects(self.reach)
        self.smooth = self._smoothness_margins(results[-1], curved)

    def _vector(self, name: str) -> ca.SX:
        return ca.SX.sym(name, self.x.numel())

    def _smoothness_margins(self, asserts_hold: ca.SX, curved: set[int]) -> ca.SX:
        """The asserts hold, no kink is within reach, and the curved states change but little."""
        x = self.x
        kinks = _column(list(self.model.kinks.values()))
        gradients = ca.jacobian(kinks, x)
        curved = curved | set(_used(_column(gradients.nonzeros()), x))
        kink_changes = ca.fabs(gradients) @ ca.fabs(self.reach)
        return _distinct(
            [
                asserts_hold - 1,
                ca.densify(ca.fabs(kinks) - _KINK_MARGIN * kink_changes),
                *(_MOST_CHANGE * ca.fabs(x[j]) - ca.fabs(self.reach[j]) for j in sorted(curved)),
            ]
        )

    def _error_margins(self, rate_errors: dict[int, ca.SX], share: float) -> list[ca.SX]:
        """Such an error grows with the square of the time, so a third of its last value adds up."""
        return [3 * share * self.allowed[i] - self.step * error for i, error in rate_errors.items()]

    def _sum_functions(self) -> Functions:
        jacobian = self.jacobian
        slopes = jacobian.symbols
        point = [self.x, self.values, self.inverses]
        inverted = 1 / _column(self.model.divisors)
        constants = ca.substitute(jacobian.values[jacobian.varying :, 0], self.inverses, inverted)
        margins = _column([self.smooth, *self._error_margins(self.defects, _DEFECT_SHARE)])
        next_term = self.step * jacobian.product(self.term)
        return {
            "prepare": ([self.x, self.values], [inverted, constants]),
            "linearize": (point, [self.rates, jacobian.values[: jacobian.varying, 0]]),
            "next_term": ([slopes, self.term, self.step], [next_term]),
            "margins": ([*point, slopes, self.reach, self.allowed, self.step], [margins]),
        }

    def _tail_functions(self) -> Functions:
        """Those of `series_tail.h`, which takes the later terms from an earlier Jacobian."""
        slopes = self.jacobian.symbols
        earlier = ca.SX.sym("earlier", self.jacobian.varying)
        tail = self._vector("tail")
        errors = self.jacobian.changes(earlier, ca.fabs(self.term) + ca.fabs(tail))
        margins = _column(self._error_margins(errors, _STALE_SHARE))
        arguments = [slopes, earlier, self.term, tail, self.allowed, self.step]
        return {
            "tail_margins": (arguments, [margins]),
            "rates": ([self.x, self.values, self.inverses], [self.rates]),
            "landing": self._landing(nonlinear_rates=errors),
        }

    def _landing(self, nonlinear_rates: Iterable[int]) -> tuple[list[ca.SX], list[ca.SX]]:
        """The end of a leap, with the trapezoid of what linearity missed, and its margins."""
        x = self.x
        step = self.step
        first_rates = self._vector("first")
        change = self._vector("change")
        nominals = self._vector("nominal")
        tolerance = ca.SX.sym("tolerance")
        end = x + change
        last_rates = ca.substitute(self.rates, x, end)
        missed = step / 2 * (last_rates - first_rates - self.jacobian.product(change))
        reach = ca.fabs(step * first_rates) + ca.fabs(change - step * first_rates)
        margins = ca.substitute(self.smooth, self.reach, reach).elements()
        for i in nonlinear_rates:
            allowed = _STALE_SHARE * tolerance * (nominals[i] + ca.fabs(x[i]))
            margins.append(allowed - ca.fabs(missed[i]))
            end[i] += missed[i]
        point = [x, self.values, self.inverses, self.jacobian.symbols]
        return [*point, first_rates, change, nominals, tolerance, step], [end, _column(margins)]

    def source(self) -> str:
        has_tail = self.x.numel() <= _MOST_STATES_WITH_TAIL
        functions = self._sum_functions()
        if has_tail:
            functions |= self._tail_functions()
        code = [
            generate(ca.Function("f", arguments, results, {"cse": True}), f"series_{name}")
            for name, (arguments, results) in functions.items()
        ]
        last_results = {name: results[-1] for name, (_, results) in functions.items()}
        watched = _used(last_results["margins"], self.reach)
        macros = {
            "HAS_TAIL": int(has_tail),
            "STATES": self.x.numel(),
            "SLOPES": self.jacobian.symbols.numel(),
            "VARYING": self.jacobian.varying,
            "TAIL_MARGINS": last_results["tail_margins"].numel() if has_tail else 0,
            "LEAP_MARGINS": last_results["landing"].numel() if has_tail else 0,
            "DIVISORS": len(self.model.divisors),
            "MARGINS": last_results["margins"].numel(),
            "WATCHED": len(watched),
            "WORK": max(function.work_size for function in code),
        }
        listed = ", ".join(map(str, [*watched, -1]))  # C has no empty arrays
        return "\n".join(
            [
                *(f"\n{function.source}" for function in code),
                *(f"#define SERIES_{name} {size}" for name, size in macros.items()),
                f"static const int series_watched[] = {{{listed}}};",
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
            given = graph.operands(node)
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
                self._nodes[hash(node)] = operands[0] * self._inverse(given[1])
            else:
                self._nodes[hash(node)] = _applied(operation, operands)
        return True

    def _inverse(self, divisor: ca.SX) -> ca.SX:
        if hash(divisor) not in self.inverses:
            self.divisors.append(divisor)
            self.inverses[hash(divisor)] = ca.SX.sym("inverse")
        return self.inverses[hash(divisor)]


def _applied(operation: int, operands: Sequence[ca.SX]) -> ca.SX:
    """`min` and `max` become choices, since their derivatives divide, for the case of a tie."""
    if len(operands) == 1:
        return ca.SX.unary(operation, *operands)
    a, b = operands
    if operation == ca.OP_FMAX:
        return ca.if_else(a < b, b, a)
    if operation == ca.OP_FMIN:
        return ca.if_else(b < a, b, a)
    return ca.SX.binary(operation, a, b)


class _Jacobian:
    """Its nonzero entries, those first that vary with a state or an input."""

    def __init__(self, rates: ca.SX, x: ca.SX, varying: ca.SX) -> None:
        matrix = ca.jacobian(rates, x)
        self._x = x
        values = matrix.nonzeros()
        rows, columns = matrix.sparsity().get_triplet()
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
            i, j = self._places[k]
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
