"""Where each value of a system lies in an instance, and what the FMU calls it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
from scipy.sparse import csr_array

from kpcosim.backends.embedded.scalars import as_symbolic
from kpcosim.backends.embedded.sorting import Solution, column, elements, incidence
from kpcosim.backends.embedded.switches import Switches
from kpcosim.backends.embedded.system import HybridSystem
from kpcosim.backends.embedded.variables import FlatVariable


class Span(NamedTuple):
    first: int
    size: int


@dataclass
class Entry:
    """A variable of the FMU. Its value reference is its position in the list."""

    name: str
    variable: FlatVariable | None  # None for the time
    value: ca.SX  # in terms of the values that an instance stores
    is_rate: bool = False
    place: int = 0

    @property
    def is_output(self) -> bool:
        if self.variable is None or self.is_rate:
            return False
        return self.variable.declaration.port == "output"

    @property
    def span(self) -> str:
        """In which its value lies, if that has to be computed."""
        if self.is_rate:
            return "rates"
        return "outputs" if self.is_output else "locals"


class InstanceLayout:
    """The spans are those of `runtime/plant/model.h`."""

    def __init__(self, system: HybridSystem) -> None:
        self.system = system
        variables = system.variables
        self.inputs = [item for item in system.scalars if item.role == "input"]
        self.parameters = [item for item in system.scalars if item.role == "parameter"]
        free = [item for item in system.scalars if item.role == "free"]
        self.switches = Switches(system)
        self.next_values = system.running.express([item.right for item in system.discrete])
        self.delay_sources = system.running.express([delay.source for delay in system.delays])
        self.stored: dict[str, list[ca.SX]] = {
            "states": [item.value for item in system.states],
            "time": [variables.time],
            "inputs": [item.value for item in self.inputs],
            "parameters": [item.value for item in self.parameters],
            "calculated": [symbol for symbol, _ in variables.calculated],
            "free": [item.value for item in free],
            "flags": list(variables.flags),
            "modes": [switch.mode for switch in self.switches.all],
            "discrete": [item.left for item in system.discrete],
            "previous": [before for _, before in system.previous],
            "delayed": [delay.symbol for delay in system.delays],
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

    @property
    def has_events(self) -> bool:
        held = any(self.stored[name] for name in ("modes", "discrete", "previous", "delayed"))
        return held or not self.system.operators.isdisjoint(("initial", "terminal"))

    def _place_entries(self) -> dict[str, list[ca.SX]]:
        """Variables with one expression share a place, so that most need no computing."""
        stored = itertools.chain(*self.stored.values())
        places = {hash(symbol): place for place, symbol in enumerate(stored)}
        free_places = itertools.count(len(places))
        computed: dict[str, list[ca.SX]] = {"rates": [], "outputs": [], "locals": []}
        for entry in sorted(self.entries, key=lambda item: (not item.is_rate, not item.is_output)):
            if entry.is_rate or hash(entry.value) not in places:
                entry.place = next(free_places)
                computed[entry.span].append(entry.value)
                if not entry.is_rate:  # reading a rate checks the asserts too
                    places[hash(entry.value)] = entry.place
            else:
                entry.place = places[hash(entry.value)]
        return computed

    def dependencies(self, expressions: Sequence[ca.SX]) -> csr_array:
        """On the states and then the inputs, also by way of loops and events."""
        return csr_array(incidence(expressions, self._sources()) @ self._through)

    def _sources(self) -> list[ca.SX]:
        names = ("states", "inputs", "modes", "discrete", "previous", "delayed", "unknowns")
        return [symbol for name in names for symbol in self.stored[name]]

    def _hidden_dependencies(self) -> csr_array:
        """Which states and inputs each of the sources follows from, by transitive closure."""
        sources = self._sources()
        knowns = sources[: len(self.system.states) + len(self.inputs)]
        causes = [*knowns, *(column([switch.level, switch.guard]) for switch in self.switches.all)]
        causes += self.next_values
        causes += self.system.running.express([symbol for symbol, _ in self.system.previous])
        causes += self.system.running.express([delay.lag for delay in self.system.delays])
        for loop in self.system.running.loops:
            causes += [loop.residuals] * loop.unknowns.numel()
        reached = incidence(causes, sources)
        while True:
            further = csr_array(reached + reached @ reached)
            if further.nnz == reached.nnz:
                return csr_array(reached[:, : len(knowns)])
            reached = further


def loop_unknowns(solution: Solution) -> list[ca.SX]:
    return [symbol for loop in solution.loops for symbol in elements(loop.unknowns)]


def _entries(system: HybridSystem) -> list[Entry]:
    scalars = [item for item in system.scalars if item.declaration.type not in ("String", "Object")]
    entries = [Entry(item.name, item, as_symbolic(item.value)) for item in scalars]
    for state, rate in zip(system.states, system.rates, strict=True):
        entries.append(Entry(f"der({state.name})", state, rate, is_rate=True))
    entries.append(Entry("time", None, system.variables.time))
    values = system.running.express([entry.value for entry in entries])
    for entry, value in zip(entries, values, strict=True):
        entry.value = value
    return entries
