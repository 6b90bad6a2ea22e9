"""The `summary.json` of `kpcosim impedance`. Frequencies are in Hz, and impedances in Ω."""

from typing import Literal

from kpcosim.analysis.linear.impedance import MinorLoop
from kpcosim.analysis.requirements import Requirement
from kpcosim.base.records import Real, Record
from kpcosim.report.summary import Summary
from kpcosim.studies.provenance import StatedScenario


class FrequencyBand(Record):
    low: float
    high: float


class ImpedanceSummary(Summary):
    command: str = "impedance"
    node: int
    time: float
    """The loads are those that hold from then on."""

    voltage: float
    """Of the node, at the equilibrium."""

    method: Literal["computed", "measured"]
    error: float | None = None
    """Of a measured one: the largest of its points that have a value, as a share of |Z|."""

    stable: bool
    decay_rate: Real | None
    """Of the linear loop under these loads, in 1/s."""

    scanned: FrequencyBand
    """Where the peak, the bands and the margins were sought."""

    peak: float | None
    peak_frequency: float | None
    not_passive: list[FrequencyBand] | None
    """Where the real part is negative. These three are None unless the loop is stable."""

    load_conductance: float
    """G − P/V² of the node's loads, in S."""

    source_stable: bool | None
    """Whether the loop is stable with those loads taken out. A measurement does not tell."""

    minor_loop: MinorLoop | None
    """None if the node has no such load, or if neither the loop nor its source's side is stable."""

    remarks: list[str]
    requirements: list[Requirement]
    scenario: StatedScenario
