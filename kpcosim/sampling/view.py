"""The loop's signals as one controller sees them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kpcosim.base.signals import Layout
from kpcosim.tracing.methods import Array, Arrays

Indices = NDArray[np.intp]


class Tap(NamedTuple):
    """Some elements of a signal of the loop, counted from 0."""

    signal: str
    elements: tuple[int, ...]


@dataclass(frozen=True)
class View:
    """A controller counts its own nodes from 0, and sees its reference with what is added to it.

    Each of its signals is the sum of its taps. One with no taps is hidden from it, and one that is
    not listed is the loop's own. So the empty view is that of a controller on all nodes.
    """

    taps: tuple[tuple[str, tuple[Tap, ...]], ...] = ()

    def extended(self, taps: Mapping[str, tuple[Tap, ...]]) -> "View":
        return View(tuple({**self._by_name, **taps}.items()))

    def seen(self, signals: Arrays) -> dict[str, Array]:
        """From the loop's signals, whose elements lie along the last axis."""
        seen = {name: value for name, value in signals.items() if name not in self._by_name}
        for name, taps in self.taps:
            terms = [
                signals[tap.signal][..., list(tap.elements)]
                for tap in taps
                if tap.signal in signals
            ]
            if terms:
                seen[name] = sum(terms[1:], terms[0])
        return seen

    def layout(self, whole: Layout) -> Layout:
        """What it sees of these signals of the loop."""
        sizes = {name: size for name, size in whole.sizes.items() if name not in self._by_name}
        for name, taps in self.taps:
            if taps and taps[0].signal in whole:
                sizes[name] = len(taps[0].elements)
        names = [name for name in dict.fromkeys([*whole, *sizes]) if name in sizes]
        return Layout({name: sizes[name] for name in names}, whole.scalars & sizes.keys())

    def sources(self, names: Iterable[str]) -> list[str]:
        """The loop's signals behind these of the controller's."""
        found = []
        for name in names:
            if name in self._by_name:
                found += [tap.signal for tap in self._by_name[name]]
            else:
                found.append(name)
        return list(dict.fromkeys(found))

    def places(self, seen: Layout, whole: Layout) -> tuple[Indices, Indices]:
        """Pairs of positions: each element of `whole` is added to its partner in `seen`.

        Signals that `whole` does not hold are left out.
        """
        targets: list[int] = []
        sources: list[int] = []
        for name, where in seen.items():
            direct = Tap(name, tuple(range(seen.sizes[name])))
            for tap in self._by_name.get(name, (direct,)):
                if tap.signal in whole:
                    targets += range(where.start, where.stop)
                    first = whole[tap.signal].start
                    sources += [first + i for i in tap.elements]
        return np.array(targets, dtype=np.intp), np.array(sources, dtype=np.intp)

    @cached_property
    def _by_name(self) -> dict[str, tuple[Tap, ...]]:
        return dict(self.taps)
