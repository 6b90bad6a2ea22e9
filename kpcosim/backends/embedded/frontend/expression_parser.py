"""Expressions, equations and statements as they are written.

They are nodes of the flat model's kinds, but for these:

| kind | value | args |
| reference | whether it starts with a dot | parts |
| part | its identifier | subscripts, in which `end` is a kind |
| apply | | the function's reference, arguments |
| named | the input's name | its argument |
| partial | | as apply, for `function f(k = 1)` |
| reduction | | as each, where it stands as a function's argument |
| each, for | the iterator | range (of kind implicit where there is none), body |
| range | | start, stop, or start, step, stop |
| field | a member's name | the record |
| connect | | the two sides |
"""

from collections.abc import Callable

from kpcosim.backends.embedded.frontend.tokens import Tokens
from kpcosim.backends.embedded.syntax import RELATIONS, Node

_SUMS = ("+", "-", ".+", ".-")
_PRODUCTS = ("*", "/", ".*", "./")
_BLOCK_ENDS = frozenset(
    {"", "end", "else", "elseif", "elsewhen", "equation", "algorithm"}
    | {"public", "protected", "external", "annotation"}
)
_INTEGER_DIGITS = 18  # which fit into 64 bits. A longer number is a Real
_LONGEST_CHAIN = 40  # of terms in a sum: each is a level of recursion for whoever reads it


