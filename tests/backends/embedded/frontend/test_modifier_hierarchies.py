"""Random hierarchies of classes, against values that are known by another method.

The front end asks, for one variable, which of the modifiers that reach it is the outermost. The
reference here writes every modifier into a table, from the innermost out, so that the last stays.
"""

import random
from dataclasses import dataclass, field

import pytest

from tests.backends.embedded.driving import build, opened
from tests.backends.embedded.frontend.solving import flat, values


@dataclass
class Setting:
    """`path = base + offset`. With offsets in a list, it is split over the path's one array."""

    path: tuple[str, ...]
    base: str | None
    offset: int | list[int]


@dataclass
class Use:
    """A class with modifiers: a component, a base class, or a redeclaration."""

    kind: "Kind"
    settings: list[Setting]
    redeclared: dict[str, "Use"] = field(default_factory=dict)
    size: int = 0
    constraint: list[Setting] | None = None
    text: str = ""


@dataclass
class Kind:
    name: str
    own: dict[str, int] = field(default_factory=dict)  # parameters, and starts such as "x.start"
    base: Use | None = None
    parts: dict[str, Use] = field(default_factory=dict)

    def chain(self):
        return [self, *self.base.kind.chain()] if self.base else [self]

    def all_parts(self):
        return {name: part for kind in self.chain() for name, part in kind.parts.items()}

    def paths(self):
        """Each thing that can be set, with the depths and sizes of the arrays on the way."""
        found = [(tuple(name.split(".")), []) for kind in self.chain() for name in kind.own]
        for name, part in self.all_parts().items():
            outer = [(1, part.size)] if part.size else []
            for path, inner in part.kind.paths():
                found.append(((name, *path), outer + [(depth + 1, n) for depth, n in inner]))
        return found


class Hierarchy:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.kinds, self.texts = [], []
        for number in range(7):
            self.add_class(number)
        self.name, self.text = self.kinds[-1].name, "\n".join(self.texts)

    def chance(self, p):
        return self.random.random() < p

    def add_class(self, number):
        kind, draw = Kind(f"C{number}"), self.random
        if 1 < number < 6 and self.chance(0.25):
            kind.base = self.use(draw.choice(self.kinds), None)
            self.texts.append(f"model {kind.name} = {kind.base.kind.name}{kind.base.text};")
            self.kinds.append(kind)
            return
        # Few names, so that a modifier's name often exists in the modified class too.
        base = draw.choice(self.kinds) if number and self.chance(0.6) else None
        taken = {name for above in (base.chain() if base else ()) for name in above.own}
        own = next(name for name in ("p", "q", f"r{number}") if name not in taken)
        kind.own = {own: draw.randrange(1000), f"x{number}.start": draw.randrange(1000)}
        lines = [f"parameter Real {own} = {kind.own[own]};"]
        lines.append(f"Real x{number}(start = {kind.own[f'x{number}.start']}, fixed = true);")
        if base:
            kind.base = self.use(base, own)
            lines.append(f"extends {base.name}{kind.base.text};")
        small = [other for other in self.kinds if len(other.paths()) < 14]
        for letter in "ab"[: draw.randint(1, 2) if number else 0]:
            size = draw.choice((0, 0, 2, 3))
            dimension = f"[{size}]" if size else ""
            part = kind.parts[f"{letter}{number}"] = self.use(draw.choice(small), own, size)
            line = f"replaceable {part.kind.name} {letter}{number}{dimension}{part.text}"
            if not size and self.chance(0.4):
                part.constraint, words = self.settings(part.kind, own, 0)
                line += f" constrainedby {part.kind.name}({', '.join(words)})"
            lines.append(line + ";")
        draw.shuffle(lines)
        lines.append(f"equation der(x{number}) = 0;")
        self.texts.append(f"model {kind.name} {' '.join(lines)} end {kind.name};")
        self.kinds.append(kind)

    def use(self, kind, own, size=0, may_redeclare=True):
        redeclared, words = {}, []
        for name, part in kind.all_parts().items():
            if may_redeclare and not size and not part.size and self.chance(0.3):
                heirs = [
                    other for other in self.kinds if any(x is part.kind for x in other.chain())
                ]
                heir = self.random.choice([x for x in heirs if x is part.kind or not x.parts])
                new = redeclared[name] = self.use(part.kind, own, may_redeclare=False)
                new.kind = heir
                words.append(f"redeclare replaceable {heir.name} {name}{new.text}")
        settings, more = self.settings(kind, own, size, skipped=redeclared)
        return Use(kind, settings, redeclared, size, text=f"({', '.join(words + more)})")

    def settings(self, kind, own, size, skipped=()):
        paths = [(path, arrays) for path, arrays in kind.paths() if path[0] not in skipped]
        settings, words = [], []
        for path, inner in self.random.sample(paths, min(len(paths), self.random.randint(0, 3))):
            arrays = [(0, size)] * bool(size) + inner
            base = own if self.chance(0.5) else None
            offset = self.random.randrange(1000)
            value = f"{base} + {offset}" if base else str(offset)
            if len(arrays) == 1 and self.chance(0.7):
                offset, value = self.array_value(base, offset, arrays[0][1])
                arrays = []
            settings.append(Setting(path, base, offset))
            words.append(self.written(path, {depth for depth, _ in arrays}, value))
        return settings, words

    def array_value(self, base, first, n):
        term = base or "0"
        return list(range(first, first + n)), self.random.choice(
            [
                "{" + ", ".join(f"{term} + {first + i}" for i in range(n)) + "}",
                f"fill({term}, {n}) + ({first}:{first + n - 1})",
                f"{{{term} + {first - 1} + i for i in 1:{n}}}",
                f"{term} .+ linspace({first}, {first + n - 1}, {n})",
            ]
        )

    def written(self, path, eaches, value):
        """Dotted or in brackets, by chance."""
        text, open_brackets = "each " * (0 in eaches) + path[0], 0
        for depth, name in enumerate(path[1:], 1):
            nested = depth in eaches or self.chance(0.5)
            text += f"({'each ' * (depth in eaches)}{name}" if nested else f".{name}"
            open_brackets += nested
        return f"{text} = {value}{')' * open_brackets}"


