"""A flat Modelica model in our own terms, and the error that refuses one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from kpcosim.errors import InputError

BaseType = Literal["Real", "Integer", "Boolean", "String"]  # an enumeration is an Integer
OPENMODELICA_HINT = "To export it, install OpenModelica and pass --backend openmodelica."


class Place(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


def refusal(construct: str, place: Place, remedy: str = "") -> InputError:
    parts = (f"{place}: the embedded back end does not cover {construct}.", remedy)
    return InputError(" ".join(filter(None, (*parts, OPENMODELICA_HINT))))


class Uncovered(Exception):
    """Raised with the construct's name by code that does not know its place."""


class Node(NamedTuple):
    """An expression or a function's statement.

    | kind | value | args |
    | literal, name | the value, the name | |
    | operator, builtin, call | its name | operands |
    | if, branch (a statement) | | condition, value, ..., else-value |
    | array | "Array", "Horizontal" or "Vertical" | elements |
    | range | | start, step, stop |
    | each, for (a statement) | the iterator | range, body |
    | index | | base, subscripts (of kind colon too) |
    | field | its name | base |
    | text | | what is turned into a string |
    | tuple, block (statements) | | members |
    | assign | | target, value |
    | assert | | condition, message, level |
    | uncovered | the construct | |
    """

    kind: str
    value: Any = None
    args: tuple["Node", ...] = ()
    place: Place | None = None

    def walk(self) -> Iterator["Node"]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending += reversed(node.args)


@dataclass(frozen=True)
class Declaration:
    name: str
    path: tuple[tuple[str, tuple[int, ...]], ...]  # (identifier, subscripts) from the top down
    type: BaseType
    variability: Literal["constant", "parameter", "varying"]
    port: Literal["input", "output", ""]  # of the whole model
    shape: tuple[int, ...]
    flow: bool
    locked: bool  # final or protected
    evaluate: bool
    fixed: tuple[bool, ...] | None
    binding: Node | None
    start: Node | None
    min: Node | None
    max: Node | None
    nominal: Node | None
    unit: str
    description: str
    place: Place


class Equation(NamedTuple):
    """0 = residual, with `iterators` standing for their values."""

    residual: Node
    place: Place
    iterators: tuple[tuple[str, int], ...] = ()


class Assertion(NamedTuple):
    statement: Node
    instance: str
    place: Place
    initial: bool


class Slot(NamedTuple):
    """A function's input, output or protected variable."""

    name: str
    shape: tuple[Node, ...]
    default: Node | None


class Function(NamedTuple):
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    locals: tuple[Slot, ...]
    body: Node


@dataclass(frozen=True)
class FlatModel:
    name: str
    description: str
    place: Place
    declarations: dict[str, Declaration]
    equations: list[Equation]
    initial_equations: list[Equation]
    assertions: list[Assertion]
    functions: dict[str, Function]
    enumerators: dict[str, int]
    joints: list[Equation]  # those of the equations by which connects make potentials equal
    shaping: set[str]  # parameters on which the set of equations depends
