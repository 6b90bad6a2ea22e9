"""Damages the tests' models at random. Any text must give C, or an error with a line.

For a longer campaign than that of the tests, give the first seed and the number of texts:

    ulimit -v 4000000; timeout 600 python -m tests.backends.embedded.fuzzing 1000 20000
"""

import random
import re
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

from kpcosim.backends.embedded.description import describe
from kpcosim.backends.embedded.frontend.builtin_functions import NAMES
from kpcosim.backends.embedded.frontend.flattening import flatten
from kpcosim.backends.embedded.frontend.tokens import KEYWORDS
from kpcosim.backends.embedded.layout import InstanceLayout
from kpcosim.backends.embedded.model_sources import model_sources
from kpcosim.backends.embedded.system import build_system
from kpcosim.backends.source import ModelicaSource
from kpcosim.errors import InputError, NotCoveredError
from tests.backends.embedded import cases, dynamics, mistakes, refused

_MOST_CPU_SECONDS = 15  # for one text of a campaign
_TABLES = (cases.BUILT, dynamics.BUILT, mistakes.PLAIN_MISTAKES, refused.REFUSED)
_BODIES = [body for table in _TABLES for body, _ in table.values()]
_CLASS = re.compile(
    r"(?:partial )?(?:model|block|connector|function|record|package|type) (\w+)"
    r"(?: =[^;]*;|.*?end \1;)",
    re.DOTALL,
)
_CLASSES = {found[1]: found[0] for found in _CLASS.finditer(cases.CLASSES + dynamics.CLASSES)}
_WORD = re.compile(r'"[^"]*"|[\d.]+(?:e-?\d+)?|\w+|[<>=:]=|\S')
_VALUES = ["0", "-1", "0.5", "1e308", "1e999", "2000000000", "9" * 30, "true", '"a"', "time"]
_VALUES += ["{1, 2}", "[1, 2; 3, 4]", "(1:0)", "(0/0)", "fill(0, 0)", "end", ":"]
_MARKS = [*"()[]{},;:=+-*/^.<>'\"\\é\n", ":=", "/*", "//", ".*"]
_ANY = [*sorted(KEYWORDS), *sorted(NAMES), *_VALUES, *_MARKS]


def damaged_text(seed):
    rng = random.Random(seed)
    words = _WORD.findall(f"model M {rng.choice(_BODIES)} end M;")
    for word in words:  # which grows by the classes that it names
        if word in _CLASSES:
            definition = _WORD.findall(_CLASSES[word])
            if " ".join(definition) not in " ".join(words):
                words += definition
    for _ in range(rng.choice([1, 1, 2, 4])):
        _damage(words, rng)
    return "".join(word + ("\n" if word == ";" else " ") for word in words)


def _damage(words, rng):
    """Most ways keep the syntax, so that the later stages get their share."""
    at = rng.randrange(len(words))
    names = [i for i, word in enumerate(words) if word.isidentifier() and word not in KEYWORDS]
    numbers = [i for i, word in enumerate(words) if word[0].isdigit()]
    calls = [i for i in names if words[i] in NAMES]
    operators = [i for i, word in enumerate(words) if word in "+-*/^<>"]
    way = rng.randrange(10)
    if way < 2 and names:
        words[rng.choice(names)] = words[rng.choice(names)]
    elif way < 4 and numbers:
        words[rng.choice(numbers)] = rng.choice(_VALUES)
    elif way == 4 and calls:
        words[rng.choice(calls)] = rng.choice(sorted(NAMES))
    elif way == 5 and operators:
        words[rng.choice(operators)] = rng.choice(["+", "*", "/", "^", ".*", "<", "==", "and", ":"])
    elif way == 6 and numbers:
        at = rng.choice(numbers)
        words[at] = f"{rng.choice(sorted(NAMES))}({words[rng.choice(names + numbers)]})"
    elif way == 7:
        words[at : at + rng.randrange(2)] = [rng.choice(_ANY)]
    elif way == 8:
        words[at:at] = words[at : at + rng.randint(1, 6)] * rng.choice([1, 1, 3, 2000])
    elif len(words) > 8:
        del words[at : at + rng.randint(1, 4)]


def outcome(folder, seed):
    """Any other exception than these is a fault of the compiler."""
    path = folder / "M.mo"
    path.write_text(damaged_text(seed), encoding="utf-8")
    try:
        layout = InstanceLayout(build_system(flatten(ModelicaSource(path, "M"))))
        description = describe(layout, "M", "guid")
        model_sources(layout, description)
        description.xml([])
    except InputError as error:
        assert re.match(rf"{re.escape(str(path))}:\d+: ", str(error)), f"no line: {error}"
        assert "on which it has failed" not in str(error), error
        return "not covered" if isinstance(error, NotCoveredError) else "mistake"
    return "built"


def _give_up(*_):
    raise KeyboardInterrupt  # which nothing in the compiler catches


if __name__ == "__main__":
    signal.signal(signal.SIGPROF, _give_up)
    first, count = map(int, sys.argv[1:])
    counts = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            signal.setitimer(signal.ITIMER_PROF, _MOST_CPU_SECONDS)
            try:
                counts[outcome(Path(scratch), seed)] += 1
            except (Exception, KeyboardInterrupt) as error:
                counts["fault"] += 1
                print(seed, type(error).__name__, str(error)[:300], flush=True)
    print(dict(counts))