def table(kind, prefix, redeclared):
    """Flat names to (the name that the value follows, what is added to it)."""
    found = {prefix + name: (None, value) for name, value in kind.own.items()}
    if kind.base:
        inherited = {name: (use, prefix) for name, use in kind.base.redeclared.items()}
        found |= table(kind.base.kind, prefix, inherited | redeclared)
        write_use(found, kind.base, prefix, prefix, inherited | redeclared)
    for name, part in kind.parts.items():
        new, _ = redeclared.get(name, (part, None))
        stays = new is part or part.constraint is None
        inner = {key: (use, prefix) for key, use in part.redeclared.items()} if stays else {}
        for i in range(part.size or 1):
            element = f"{prefix}{name}[{i + 1}]." if part.size else f"{prefix}{name}."
            found |= table(new.kind, element, inner)
            write(found, part.constraint or [], element, prefix)
            if stays:
                write_use(found, part, element, prefix, inner, i if part.size else None)
    return found


def write_use(found, use, target, scope, winners, index=None):
    for name, new in use.redeclared.items():
        if winners[name][0] is new:
            write(found, new.settings, f"{target}{name}.", scope)
    write(found, use.settings, target, scope, index)


def write(found, settings, target, scope, index=None):
    for setting in settings:
        for name in [name for name in found if name.startswith(target)]:
            parts = [part.partition("[") for part in name.removeprefix(target).split(".")]
            if tuple(part[0] for part in parts) == setting.path:
                offset = setting.offset
                if isinstance(offset, list):
                    inner = [int(part[2][:-1]) - 1 for part in parts if part[2]]
                    offset = offset[inner[0] if inner else index]
                found[name] = (setting.base and scope + setting.base, offset)


def expected(hierarchy, settings):
    found = table(hierarchy.kinds[-1], "", {})

    def value(name):
        base, offset = found[name]
        return settings.get(name, offset + (value(base) if base else 0))

    return {name.removesuffix(".start"): value(name) for name in found}


def top_parameter(hierarchy):
    return {next(iter(hierarchy.kinds[-1].own)): 0.5}


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 120, 30))
def test_every_parameter_and_start_in_the_flat_model(tmp_path, first):
    for seed in range(first, first + 30):
        hierarchy = Hierarchy(seed)
        model = flat(tmp_path, hierarchy.text, hierarchy.name)
        settings = top_parameter(hierarchy) if seed % 2 else {}
        found = {name: x for name, x in values(model, settings).items() if "der(" not in name}
        assert found == pytest.approx(expected(hierarchy, settings)), f"{seed}:\n{hierarchy.text}"
        assert not model.shaping


@pytest.mark.parametrize("seed", [1001, 1002])
def test_every_parameter_and_start_in_the_fmu(tmp_path, seed):
    hierarchy = Hierarchy(seed)
    settings = top_parameter(hierarchy)
    wanted = expected(hierarchy, settings)
    with opened(build(tmp_path, hierarchy.text, hierarchy.name)) as fmu:
        fmu.start(settings)
        assert {name: fmu[name] for name in wanted} == pytest.approx(wanted)
