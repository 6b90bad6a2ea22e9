"""The C of a module for each node, of their message, and of a replay that wires them together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kpcosim.signals import Layout, Vector
from kpcosim.toolchain.controller.c_source import REPLAY, controller_sources, render, replay_source
from kpcosim.toolchain.controller.definition import Bus, Definition
from kpcosim.toolchain.controller.parts import Elements


@dataclass(frozen=True)
class Module:
    definition: Definition
    elements: Elements
    """Which elements of the whole grid's signals its samples and references are."""


@dataclass(frozen=True)
class Network:
    whole: Definition
    modules: Sequence[Module]
    signals: Layout
    """Those of a test vector, after its time."""

    bus: Bus | None
    """None for a law that sends nothing."""

    def sources(self, samples: int, tolerance: Vector) -> Mapping[str, str]:
        """Each file's text, the replay's too."""
        texts = {}
        if self.bus:
            texts[f"{self.bus.message}.h"] = render("message.h", self.whole, bus=self.bus)
        for module in self.modules:
            texts |= controller_sources(module.definition)
        texts[REPLAY] = replay_source(
            self.whole, samples, tolerance, "network_replay.c", network=self, bus=self.bus
        )
        return texts
