"""A flat Modelica model in our own terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal, NamedTuple

from kpcosim.backends.embedded.limits import Budget
from kpcosim.backends.embedded.problems import Place
from kpcosim.backends.embedded.table_files import TableFiles

BaseType = Literal["Real", "Integer", "Boolean", "String", "Object"]  # an enumeration: Integer
Variability = Literal["constant", "parameter", "discrete", "varying"]
RELATIONS = ("<", "<=", ">", ">=", "==", "<>")
ELEMENTARY = "sqrt sin cos tan asin acos atan atan2 sinh cosh tanh exp log log10"


StateSelect = IntEnum("StateSelect", "NEVER AVOID DEFAULT PREFER ALWAYS")


class Node(NamedTuple):
    """An expression, a statement or an equation.

    | kind | value | args |
    | literal, name | the value, the name | |
    | operator, builtin | as Modelica writes it | operands |
    | call | the function's key | one for each input, of kind default where none is given |
    | result | which output, from 0 | call |
    | if | | condition, value, ..., else-value |
    | array | "Array", "Horizontal" or "Vertical" | elements |
    | range | | start, step, stop |
    | each | the iterator | range, body |
    | index | | base, subscripts (of kind colon too) |
    | text | its type | value, least length, whether on the left, significant digits |
    | tuple | | targets (of kind skip where one is left out), or their values |
    | invalid | what is wrong with it, if it is ever reached | |

    An equation is of kind equal, with its two sides, or of kind algorithm, with statements. These
    are equations and statements alike, as is a builtin or a call that stands alone:

    | block | | members |
    | branch | | condition, block, ..., else-block |
    | when | | condition, block, and a pair for each elsewhen |
    | assert | | condition, message, level (1 warns, and 2 is an error) |

    And these are statements alone:

    | assign | | target, value |
    | for | the iterator | range, block |
    | while | | condition, block |
    | break, return | | |
    | external | the C function | its arguments. It is all of a function's body |
    """

    kind: str
    value: Any = None
    args: tuple["Node", ...] = ()
    place: Place | None = None

    def is_a(self, kind: str, value: Any) -> bool:
        return self.kind == kind and self.value == value

    def walk(self) -> Iterator["Node"]:
        """It and all within it, in the order of the text."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending += reversed(node.args)


@dataclass(frozen=True)
class Declaration:
    name: str
    type: BaseType
    variability: Variability  # as it is declared
    port: Literal["input", "output", ""]  # of the whole model
    shape: tuple[int, ...]
    locked: bool  # final or protected
    evaluate: bool
    fixed: tuple[bool, ...] | None
    binding: Node | None
    attributes: dict[str, Node]  # any of start, min, max and nominal
    unit: str
    description: str
    place: Place
    state_select: StateSelect

    @property
    def is_parameter(self) -> bool:
        return self.variability in ("constant", "parameter")


class Equation(NamedTuple):
    body: Node  # with a place
    instance: str = ""  # the component that it belongs to


class Slot(NamedTuple):
    """A function's input, output or protected variable."""

    name: str
    shape: tuple[Node, ...]
    default: Node | None
    type: BaseType


class Function(NamedTuple):
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    slots: tuple[Slot, ...]  # all of them, each after those that its default or size reads
    body: Node


@dataclass(frozen=True)
class FlatModel:
    name: str
    description: str
    place: Place
    files: TableFiles
    declarations: dict[str, Declaration] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[Equation] = field(default_factory=list)
    functions: dict[str, Function] = field(default_factory=dict)
    budget: Budget = field(default_factory=Budget)
    shaping: set[str] = field(default_factory=set)  # parameters that decide the set of equations


def element_name(name: str, index: Sequence[int]) -> str:
    """The index counts from 0."""
    return f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name
