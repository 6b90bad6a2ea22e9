"""Cuts straight-line code into blocks, of which those that repeat become loops.

A large grid's code is the same few sums for each node and line. Written out, they outgrow the
processor's caches, and a sample's time grows faster than the grid.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

_PIECE = 250  # statements in one C function; optimizing costs more than linear time above this
_LEAST_FOR_LOOPS = 600  # statements; fewer stay in the fastest cache, and pass values in registers
_LEAST_ROUNDS = 8  # of a loop; fewer would not pay for the values that it passes through memory
_LARGEST_TREE = 100  # a larger one is most likely a sum over all nodes, whose terms repeat


class ArrayElement(NamedTuple):
    array: str
    place: int


class CStatement(NamedTuple):
    text: str
    """C with `{}` for each operand."""

    operands: tuple[int | ArrayElement, ...]
    """An earlier statement's value, by that one's number, or an element of an argument."""

    target: ArrayElement | None = None


Round = list[int]
"""Statements by number, in the order in which they run."""

Block = list[Round]
"""Rounds that differ only in the elements that they read and write, and need none of each other."""


def blocks(statements: Sequence[CStatement]) -> list[Block]:
    """In the order in which they run."""
    if len(statements) < _LEAST_FOR_LOOPS:
        return [[list(range(len(statements)))]]
    trees = _trees(statements)
    depths: dict[int, int] = {}
    alike: dict[Hashable, Block] = defaultdict(list)
    # Trees of one depth need none of each other.
    for root, tree in trees.items():
        depths[root] = 1 + max((depths[n] for n in imports(statements, tree)), default=0)
        alike[depths[root], _shape(statements, tree)].append(tree)

    loops: dict[int, list[Block]] = defaultdict(list)
    stages: dict[int, int] = {}
    for block in alike.values():
        if len(block) >= _LEAST_ROUNDS:
            roots = [tree[-1] for tree in block]
            depth = depths[roots[0]]
            loops[depth].append(block)
            stages |= dict.fromkeys(roots, depth)
    # The others keep their order, in which few values are alive at once, as far as loops let them.
    others: dict[int, Round] = defaultdict(list)
    for root, tree in trees.items():
        if root not in stages:
            stages[root] = max((stages[n] for n in imports(statements, tree)), default=0)
            others[stages[root]] += tree
    in_order: list[Block] = []
    for stage in sorted({*loops, *others}):
        in_order += loops[stage]
        in_order += _pieces(sorted(others[stage]))
    return in_order


def imports(statements: Sequence[CStatement], numbers: Round) -> set[int]:
    """The values that these statements take from others."""
    used = {x for n in numbers for x in statements[n].operands if isinstance(x, int)}
    return used.difference(numbers)


def _pieces(numbers: Round) -> Iterator[Block]:
    return ([numbers[i : i + _PIECE]] for i in range(0, len(numbers), _PIECE))


def _trees(statements: Sequence[CStatement]) -> dict[int, Round]:
    """By its last statement, each run of statements of which others use only that one's value."""
    sizes: list[int] = []
    operands = [{x for x in each.operands if isinstance(x, int)} for each in statements]
    uses = Counter(n for used in operands for n in used)
    for used in operands:
        sizes.append(1 + sum(sizes[n] for n in used if uses[n] == 1))

    roots: dict[int, int] = {}
    members = Counter[int]()
    for n in reversed(range(len(statements))):
        root = roots.setdefault(n, n)
        members[root] += 1
        full = sizes[n] > _LARGEST_TREE or members[root] > _PIECE
        for x in operands[n]:
            is_shared = roots.get(x, root) != root
            roots[x] = x if full or is_shared else root

    def ordered(n: int, root: int, tree: dict[int, None]) -> dict[int, None]:
        """Operands first, so that trees of one shape have one order."""
        for x in statements[n].operands:
            if isinstance(x, int) and roots[x] == root and x not in tree:
                ordered(x, root, tree)
        tree[n] = None
        return tree

    return {n: list(ordered(n, n, {})) for n in range(len(statements)) if roots[n] == n}


def _shape(statements: Sequence[CStatement], tree: Round) -> Hashable:
    """What is equal for trees that differ only in the elements that they read and write."""
    position = {n: i for i, n in enumerate(tree)}
    shape = []
    for n in tree:
        text, operands, target = statements[n]
        written = target.array if target else None
        read = [position.get(x) if isinstance(x, int) else x.array for x in operands]
        shape.append((text, written, *read))
    return tuple(shape)
