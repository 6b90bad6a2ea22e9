"""A Modelica file, read into its classes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from kpcosim.backends.embedded.frontend.expression_parser import ExpressionParser
from kpcosim.backends.embedded.frontend.tree import (
    ClassDefinition,
    ClassElement,
    Extends,
    ExternalClause,
    Modification,
    Name,
    Section,
)
from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
    refusal,
)
from kpcosim.backends.embedded.syntax import Node

KINDS = ("class", "model", "record", "block", "connector", "type", "package", "function")
_CLASS_PREFIXES = ("encapsulated", "partial", "expandable", "pure", "impure", "operator")
_ELEMENT_PREFIXES = ("redeclare", "each", "final", "inner", "outer", "replaceable")
_TYPE_PREFIXES = ("flow", "stream", "discrete", "parameter", "constant", "input", "output")
_NONE: frozenset[str] = frozenset()
_PROTECTED = frozenset({"protected"})


class StoredFile(NamedTuple):
    within: Name
    classes: dict[str, ClassElement]


def parse(text: str, file: str) -> StoredFile:
    parser = _Parser(text, file)
    try:
        return parser.stored_file()
    except RecursionError:
        raise mistake(parser.place, "this is nested too deeply to be read.") from None


class _Parser(ExpressionParser):
    def stored_file(self) -> StoredFile:
        within: Name = ()
        if self.accept("within"):
            within = () if self.word == ";" else self._name()
            self.expect(";")
        classes: dict[str, ClassElement] = {}
        while self.word:
            element = self._class(self._prefixes(("final",)))
            self.expect(";")
            if classes.setdefault(element.name, element) is not element:
                raise mistake(element.place, f"'{element.name}' is declared twice.")
        return StoredFile(within, classes)

    def _prefixes(self, words: tuple[str, ...]) -> frozenset[str]:
        found = _NONE
        while self.word in words:
            if self.word in ("pure", "impure") and self.following not in ("function", "operator"):
                break  # older models use these words as names
            found |= {self.take()}
        return found

    def _name(self) -> Name:
        parts = []
        if self.accept("."):
            parts.append("")
        parts.append(self.identifier())
        while self.word == "." and self.following not in ("*", "{"):
            self.take()
            parts.append(self.identifier())
        return tuple(parts)

    def _class(self, outer: frozenset[str]) -> ClassElement:
        place = self.place
        first = self.position
        prefixes = self._prefixes(_CLASS_PREFIXES)
        if self.word not in KINDS and "operator" not in prefixes:
            raise self.unexpected("a class, such as 'model' or 'package'")
        kind = self.take() if self.word in KINDS else "operator"
        inherits = self.accept("extends")
        definition = ClassDefinition(self.identifier(), kind, place, prefixes)
        modification = Modification(place, {})
        if inherits:
            definition.inherited = self._class_modification()
            outer |= {"redeclare"}
        if not inherits and self.accept("="):
            modification = self._short_class(definition)
            definition.description = self.comment()
        else:
            definition.description = self.description()
            self._composition(definition)
            self.expect("end")
            self.expect(definition.name)
        definition.text = self.hash_since(first)
        return ClassElement(definition.name, place, outer, modification, definition)

    def _short_class(self, definition: ClassDefinition) -> Modification:
        nothing = Modification(self.place, {})
        if self.accept("enumeration"):
            self.expect("(")
            is_open = self.accept(":") or self.word == ")"
            literals = () if is_open else self.listed(self._enumeration_literal)
            definition.literals = tuple(literal.value for literal in literals)
            if len(set(definition.literals)) < len(literals):
                definition.fault = mistake(definition.place, "an enumeration has a literal twice.")
            self.expect(")")
        elif self.accept("der"):
            self.bracketed()
            definition.fault = refusal("a function that is a partial derivative", definition.place)
        else:
            definition.short = True
            definition.prefixes |= self._prefixes(_TYPE_PREFIXES)
            definition.elements.append(Extends(self._name(), nothing))
            definition.dimensions = self.subscripts()
            return self._class_modification()
        return nothing

    def _enumeration_literal(self) -> Node:
        literal = Node("literal", self.identifier())
        self.comment()
        return literal

    def _composition(self, definition: ClassDefinition) -> None:
        visibility = _NONE
        names = set()
        while self.word != "end":
            if self.word in ("public", "protected"):
                visibility = _PROTECTED if self.take() == "protected" else _NONE
                continue
            if self.word in ("equation", "algorithm") or self.at_initial_section():
                initial = self.accept("initial")
                algorithm = self.take() == "algorithm"
                definition.sections.append(Section(self.block(), algorithm, initial))
                continue
            if self.word == "annotation":
                self.annotation()
                self._more_of_section(definition)
                continue
            if self.word == "external":
                definition.external = self._external()
            elif self.accept("import"):
                self._import(definition)
            elif self.accept("extends"):
                base = self._name()
                modification = self._class_modification()
                definition.elements.append(Extends(base, modification, bool(visibility)))
                self.annotation()
            else:
                for element in self._elements(visibility | self._prefixes(_ELEMENT_PREFIXES)):
                    if element.name in names:
                        raise mistake(element.place, f"'{element.name}' is declared twice.")
                    names.add(element.name)
                    if "redeclare" in element.prefixes:
                        definition.redeclared[element.name] = [_redeclaration(element)]
                    else:
                        definition.elements.append(element)
            self.expect(";")

    def _more_of_section(self, definition: ClassDefinition) -> None:
        """Older tools saved a class's annotation in the middle of its equations."""
        self.expect(";")
        if definition.sections:
            block, algorithm, initial = definition.sections.pop()
            joined = block._replace(args=block.args + self.block().args)
            definition.sections.append(Section(joined, algorithm, initial))

    def _external(self) -> ExternalClause:
        place = self.place
        self.expect("external")
        language = self.string() if self.at_string() else "C"
        name = ""
        arguments: tuple[Node, ...] = ()
        output = None
        if self.at_identifier():
            if self.following != "(":
                output = self.reference()
                self.expect("=")
            name = self.identifier()
            arguments = self.arguments()
        self.annotation()
        return ExternalClause(language, name, arguments, output, place)

    def _import(self, definition: ClassDefinition) -> None:
        place = self.place
        names = {}
        if self.following == "=":
            alias = self.identifier()
            self.take()
            names[alias] = self._name()
        else:
            name = self._name()
            if self.word not in (".", ".*"):
                names[name[-1]] = name
            elif self.take() == ".*" or self.accept("*"):
                definition.wildcards.append(name)
            else:
                self.expect("{")
                for member in self.listed(lambda: Node("part", self.identifier())):
                    names[member.value] = (*name, member.value)
                self.expect("}")
        for alias, name in names.items():
            if definition.imports.setdefault(alias, name) != name:
                definition.fault = mistake(place, f"two imports bring the name '{alias}'.")
        self.comment()

    def _elements(self, prefixes: frozenset[str], single: bool = False) -> list[ClassElement]:
        if self.word in KINDS or self.word in _CLASS_PREFIXES:
            elements = [self._class(prefixes)]
        else:
            prefixes |= self._prefixes(_TYPE_PREFIXES)
            type_name = self._name()
            dimensions = self.subscripts()
            elements = [self._component(prefixes, type_name, dimensions)]
            while not single and self.accept(","):
                elements.append(self._component(prefixes, type_name, dimensions))
        if not self.accept("constrainedby"):
            return elements
        self._name()
        constraint = self._class_modification()
        description = self.comment()
        return [
            replace(element, constraint=constraint, description=element.description or description)
            for element in elements
        ]

    def _component(
        self, prefixes: frozenset[str], type_name: Name, type_dimensions: tuple[Node, ...]
    ) -> ClassElement:
        place = self.place
        name = self.identifier()
        dimensions = self.subscripts() + type_dimensions
        modification = self._modification()
        condition = self.expression() if self.accept("if") else None
        description = self.description()
        notes = self.annotation()
        if "Evaluate" in notes and "Evaluate=true" in "".join(notes):
            prefixes |= {"evaluate"}
        return ClassElement(
            name,
            place,
            prefixes,
            modification,
            type=type_name,
            dimensions=dimensions,
            condition=condition,
            description=description,
        )

    def _modification(self) -> Modification:
        modification = self._class_modification()
        if self.word not in ("=", ":="):
            return modification
        self.take()
        if self.accept("break"):
            return modification._replace(binding=Node("break"))
        return modification._replace(binding=self.expression())

    def _class_modification(self) -> Modification:
        modification = Modification(self.place, {})
        if not self.accept("("):
            return modification
        while self.word != ")":
            if modification.arguments:
                self.expect(",")
            name, argument = self._modifier()
            modification.arguments.setdefault(name, []).append(argument)
        self.expect(")")
        if any(len(arguments) > 1 for arguments in modification.arguments.values()):
            seen = set()
            for path, place in _bound_names(modification):
                if path in seen:
                    raise mistake(place, f"'{'.'.join(path)}' is modified twice.")
                seen.add(path)
        return modification

    def _modifier(self) -> tuple[str, Modification]:
        place = self.place
        if self.accept("break"):  # which no class has, so that it is refused where it is used
            self.take()
            if self.word == "(":
                self.bracketed()
            return "break", Modification(place, {})
        prefixes = self._prefixes(_ELEMENT_PREFIXES)
        if prefixes & {"redeclare", "replaceable"}:
            [element] = self._elements(prefixes, single=True)
            return element.name, _redeclaration(element)
        first, *rest = self._name()
        argument = self._modification()._replace(place=place, final="final" in prefixes)
        argument = argument._replace(description=self.description())
        for name in reversed(rest):
            argument = Modification(place, {name: [argument]})
        return first, argument._replace(each="each" in prefixes)


def _redeclaration(element: ClassElement) -> Modification:
    return Modification(element.place, {}, element=element, each="each" in element.prefixes)


def _bound_names(modification: Modification) -> Iterator[tuple[Name, Place]]:
    for name, arguments in modification.arguments.items():
        for argument in arguments:
            if argument.binding or argument.element:
                yield (name,), argument.place
            yield from (((name, *path), place) for path, place in _bound_names(argument))