class ExpressionParser(Tokens):
    def expression(self) -> Node:
        if self.word == "if":
            parts: list[Node] = []
            while not parts or self.word == "elseif":
                self.take()
                parts.append(self.expression())
                self.expect("then")
                parts.append(self.expression())
            self.expect("else")
            return Node("if", None, (*parts, self.expression()))
        parts = [self._disjunction()]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self._disjunction())
        return parts[0] if len(parts) == 1 else Node("range", None, tuple(parts))

    def _chain(self, operand: Callable[[], Node], operators: tuple[str, ...]) -> Node:
        node = operand()
        while self.word in operators:
            node = Node("operator", self.take(), (node, operand()))
        return node

    def _disjunction(self) -> Node:
        return self._chain(lambda: self._chain(self._negation, ("and",)), ("or",))

    def _negation(self) -> Node:
        if self.accept("not"):
            return Node("operator", "not", (self._negation(),))
        node = self._sum()
        if self.word in RELATIONS:
            return Node("operator", self.take(), (node, self._sum()))
        return node

    def _sum(self) -> Node:
        """A long one is cut into groups, which keeps its tree shallow."""
        node = self._signed_term()
        length = 1
        groups = []
        while self.word in _SUMS:
            if length >= _LONGEST_CHAIN and self.word in ("+", "-"):
                groups.append(node)
                node = self._signed_term()
                length = 1
            else:
                name = self.take()
                length += 1
                node = Node("operator", name, (node, self._chain(self._power, _PRODUCTS)))
        for group in reversed(groups):
            node = Node("operator", "+", (group, node))
        return node

    def _signed_term(self) -> Node:
        sign = self.take() if self.word in _SUMS else "+"
        term = self._chain(self._power, _PRODUCTS)
        return Node("operator", "-", (term,)) if sign.endswith("-") else term

    def _power(self) -> Node:
        node = self._primary()
        if self.word in ("^", ".^"):
            return Node("operator", self.take(), (node, self._primary()))
        return node

    def _primary(self) -> Node:
        word = self.word
        if word.isascii() and word.removeprefix(".")[:1].isdigit():
            self.take()
            is_integer = word.isdigit() and len(word) <= _INTEGER_DIGITS
            return Node("literal", int(word) if is_integer else float(word))
        if self.at_string():
            return Node("literal", self.string())
        if word in ("true", "false"):
            return Node("literal", self.take() == "true")
        if self.accept("end"):
            return Node("end")
        if word == "(":
            return self._parenthesis()
        if word in ("[", "{"):
            return self._matrix() if word == "[" else self._array()
        if word in ("der", "initial"):
            place = self.place
            node = Node("reference", False, (Node("part", self.take()),), place)
            return self._application("apply", node)
        if word != "." and not self.at_identifier():
            raise self.unexpected("an expression")
        node = self.reference()
        return self._application("apply", node) if self.word == "(" else node

    def _parenthesis(self) -> Node:
        self.expect("(")
        members = self.listed(
            lambda: Node("skip") if self.word in (",", ")") else self.expression()
        )
        self.expect(")")
        if len(members) > 1 or members[0].kind == "skip":
            return Node("tuple", None, members)
        if self.word == "[":
            return Node("index", None, (members[0], *self.subscripts()))
        if self.accept("."):
            return Node("field", self.identifier(), members)
        return members[0]

    def _matrix(self) -> Node:
        self.expect("[")
        rows = self.listed(lambda: Node("array", "Horizontal", self.listed(self.expression)), ";")
        self.expect("]")
        return Node("array", "Vertical", rows)

    def _array(self) -> Node:
        self.expect("{")
        members = self.listed(self.expression)
        node = Node("array", "Array", members)
        if len(members) == 1 and self.word == "for":
            node = self._comprehension(members[0], "each")
        self.expect("}")
        return node

    def _comprehension(self, body: Node, kind: str) -> Node:
        """The first iterator is the innermost."""
        self.expect("for")
        for iterator in self.listed(self._iterator):
            body = iterator._replace(kind=kind, args=(*iterator.args, body))
        return body

    def _iterator(self) -> Node:
        place = self.place
        name = self.identifier()
        values = self.expression() if self.accept("in") else Node("implicit")
        return Node("for", name, (values,), place)

    def listed(self, member: Callable[[], Node], separator: str = ",") -> tuple[Node, ...]:
        members = [member()]
        while self.accept(separator):
            members.append(member())
        return tuple(members)

    def reference(self) -> Node:
        place = self.place
        from_top = self.accept(".")
        parts = self.listed(lambda: Node("part", self.identifier(), self.subscripts()), ".")
        return Node("reference", from_top, parts, place)

    def subscripts(self) -> tuple[Node, ...]:
        if not self.accept("["):
            return ()
        members = self.listed(lambda: Node("colon") if self.accept(":") else self.expression())
        self.expect("]")
        return members

    def _application(self, kind: str, function: Node) -> Node:
        return Node(kind, None, (function, *self.arguments()), function.place)

    def arguments(self) -> tuple[Node, ...]:
        self.expect("(")
        members = () if self.word == ")" else self.listed(self._argument)
        if len(members) == 1 and self.word == "for":
            members = (self._comprehension(members[0], "reduction"),)
        self.expect(")")
        return members

    def _argument(self) -> Node:
        if self.following == "=":
            name = self.identifier()
            self.take()
            return Node("named", name, (self._argument(),))
        if self.accept("function"):
            return self._application("partial", self.reference())
        return self.expression()

    def description(self) -> str:
        text = self.string() if self.at_string() else ""
        while self.word == "+" and self.following.startswith('"'):
            self.take()
            text += self.string()
        return text

    def comment(self) -> str:
        """The description. An annotation may follow it."""
        text = self.description()
        self.annotation()
        return text

    def annotation(self) -> list[str]:
        return self.bracketed() if self.accept("annotation") else []

    def block(self) -> Node:
        """Equations or statements. Which of them may stand where is checked when they are used."""
        place = self.place
        members = []
        while self.word not in _BLOCK_ENDS and not self.at_initial_section():
            members.append(self._statement())
            self.comment()
            self.expect(";")
        return Node("block", None, tuple(members), place)

    def at_initial_section(self) -> bool:
        return self.word == "initial" and self.following in ("equation", "algorithm")

    def _statement(self) -> Node:
        place = self.place
        word = self.word
        if word in ("if", "when", "for", "while"):
            node = self._branches() if word in ("if", "when") else self._loop()
            self.expect("end")
            self.expect(word)
            return node._replace(place=place)
        if word in ("break", "return"):
            return Node(self.take(), None, (), place)
        if self.accept("connect"):
            self.expect("(")
            first = self.reference()
            self.expect(",")
            node = Node("connect", None, (first, self.reference()), place)
            self.expect(")")
            return node
        left = self.expression()
        if self.word in ("=", ":="):
            kind = "equal" if self.take() == "=" else "assign"
            return Node(kind, None, (left, self.expression()), place)
        if left.kind != "apply":
            raise self.unexpected("'=' or ':='")
        return left

    def _branches(self) -> Node:
        keyword = self.word
        parts: list[Node] = []
        while not parts or self.word == "else" + keyword:
            self.take()
            parts.append(self.expression())
            self.expect("then")
            parts.append(self.block())
        if keyword == "when":
            return Node("when", None, tuple(parts))
        otherwise = self.block() if self.accept("else") else Node("block")
        return Node("branch", None, (*parts, otherwise))

    def _loop(self) -> Node:
        """The first iterator is the outermost."""
        if self.take() == "while":
            condition = self.expression()
            self.expect("loop")
            return Node("while", None, (condition, self.block()))
        iterators = self.listed(self._iterator)
        self.expect("loop")
        body = self.block()
        for iterator in reversed(iterators):
            body = Node("block", None, (iterator._replace(args=(*iterator.args, body)),))
        return body.args[0]
