"""Where each value of a system lies in an instance, and what the FMU calls it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
from scipy.sparse import csr_array

from kpcosim.toolchain.embedded.arrays import Scalar, symbolic
from kpcosim.toolchain.embedded.scalars import Switch
from kpcosim.toolchain.embedded.sorting import Solution, column, elements, incidence
from kpcosim.toolchain.embedded.system import System
from kpcosim.toolchain.embedded.variables import Variable


class Span(NamedTuple):
    first: int
    size: int


@dataclass
class Entry:
    """A variable of the FMU. Its value reference is its position in the list."""

    name: str
    variable: Variable | None  # None for the time
    value: ca.SX  # in terms of the values that an instance stores
    is_rate: bool = False
    place: int = 0

    @property
    def is_output(self) -> bool:
        return bool(
            self.variable and self.variable.declaration.port == "output" and not self.is_rate
        )


class Layout:
    """The spans are those of `runtime/model.h`."""

    def __init__(self, system: System) -> None:
        self.system = system
        variables = system.variables
        self.inputs, self.parameters, free = (
            [item for item in system.scalars if item.role == role]
            for role in ("input", "parameter", "free")
        )
        self.switches = _watched(system)
        self.stored: dict[str, list[ca.SX]] = {
            "states": [item.value for item in system.states],
            "time": [variables.time],
            "inputs": [item.value for item in self.inputs],
            "parameters": [item.value for item in self.parameters],
            "calculated": [symbol for symbol, _ in variables.calculated],
            "free": [item.value for item in free],
            "modes": [switch.mode for switch in self.switches],
            "unknowns": loop_unknowns(system.running),
            "start_unknowns": [ca.SX.sym("guess") for _ in loop_unknowns(system.starting)],
        }
        self.entries = _entries(system)
        self.computed = self._place_entries()
        sizes = {name: len(items) for name, items in (self.stored | self.computed).items()}
        firsts = itertools.accumulate(sizes.values(), initial=0)
        self.spans = {name: Span(next(firsts), size) for name, size in sizes.items()}
        references = {
            entry.variable: i for i, entry in enumerate(self.entries) if not entry.is_rate
        }
        self.state_references = [references[state] for state in system.states]
        self.input_references = [references[item] for item in self.inputs]
        self._through = self._hidden_dependencies()

    def _place_entries(self) -> dict[str, list[ca.SX]]:
        """Variables with one expression share a place, so that most need no computing."""
        stored = itertools.chain(*self.stored.values())
        places = {hash(symbol): place for place, symbol in enumerate(stored)}
        free_places = itertools.count(len(places))
        computed: dict[str, list[ca.SX]] = {"rates": [], "outputs": [], "locals": []}
        for entry in sorted(self.entries, key=lambda item: (not item.is_rate, not item.is_output)):
            if entry.is_rate or hash(entry.value) not in places:
                entry.place = next(free_places)
                span = "rates" if entry.is_rate else "outputs" if entry.is_output else "locals"
                computed[span].append(entry.value)
                if not entry.is_rate:  # reading a rate checks the asserts too
                    places[hash(entry.value)] = entry.place
            else:
                entry.place = places[hash(entry.value)]
        return computed

    def dependencies(self, expressions: Sequence[ca.SX]) -> csr_array:
        """On the states and then the inputs, also by way of loops and modes."""
        return csr_array(incidence(expressions, self._sources()) @ self._through)

    def _sources(self) -> list[ca.SX]:
        names = ("states", "inputs", "modes", "unknowns")
        return [symbol for name in names for symbol in self.stored[name]]

    def _hidden_dependencies(self) -> csr_array:
        sources = self._sources()
        knowns = sources[: len(self.system.states) + len(self.inputs)]
        causes = [*knowns, *(column([s.level, s.guard]) for s in self.switches)]
        for loop in self.system.running.loops:
            causes += [loop.residuals] * loop.unknowns.numel()
        direct = incidence(causes, sources)
        while (wider := csr_array(direct + direct @ direct)).nnz > direct.nnz:
            direct = wider
        return csr_array(direct[:, : len(knowns)])


def loop_unknowns(solution: Solution) -> list[ca.SX]:
    return [symbol for loop in solution.loops for symbol in elements(loop.unknowns)]


def as_symbolic(value: Scalar) -> ca.SX:
    return value if symbolic(value) else ca.SX(float(value))


def timed_symbols(system: System) -> set[int]:
    """The hashes of the time and of the loops' unknowns that it drives."""
    timed = {hash(system.variables.time)}
    for loop in system.running.loops:
        if not timed.isdisjoint(map(hash, ca.symvar(loop.residuals))):
            timed.update(map(hash, elements(loop.unknowns)))
    return timed


def _watched(system: System) -> list[Switch]:
    """The switches that make events, each with a mode.

    Error control copes with a kink that the states run into, but a solver at rest would step over a
    whole pulse in time.
    """
    switches, timed = system.variables.ops.switches, timed_symbols(system)
    parts = [as_symbolic(x) for s in switches for x in (s.level, s.scale, s.value, s.guard)]
    solved = iter(system.running.express(parts))
    watched = []
    for switch in switches:
        level, scale, value, guard = itertools.islice(solved, 4)
        if switch.decisive or not timed.isdisjoint(map(hash, ca.symvar(level))):
            mode = ca.SX.sym("mode") if switch.mode is None else switch.mode
            watched.append(
                switch._replace(level=level, scale=scale, value=value, guard=guard, mode=mode)
            )
    return watched


def _entries(system: System) -> list[Entry]:
    scalars = [item for item in system.scalars if item.declaration.type != "String"]
    entries = [Entry(item.name, item, as_symbolic(item.value)) for item in scalars]
    for state, rate in zip(system.states, system.rates, strict=True):
        entries.append(Entry(f"der({state.name})", state, rate, is_rate=True))
    entries.append(Entry("time", None, system.variables.time))
    values = system.running.express([entry.value for entry in entries])
    for entry, value in zip(entries, values, strict=True):
        entry.value = value
    return entries
