"""All that an exported controller is made from, and the names that it has in C."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from kpcosim.base.signals import Layout, Vector
from kpcosim.tracing.codegen import Real
from kpcosim.tracing.controller import TracedController

TIME = "time"
"""The reference of this name is the time of the sample."""

RECEIVED = "(received)"
SENT = "(sent)"
"""A reference and an entry of the memory of a node on a clock of its own: a value for each link."""

_SPARE_EXCHANGES = 4  # for a bus that is slower than the simulated one

# Keywords of C and C++, the lower-case macros of common headers, and our own names.
_RESERVED_WORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl concept
    const consteval constexpr constinit continue decltype default delete do double else enum
    explicit export extern false float for friend goto if inline int long mutable namespace new
    noexcept not not_eq nullptr operator or or_eq private protected public register requires
    restrict return short signed sizeof static static_assert struct switch template this
    thread_local throw true try typedef typeid typename typeof union unsigned using virtual void
    volatile wchar_t while xor xor_eq
    complex errno far i386 imaginary interface interrupt linux math_errhandling near noreturn
    signgam small stderr stdin stdout unix
    fault fault_count first held overflows sent started state unused
"""


class Label(NamedTuple):
    """What the header and the FMU say of a signal."""

    description: str = ""
    unit: str = ""
    c_name: str = ""
    """In place of the signal's own name."""


class Member(NamedTuple):
    """A signal as an array in a struct."""

    signal: str
    name: str
    size: int
    label: Label
    vector: str
    """Which argument of the kernels holds it: `memory`, `measured` or `references`."""

    first: int
    """Its place in that."""


@dataclass(frozen=True)
class Bus:
    """What the modules of a law with links share. `every` and `delay` are in periods."""

    message: str
    """The C name of the message's struct, and of its header."""

    links: Sequence[tuple[int, int]]
    every: int
    delay: int

    @property
    def kept(self) -> int:
        """How many of its own messages a node keeps, to pair them with its neighbours'."""
        return self.delay // self.every + _SPARE_EXCHANGES


@dataclass(frozen=True)
class NodePlace:
    """The place of a module in its grid. Nodes count from 1."""

    number: int
    neighbours: Sequence[int]
    signs: Sequence[int]
    """For each neighbour: 1 if their link begins at this node, else −1."""


@dataclass(frozen=True)
class SystemPlace:
    """The place of a module among several controllers or clocks."""

    controllers: Sequence[str]
    """Their names, in the order in which they run at one instant."""

    order: int
    """That of its own controller, from 1."""

    offset: float
    drift: float
    delay: float
    """The periods after its sample at which the simulation applies its u."""

    columns: Mapping[str, Sequence[str]]
    """By signal, what the loop calls each element, such as `V[4]`."""

    meanings: Mapping[str, Sequence[str]]
    """The same in full, such as `voltage_reference[1] + secondary[1]`."""


@dataclass(frozen=True)
class Definition:
    name: str
    """A C identifier. It names the files, and begins each name in them."""

    title: str
    settings: Sequence[str]
    """The scenario's lines that say which controller this is."""

    controller: TracedController
    period: float
    real: Real
    start: Mapping[str, Vector]
    """Each of `signals` at its first sample. In a system, u is what it has been before that."""

    labels: Mapping[str, Label]
    """By the name of a signal, or `u`. Any may be missing."""

    memory_labels: Mapping[str, Label] = field(default_factory=dict)
    """Apart from those, since a part of the memory may have a signal's name."""

    delay: float = 0.0
    """The periods after its sample at which the law expects its u to be applied."""

    simulated_delay: float = 0.0
    """Those at which the simulation applied it."""

    remarks: Sequence[str] = ()
    """Lines of the header that say what the signals are."""

    bus: Bus | None = None
    """For modules that send messages."""

    node: NodePlace | None = None
    """None for one controller of all nodes."""

    system: SystemPlace | None = None
    """None for the only controller of a loop with one clock."""

    message: str | None = None
    """The C name of the message's struct, for a node whose neighbours have other clocks."""

    @property
    def signals(self) -> Layout:
        return vector_signals(self.controller)

    @property
    def outputs(self) -> Layout:
        """The last of its `signals`."""
        return self.signals.only(name for name in ("u", SENT) if name in self.signals)

    @property
    def step_size(self) -> float:
        """The seconds from one sample to the next in the simulation."""
        return self.period * (1 + self.system.drift) if self.system else self.period

    def columns(self, signals: Layout) -> list[str]:
        """The names of their elements, in test vectors and in an FMU."""
        if self.system is None:
            return signals.columns()
        return [column for name in signals for column in self.system.columns[name]]

    @cached_property
    def members(self) -> list[Member]:
        """C has no empty arrays, so a signal of no size has none."""
        members = []
        taken = set(_RESERVED_WORDS.split())
        for vector in ("references", "measured", "memory"):
            layout: Layout = getattr(self.controller, vector)
            labels = self.memory_labels if vector == "memory" else self.labels
            for signal, size in layout.sizes.items():
                if size == 0:
                    continue
                label = labels.get(signal, Label())
                name = unused_name(_c_name(label.c_name or signal), taken)
                taken.add(name)
                first = layout[signal].start
                members.append(Member(signal, name, size, label, vector, first))
        return members

    def members_of(self, vector: str) -> list[Member]:
        """Those of `memory`, `measured` or `references`."""
        return [member for member in self.members if member.vector == vector]

    def member(self, signal: str) -> Member:
        return next(member for member in self.members if member.signal == signal)


class Module(NamedTuple):
    definition: Definition
    elements: Mapping[str, Sequence[int]]
    """Which of the test vectors' elements it reads, of each signal that it does not read whole."""


def vector_signals(controller: TracedController) -> Layout:
    """Those of a test vector, after its time: what goes in, then what comes out."""
    outputs = Layout({"u": controller.size, SENT: controller.memory.sizes.get(SENT, 0)})
    signals = controller.measured + controller.references + outputs
    return signals.only(name for name, size in signals.sizes.items() if size and name != TIME)


def unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _c_name(signal: str) -> str:
    """In lower case, since names such as I, NAN or ADC are macros in someone's header."""
    plain = re.sub(r"[^a-z0-9]+", "_", signal.lower()).strip("_")
    return plain if plain[:1].isalpha() else f"signal{plain}"
