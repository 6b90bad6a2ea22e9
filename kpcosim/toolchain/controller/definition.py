"""All that an exported controller is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kpcosim.numerics.codegen import Real
from kpcosim.sampling.realization import TracedController
from kpcosim.signals import Layout, Vector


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
    def signals(self) -> Layout:
        """Those of a test vector, after its time: what goes in, then what comes out."""
        controller = self.controller
        return controller.measured + controller.references + Layout({"u": controller.size})
