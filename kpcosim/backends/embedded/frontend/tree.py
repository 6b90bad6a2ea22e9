"""Modelica classes as they are written."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kpcosim.backends.embedded.problems import (
    Place,
)
from kpcosim.backends.embedded.syntax import Node
from kpcosim.errors import InputError

Name = tuple[str, ...]  # a class's dotted name. A leading dot is an empty first part


class Modification(NamedTuple):
    """`a.b = 1` is read as `a(b = 1)`, so one name may have several arguments."""

    place: Place
    arguments: dict[str, list["Modification"]]
    binding: Node | None = None
    element: "ClassElement | None" = None  # a declaration, or a redeclaration
    each: bool = False
    final: bool = False
    description: str = ""


class Extends(NamedTuple):
    base: Name
    modification: Modification
    protected: bool = False


class ExternalClause(NamedTuple):
    language: str
    name: str  # empty where the call is the default one
    arguments: tuple[Node, ...]
    output: Node | None
    place: Place


class Section(NamedTuple):
    block: Node
    algorithm: bool
    initial: bool


@dataclass(eq=False)
class ClassDefinition:
    """A class. A short one, `model A = B[2](k = 1)`, has one `Extends`, without the modification:
    that is its `ClassElement`'s, as a component's is.
    """

    name: str
    kind: str  # model, connector, function, ...
    place: Place
    prefixes: frozenset[str] = frozenset()  # partial, encapsulated, impure, input, ...
    description: str = ""
    short: bool = False
    dimensions: tuple[Node, ...] = ()
    literals: tuple[str, ...] | None = None  # of an enumeration
    inherited: Modification | None = None  # of `model extends A(...)`
    elements: list["ClassElement | Extends"] = field(default_factory=list)
    redeclared: dict[str, list[Modification]] = field(default_factory=dict)
    stored: dict[str, Path] = field(default_factory=dict)  # the classes in a package's folder
    imports: dict[str, Name] = field(default_factory=dict)
    wildcards: list[Name] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    external: ExternalClause | None = None
    fault: InputError | None = None  # raised if the class is used, and not for its neighbours
    text: int = 0  # a hash of its words


@dataclass(eq=False)
class ClassElement:
    """A component, or a class with its `definition`."""

    name: str
    place: Place
    prefixes: frozenset[str]  # final, inner, protected, flow, parameter, ..., and evaluate
    modification: Modification
    definition: ClassDefinition | None = None
    type: Name = ()
    dimensions: tuple[Node, ...] = ()
    condition: Node | None = None
    constraint: Modification | None = None  # of `constrainedby`
    description: str = ""
