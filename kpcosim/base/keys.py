"""The kinds of value that a scenario's keys take, and their expansion to one for each node."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict

from kpcosim.base import limits
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import InputError, KeyProblem

_LONGEST_SHOWN = 50  # characters of a value in a message
_LARGEST = 1e100  # so that the product of three values is still finite
_ROUNDING = 1e-12  # what rounding may leave of a zero eigenvalue, at a diagonal of 1


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


@contextmanager
def blaming(origin: str) -> Iterator[None]:
    """Put the scenario's file before a problem with one of its keys."""
    try:
        yield
    except KeyProblem as error:
        raise InputError(f"{origin}: {error}") from error


def shown(value: object) -> str:
    """A value as a scenario file has it, cut short."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, bool):
        return str(value).lower()
    text = repr(value)
    if len(text) <= _LONGEST_SHOWN:
        return text
    return text[: _LONGEST_SHOWN - len("...")] + "..."


def counted(count: int, noun: str, plural: str = "") -> str:
    """`1 value` and `2 values`."""
    if count == 1:
        return f"1 {noun}"
    return f"{count} {plural or noun + 's'}"


def _number(wanted: str = "", holds: Callable[[float], bool] = lambda _: True) -> Any:
    def check(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"is {shown(value)}. Write a number, with no quotes and no unit.")
        if abs(value) > _LARGEST or math.isnan(value):
            raise ValueError(f"is {shown(value)}. Write a finite number, at most 1e100 in size.")
        if not holds(value):
            raise ValueError(f"is {shown(value)}, which is not physical. Write a number {wanted}.")
        return float(value)

    return check


def _one_or_list(check: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def check_each(value: Any) -> Any:
        if not isinstance(value, list):
            return check(value)
        checked = []
        for i, item in enumerate(value, 1):
            try:
                checked.append(check(item))
            except ValueError as error:
                raise ValueError(f"entry {i} {error}") from None
        return checked

    return check_each


def whole(lowest: int, highest: int) -> BeforeValidator:
    def check(value: Any) -> int:
        is_whole = isinstance(value, int) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not is_whole or not lowest <= value <= highest:
            raise ValueError(
                f"is {shown(value)}. Write a whole number from {lowest} to the limit of "
                f"{highest:,}."
            )
        return int(value)

    return BeforeValidator(check)


def one_of(*choices: str) -> BeforeValidator:
    return BeforeValidator(_choice(choices))


def one_or_list_of(*choices: str) -> BeforeValidator:
    return BeforeValidator(_one_or_list(_choice(choices)))


def switch_values(value: Any) -> Any:
    """With 1 and 0 for true and false."""
    return _one_or_list(lambda item: int(item) if isinstance(item, bool) else item)(value)


def _choice(choices: tuple[str, ...]) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"is {shown(value)}. Write {' or '.join(map(repr, choices))}.")
        return value

    return check


def between(lowest: float, highest: float) -> BeforeValidator:
    return BeforeValidator(
        _number(f"from {lowest:g} to {highest:g}", lambda x: lowest <= x <= highest)
    )


def checked_gain(value: Any) -> Any:
    checked = _one_or_list(_one_or_list(_any))(value)
    if isinstance(checked, list):
        shapes = {len(row) if isinstance(row, list) else None for row in checked}
        if len(shapes) > 1:
            raise ValueError("has rows of different lengths. Write each row of a matrix in full.")
    return checked


def _edges(value: Any) -> Any:
    example = "Write pairs of node numbers, as in [[1, 2], [2, 3]]."
    if not isinstance(value, list):
        raise ValueError(f"is {shown(value)}. {example}")
    if len(value) > limits.EDGES:
        raise ValueError(f"has {len(value):,} pairs, over the limit of {limits.EDGES:,}.")
    for i, pair in enumerate(value, 1):
        if not isinstance(pair, list) or [type(end) for end in pair] != [int, int]:
            raise ValueError(f"entry {i} is {shown(pair)}. {example}")
    return [tuple(pair) for pair in value]


def _interval(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(
            f"is {shown(value)}. Write [lowest, highest], each one value or a list of values."
        )
    return tuple(_one_or_list(_one_or_list(_any))(value))


def _names(value: Any) -> Any:
    names = value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"is {shown(value)}. Write a name in quotes, or a list of names.")
    return value


def dotted(table: Any) -> Any:
    """`L1.L = 1` without quotes is a table in TOML, and the variable `L1.L` to its writer."""
    if not isinstance(table, dict):
        return table
    flat = {}
    for name, value in table.items():
        inner = dotted(value) if isinstance(value, dict) else {"": value}
        flat.update({f"{name}.{rest}".removesuffix("."): item for rest, item in inner.items()})
    return flat


_any = _number()
_positive = _number("above 0", lambda x: x >= 1 / _LARGEST)
_not_negative = _number("that is 0 or more", lambda x: x >= 0)
number_or_list = _one_or_list(_any)

OneOrList = float | list[float]
Names = Annotated[str | list[str], BeforeValidator(_names)]
Number = Annotated[float, BeforeValidator(_any)]
Positive = Annotated[float, BeforeValidator(_positive)]
NotNegative = Annotated[float, BeforeValidator(_not_negative)]
Values = Annotated[OneOrList, BeforeValidator(_one_or_list(_any))]
PositiveValues = Annotated[OneOrList, BeforeValidator(_one_or_list(_positive))]
NotNegativeValues = Annotated[OneOrList, BeforeValidator(_one_or_list(_not_negative))]
RelativeErrors = Annotated[
    OneOrList, BeforeValidator(_one_or_list(_number("above -1", lambda x: x > -1)))
]
Switches = Annotated[
    OneOrList,
    BeforeValidator(_one_or_list(_number("that is 0 or 1", lambda x: x in (0, 1)))),
    BeforeValidator(switch_values),
]
Gain = Annotated[OneOrList | list[list[float]], BeforeValidator(checked_gain)]
EdgeList = Annotated[list[tuple[int, int]], BeforeValidator(_edges)]
Interval = Annotated[tuple[OneOrList, OneOrList], BeforeValidator(_interval)]


def vector(key: str, value: OneOrList, size: int, each: str = "node") -> Vector:
    """One value for each of `size` nodes, lines or elements."""
    if isinstance(value, list) and len(value) != size:
        raise KeyProblem(
            key,
            f"has {counted(len(value), 'value')}. Write one value, not in a list, or "
            f"a list of {size}: one for each {each}.",
        )
    return np.full(size, value, dtype=float)


def matrix(key: str, value: OneOrList | list[list[float]], size: int, each: str = "node") -> Matrix:
    """A square matrix, from one value or a list on its diagonal, or from its rows."""
    rows = np.array(value, dtype=float)
    if rows.ndim < 2:
        return np.diag(vector(key, rows.tolist(), size, each))
    if rows.shape != (size, size):
        raise KeyProblem(
            key,
            f"is a {rows.shape[0]} by {rows.shape[1]} matrix. Write one value, a list of {size}, "
            f"or {size} rows of {size}.",
        )
    return rows


def interval(key: str, value: tuple[OneOrList, OneOrList], size: int) -> tuple[Vector, Vector]:
    lower, upper = (vector(key, end, size, "element") for end in value)
    if (lower >= upper).any():
        raise KeyProblem(key, f"is {shown(list(value))}. Write [lowest, highest], in that order.")
    return lower, upper


def check_edges(key: str, edges: list[tuple[int, int]], nodes: int) -> None:
    for pair in edges:
        missing = [node for node in pair if not 1 <= node <= nodes]
        if missing:
            raise KeyProblem(
                key,
                f"{list(pair)} names node {missing[0]}, which does not exist. Write nodes from 1 "
                f"to {nodes}.",
            )
        if pair[0] == pair[1]:
            raise KeyProblem(
                key, f"{list(pair)} joins a node to itself. Write two different nodes."
            )


def is_definite(gain: Matrix, *, strictly: bool) -> bool:
    """Whether the symmetric part is positive definite, or semidefinite, by its eigenvalues."""
    diagonal = gain.diagonal()
    is_diagonal_and_not_negative = np.count_nonzero(gain) == np.count_nonzero(diagonal > 0)
    if is_diagonal_and_not_negative:
        return bool(diagonal.all()) or not strictly
    symmetric = (gain + gain.T) / 2
    # Scaled to a unit diagonal, so that gains of very different sizes are not taken for singular.
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    least = np.linalg.eigvalsh(scale[:, None] * symmetric * scale)[0]
    bound = _ROUNDING if strictly else -_ROUNDING
    return bool((diagonal >= 0).all() and least > bound)


def check_definite(key: str, gain: Matrix, *, strictly: bool) -> None:
    if not is_definite(gain, strictly=strictly):
        wanted = "positive definite" if strictly else "positive semidefinite"
        values = "above 0" if strictly else "that are 0 or more"
        raise KeyProblem(key, f"is not {wanted}. Write values {values}, or a {wanted} matrix.")
