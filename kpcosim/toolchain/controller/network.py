"""The C of a module for each node, of their message, and of a replay that wires them together."""

from collections.abc import Sequence
from dataclasses import dataclass

from kpcosim.signals import Layout, Vector
from kpcosim.toolchain.controller.c_source import REPLAY, controller_sources, render, replay_source
from kpcosim.toolchain.controller.definition import Definition
from kpcosim.toolchain.controller.parts import Elements


@dataclass(frozen=True)
class Module:
    definition: Definition
    elements: Elements
    """Which elements of the whole grid's signals its samples and references are."""


def network_sources(
    whole: Definition, modules: Sequence[Module], signals: Layout, samples: int, tolerance: Vector
) -> dict[str, str]:
    """Each file's text, the replay's too. `signals` are those of a test vector, after its time."""
    bus = whole.bus
    texts = {f"{bus.message}.h": render("message.h", whole)} if bus else {}
    for module in modules:
        texts |= controller_sources(module.definition)
    texts[REPLAY] = replay_source(
        whole, samples, tolerance, "network_replay.c", modules=modules, signals=signals
    )
    return texts
