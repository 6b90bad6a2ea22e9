"""A Modelica text as words, with their lines."""

import re

from kpcosim.backends.embedded.problems import (
    Place,
    mistake,
)
from kpcosim.errors import InputError

_TOKEN = re.compile(
    r"""((?:\s++|//[^\n]*+|/\*.*?\*/)*+)
    (?: ( [A-Za-z_][A-Za-z_0-9]*+
        | "(?:[^"\\]++|\\.)*+" | '(?:[^'\\\n]++|\\.)++'
        | (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?
        | [<>=:]= | <> | \.[-+*/^] | (?!/\*)[^"'] | \Z)
      # What is never closed takes the rest, or each later opening would search all of it again.
      | (/\*|"|') .* )""",
    re.DOTALL | re.VERBOSE,
)
_IDENTIFIER = re.compile(r"[A-Za-z_]|'.")
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_ESCAPES = dict(zip("abfnrtv'\"?\\", "\a\b\f\n\r\t\v'\"?\\", strict=True))
_KEYWORDS = """algorithm and annotation block break class connect connector constant constrainedby
    der discrete each else elseif elsewhen encapsulated end enumeration equation expandable extends
    external false final flow for function if import in initial inner input loop model not operator
    or outer output package parameter partial protected public record redeclare replaceable return
    stream then true type when while within"""
KEYWORDS = frozenset(_KEYWORDS.split())


class Tokens:
    """`word` is the next one, and is empty at the end of the text."""

    def __init__(self, text: str, file: str) -> None:
        self._words: list[str] = []
        self._lines: list[int] = []
        line = 1
        for gap, word, unclosed in _TOKEN.findall(text):
            line += gap.count("\n")
            self._words.append(word or unclosed)
            self._lines.append(line)
            line += word.count("\n")
        self._words += ["", ""]  # so that there is always a following word
        self._file = file
        self.position = 0
        self.word: str = self._words[0]

    @property
    def place(self) -> Place:
        return Place(self._file, self._lines[min(self.position, len(self._lines) - 1)])

    @property
    def following(self) -> str:
        return self._words[self.position + 1]

    def hash_since(self, position: int) -> int:
        return hash(tuple(self._words[position : self.position]))

    def take(self) -> str:
        taken = self.word
        if not taken:
            raise self.unexpected("more")
        self.position += 1
        self.word = self._words[self.position]
        return taken

    def accept(self, word: str) -> bool:
        """Takes the next word if it is this one."""
        if self.word != word:
            return False
        self.take()
        return True

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unexpected(f"'{word}'")

    def at_identifier(self) -> bool:
        return self.word not in KEYWORDS and _IDENTIFIER.match(self.word) is not None

    def identifier(self) -> str:
        if not self.at_identifier():
            raise self.unexpected("a name")
        return self.take()

    def at_string(self) -> bool:
        return self.word.startswith('"') and len(self.word) > 1

    def string(self) -> str:
        if not self.at_string():
            raise self.unexpected("a string")
        return _ESCAPE.sub(lambda found: _ESCAPES.get(found[1], found[0]), self.take()[1:-1])

    def bracketed(self) -> list[str]:
        """The words up to the bracket that closes the next one."""
        place = self.place
        first = self.position
        depth = 1
        self.expect("(")
        for position in range(first + 1, len(self._words)):
            word = self._words[position]
            if word == "(":
                depth += 1
            elif word == ")":
                depth -= 1
            if not depth:
                self.position = position
                self.take()
                return self._words[first + 1 : position]
        raise mistake(place, "this is no valid Modelica: this '(' is never closed.")

    def unexpected(self, wanted: str) -> InputError:
        unclosed = {'"': "a string", "/*": "a comment", "'": "a quoted name"}
        if self.word in unclosed:
            found = f"{unclosed[self.word]} that is never closed"
        else:
            found = repr(self.word[:30]) if self.word else "the end of the file"
        return mistake(self.place, f"this is no valid Modelica: expected {wanted}, found {found}.")
