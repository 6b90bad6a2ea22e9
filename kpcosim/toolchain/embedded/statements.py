"""The `connect` and `assert` statements of a Modelica text, with the blocks around them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_SKIPPED = r"//[^\n]*|/\*.*?\*/"
_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_SECTION = re.compile(rf"{_SKIPPED}|{_QUOTED}|\b(equation)\b", re.DOTALL)
_TOKEN = re.compile(
    rf"{_SKIPPED}|({_QUOTED}|\d[\d.]*(?:[eE][-+]?\d+)?|\w+|[<>=]=|<>|\.[-+*/^]|\S)", re.DOTALL
)
_DEPTH = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_SECTION_ENDS = ("", "equation", "algorithm", "initial", "public", "protected", "external")
_BLOCKS = ("for", "if", "when")

Words = tuple[str, ...]
Edit = tuple[int, int, str]  # the text from one offset to another, and what takes its place


class Statement(NamedTuple):
    keyword: str
    arguments: list[Words]
    start: int
    end: int
    outermost: int  # where the statement of the section that holds it starts
    loops: tuple[str, ...]  # as in "k in 1 : n"
    conditions: tuple[str, ...]

    @property
    def guard(self) -> str:
        return " and ".join(f"({condition})" for condition in self.conditions) or "true"

    def hoisted(self, equation: str) -> Edit:
        """Puts an equation before the blocks around this statement, in loops like theirs."""
        opening = "".join(f"for {loop} loop " for loop in self.loops)
        return (
            self.outermost,
            self.outermost,
            f"{opening}{equation}; " + "end for; " * len(self.loops),
        )


def statements(text: str) -> Iterator[Statement]:
    """In equation sections. What is no valid Modelica is left for the front end to name."""
    position = 0
    while found := _SECTION.search(text, position):
        position = found.end()
        if found.group(1):
            section = _Section(text, position)
            yield from section.statements()
            position = section.start


def code_only(text: str) -> str:
    """Without comments and strings. Every line keeps its number."""
    pattern = re.compile(f"{_SKIPPED}|{_QUOTED}", re.DOTALL)
    return pattern.sub(lambda found: "\n" * found.group().count("\n"), text)


def edited(text: str, edits: Iterable[Edit]) -> str:
    """Every line keeps its number."""
    pieces, done = [], 0
    for start, end, new in sorted(edits, key=lambda edit: edit[:2]):
        pieces += [text[done:start], new.replace("\n", " "), "\n" * text.count("\n", start, end)]
        done = end
    return "".join(pieces) + text[done:]


def split(words: Sequence[str], separator: str) -> list[Words]:
    """At each separator outside brackets."""
    groups: list[list[str]] = [[]]
    depth = 0
    for word in words:
        depth += _DEPTH.get(word, 0)
        if word == separator and not depth:
            groups.append([])
        else:
            groups[-1].append(word)
    return [tuple(group) for group in groups]


class _Section:
    def __init__(self, text: str, position: int) -> None:
        self._tokens = (token for token in _TOKEN.finditer(text, position) if token.group(1))
        self.word, self.start = "", position
        self._length = len(text)
        self._take()

    def statements(self) -> Iterator[Statement]:
        blocks: list[tuple[str, list[str]]] = []  # each with its iterators, or its tests so far
        outermost = self.start
        while self.word not in _SECTION_ENDS:
            start, keyword = self.start, self._take()
            outermost = outermost if blocks else start
            if keyword == "for":
                blocks.append((keyword, [" ".join(x) for x in split(self._until("loop"), ",")]))
            elif keyword in _BLOCKS:
                blocks.append((keyword, [" ".join(self._until("then"))]))
            elif keyword in ("elseif", "elsewhen", "else") and blocks:
                blocks[-1][1].append("true" if keyword == "else" else " ".join(self._until("then")))
            elif keyword == "end":
                if self.word not in _BLOCKS or not blocks:
                    return
                blocks.pop()
                self._until(";")
            elif keyword in ("connect", "assert") and self.word == "(":
                self._take()
                arguments = split(self._until(")"), ",")
                self._until(";")
                if all(kind != "when" for kind, _ in blocks):
                    yield Statement(
                        keyword, arguments, start, self._end, outermost, *_surroundings(blocks)
                    )
            else:
                self._until(";", _DEPTH.get(keyword, 0))

    def _take(self) -> str:
        taken, self._end = self.word, self.start + len(self.word)
        token = next(self._tokens, None)
        self.word, self.start = (token.group(1), token.start()) if token else ("", self._length)
        return taken

    def _until(self, last: str, depth: int = 0) -> Words:
        words = []
        while (word := self._take()) and (word != last or depth):
            depth += _DEPTH.get(word, 0)
            words.append(word)
        return tuple(words)


def _surroundings(blocks: list[tuple[str, list[str]]]) -> tuple[Words, Words]:
    loops = [loop for kind, loops in blocks if kind == "for" for loop in loops]
    conditions = []
    for kind, tests in blocks:
        if kind == "if":
            conditions += [*(f"not ({test})" for test in tests[:-1]), tests[-1]]
    return tuple(loops), tuple(conditions)
