"""All that an exported controller is made from."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kpcosim.control.realization import TracedController
from kpcosim.native.codegen import Real
from kpcosim.signals import Vector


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
    """Each measured signal, the reference and `u` at time 0."""

    units: Mapping[str, str]

    @property
    def reference(self) -> str:
        (name,) = self.controller.references
        return name

    @property
    def columns(self) -> list[str]:
        """Of a test vector, after its time: what goes in, then what comes out."""
        inputs = self.controller.measured + self.controller.references
        return [*inputs.columns(), *(f"u[{i + 1}]" for i in range(self.controller.size))]


def identifier(scenario_name: str) -> str:
    """`boost-hardware` gives `boost_hardware_controller`."""
    letters = unicodedata.normalize("NFKD", scenario_name).encode("ascii", "ignore").decode()
    stem = re.sub(r"[^a-z0-9]+", "_", letters.lower())[:40].strip("_")
    return "_".join(filter(None, ["kp" * (not stem[:1].isalpha()), stem, "controller"]))
