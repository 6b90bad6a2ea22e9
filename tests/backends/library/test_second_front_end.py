"""pymoca, which shares nothing with our front end, flattens the library to the paper's equations.

Its own numerical back end cannot read signal connectors or component arrays, so the flat
equations are evaluated here. It also drops the subscript in a modifier such as `L = inductance[1]`
and the sizes of some arrays, which come here from the component's number and the given values.
"""

import functools
import operator
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymoca import ast, parser, tree

from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.plants import generated_models
from tests.backends.library import theory

OPERATORS = {
    "+": operator.add,
    "-": lambda a, b=None: -a if b is None else a - b,
    "*": lambda a, b: a @ b if np.ndim(a) == 2 else a * b,
    "/": operator.truediv,
    "max": np.maximum,
    "transpose": np.transpose,
}


@functools.cache
def parsed(text):
    return parser.parse(text, bypass_cache=True)


def flatten(model, text=None):
    texts = [file.read_text(encoding="utf-8") for file in sorted(MODELICA_LIBRARY.rglob("*.mo"))]
    classes = ast.Tree()
    for source in (*texts, *([text] if text else [])):
        classes.extend(parsed(source))
    return tree.flatten_class(classes, model)


def evaluate(node, values):
    match node:
        case ast.Primary():
            return node.value
        case ast.Array():
            return np.array([evaluate(item, values) for item in node.values])
        case ast.ComponentRef():
            subscripts = [i for part in node.indices for i in part if i is not None]
            return np.asarray(values[node.name])[tuple(evaluate(i, values) - 1 for i in subscripts)]
        case ast.Expression() if str(node.operator) == "der":
            return values[f"der({node.operands[0].name})"]
        case ast.Expression():
            return OPERATORS[str(node.operator)](*(evaluate(x, values) for x in node.operands))
    return node


def residuals(equations, values):
    for equation in equations:
        if isinstance(equation, ast.ForEquation):
            (index,) = equation.indices
            first, last = (
                evaluate(x, values) for x in (index.expression.start, index.expression.stop)
            )
            for i in range(first, last + 1):
                yield from residuals(equation.equations, values | {index.name: i})
        elif isinstance(equation, ast.Equation):  # not an assert
            yield from np.ravel(evaluate(equation.left, values) - evaluate(equation.right, values))


def solve(flat, known, guesses):
    """Newton's method, which needs as many independent equations as there are unknowns."""
    ends = np.cumsum([np.size(guess) for guess in guesses.values()])[:-1]

    def unpack(z):
        parts = zip(guesses.items(), np.split(z, ends), strict=True)
        return {name: part.reshape(np.shape(guess)) for (name, guess), part in parts}

    def f(z):
        return np.array(list(residuals(flat.equations, known | unpack(z))))

    z = np.concatenate([np.ravel(guess) for guess in guesses.values()])
    jacobian = np.transpose([f(z + step) for step in np.eye(len(z))] - f(z))
    for _ in range(5):
        z = z - np.linalg.solve(jacobian, f(z))
    assert np.abs(f(z)).max() < 1e-9
    return unpack(z)


def grid_rates(flat, values):
    """The rates of I, V and I_line and the outputs, at the states that the parts start from."""
    given = {f"{name}_start" if name in theory.STATES else name: v for name, v in values.items()}
    known, guesses, rates = {}, {}, {}

    def share(source, name):
        number = re.match(r"[a-z]+(\d)\.", name)
        return given[source][int(number[1]) - 1] if number else given[source]

    for name, symbol in flat.symbols.items():
        sized_like = "I_line_start" if name.startswith(("line", "I_line")) else "I_start"
        if name in given:
            known[name] = given[name]
        elif "constant" in symbol.prefixes or isinstance(symbol.value, int):
            known[name] = evaluate(symbol.value, {})
        elif "parameter" in symbol.prefixes and name.endswith(("resistance", "converter.R")):
            known[name] = given.get(
                "resistance", 0 * given["I_start"]
            )  # the paper's boost has none
        elif "parameter" in symbol.prefixes:
            known[name] = share(symbol.value.name, name)
        elif isinstance(symbol.start, ast.Symbol):  # a state
            source = flat.symbols[symbol.start.name].value.name
            known[name] = share(source, name)
            guesses[f"der({name})"] = 0 * known[name]
            rates.setdefault(source.removesuffix("_start"), []).append(f"der({name})")
        else:
            guesses[name] = 0 * share(sized_like, name) + 350
    solution = solve(flat, known, guesses)
    return {
        state: np.hstack([solution[x] for x in names]) for state, names in rates.items()
    }, solution


def check_grid(flat, converter, nodes, lines):
    values = theory.random_grid(converter, nodes, lines)
    rates, outputs = grid_rates(flat, values)
    for state, expected in theory.grid_rates(converter, lines, values).items():
        assert_allclose(rates[state], expected, rtol=1e-9)
        assert_allclose(outputs[state], values[state], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("converter", ["boost", "buck"])
def test_an_example_has_the_papers_equations(converter):
    check_grid(flatten(f"Microgrid.Examples.{converter.title()}Ring"), converter, 4, theory.RING)


@pytest.mark.parametrize("grid", theory.GRIDS, ids=["one node", "tangle"])
def test_a_generated_grid_has_the_papers_equations(grid):
    check_grid(flatten(generated_models.GRID_MODEL, generated_models.grid_text(*grid)), *grid)


def test_the_port_hamiltonian_block_has_the_papers_equations():
    text = generated_models.port_hamiltonian_text(3, 2)
    values, rate, y = theory.random_port_hamiltonian(3, 2)
    guesses = {"der(x)": np.zeros(3), "effort": np.zeros(3), "y": np.zeros(2)}
    solution = solve(flatten(generated_models.PORT_HAMILTONIAN_MODEL, text), values, guesses)
    assert_allclose(solution["der(x)"], rate, rtol=1e-12)
    assert_allclose(solution["y"], y, rtol=1e-12)
