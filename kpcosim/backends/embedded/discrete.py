"""The variables that change at events only, and the equation that gives each its value.

An instance stores them as it does the modes. So they stay out of the loops of the continuous
equations, and an event iterates until both kinds agree.
"""

import graphlib
from collections.abc import Sequence

import casadi as ca

from kpcosim.backends.embedded import sorting
from kpcosim.backends.embedded.arrays import symbolic
from kpcosim.backends.embedded.equations import EquationReader, Sides
from kpcosim.backends.embedded.problems import (
    mistake,
)
from kpcosim.backends.embedded.scalars import symbols
from kpcosim.backends.embedded.variables import FlatVariable

_NO_EVENT = (
    "the condition of this 'when' makes no event. Write it with <, <=, > or >=, and outside "
    "noEvent and functions."
)


def separate(reader: EquationReader, equations: Sequence[Sides]) -> tuple[list[Sides], list[Sides]]:
    """The discrete equations, each with its variable on the left, and the continuous ones."""
    variables = reader.variables
    forced = [item for item in equations if item.at_events] + reader.hidden
    rest = [item for item in equations if not item.at_events]
    given: set[int] = set()
    for item in forced:
        if hash(item.left) in given:
            raise mistake(item.place, f"two 'when' clauses give '{item.left}' a value.")
        given.add(hash(item.left))
    candidates = {
        key: variable.value
        for key, variable in variables.by_symbol.items()
        if variable.role == "unknown" and key not in given and _seems_discrete(variable, reader)
    }
    continuous = variables.ops.varying  # which is changed in place, here and in `_match`
    continuous -= given | set(candidates)
    found = _match(rest, candidates, continuous)
    _check_variabilities(reader)
    return [*forced, *found.values()], [item for i, item in enumerate(rest) if i not in found]


def _seems_discrete(variable: FlatVariable, reader: EquationReader) -> bool:
    declaration = variable.declaration
    if declaration.type != "Real" or declaration.variability == "discrete":
        return True
    pair = reader.previous.get(hash(variable.value))
    return pair is not None and hash(pair[1]) in reader.must_be_discrete


def _check_variabilities(reader: EquationReader) -> None:
    variables = reader.variables
    continuous = variables.ops.varying
    for item in reader.hidden:
        [value] = sorting.substitute([item.right], [reader.flags.initial], [0])
        if not continuous.isdisjoint(symbols(value)):
            raise mistake(item.place, _NO_EVENT)
    for key, (symbol, before) in reader.previous.items():
        if key in continuous and hash(before) in reader.must_be_discrete:
            place = reader.must_be_discrete[hash(before)]
            raise mistake(place, f"'{symbol}' is continuous, so its 'pre' belongs in a 'when'.")
    for key in variables.derivatives:
        if key not in continuous:
            variable = variables.by_symbol[key]
            text = f"'{variable.name}' changes at events only, so it has no 'der'."
            raise mistake(variable.declaration.place, text)


def _match(
    equations: Sequence[Sides], candidates: dict[int, ca.SX], continuous: set[int]
) -> dict[int, Sides]:
    """By their positions, the equations that have a candidate alone on one side.

    A candidate that gets none, as in `b = noEvent(x > 0)`, joins the continuous variables.
    """
    while candidates:
        rows = {}
        for i, item in enumerate(equations):
            sides = (item.left, item.right)
            alone = [side for side in sides if symbolic(side) and hash(side) in candidates]
            if alone and continuous.isdisjoint(symbols(item.left) | symbols(item.right)):
                rows[i] = sorting.column(alone)
        unknowns = list(candidates.values())
        pattern = sorting.incidence(list(rows.values()), unknowns)
        partners = sorting.partners(pattern)
        found = {}
        for i, j in zip(rows, partners, strict=True):
            if j >= 0:
                item = equations[i]
                is_left = symbolic(item.left) and hash(item.left) == hash(unknowns[j])
                found[i] = item if is_left else item._replace(left=item.right, right=item.left)
        if len(found) == len(candidates):
            return found
        for key in set(candidates) - {hash(item.left) for item in found.values()}:
            del candidates[key]
            continuous.add(key)
    return {}


def next_values(equations: Sequence[Sides]) -> list[ca.SX]:
    """The right sides, with those of the other discrete variables put in."""
    by_hash = {hash(item.left): item for item in equations}
    needs = {key: symbols(item.right).intersection(by_hash) for key, item in by_hash.items()}
    try:
        order = [by_hash[key] for key in graphlib.TopologicalSorter(needs).static_order()]
    except graphlib.CycleError as error:
        item = by_hash[error.args[1][0]]
        text = f"the discrete '{item.left}' depends on itself. Break the loop with 'pre'."
        raise mistake(item.place, text) from None
    lefts = [item.left for item in order]
    values = sorting.resolve(lefts, [item.right for item in order])
    return sorting.substitute([item.left for item in equations], lefts, values)
