"""A controller's design: everything about it but the sampling period."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca

from kpcosim.laws.consensus import Consensus
from kpcosim.laws.law import Limits, continuous
from kpcosim.laws.set_points import BoostDuty, SetPoint
from kpcosim.laws.stabilizing import Stabilizing
from kpcosim.numerics.solvers.closed_loop import ContinuousLaw
from kpcosim.numerics.tracing import Column, numbers
from kpcosim.plants import equilibria
from kpcosim.plants.equations import Equations
from kpcosim.plants.graphs import Edges
from kpcosim.plants.grid import Converter, Grid
from kpcosim.sampling.predictive import Predictive
from kpcosim.sampling.realization import Shifted, TracedController
from kpcosim.signals import Matrix, Vector


@dataclass(frozen=True)
class StabilizingGains:
    K1: Matrix
    K2: Matrix
    set_point: SetPoint


@dataclass(frozen=True)
class ConsensusGains:
    links: Edges
    M: Matrix
    K: Matrix
    R: Vector
    tracking_time: float
    start_offset: Vector | None = None


@dataclass(frozen=True)
class Predictor:
    model: Equations
    disturbance: Column


@dataclass(frozen=True)
class Design:
    converter: Converter | None
    """None for a plant that is no converter, and has `y`."""

    gains: StabilizingGains | ConsensusGains
    limits: Limits | None
    predictor: Predictor | None = None

    @property
    def y(self) -> str:
        """The signal that is the law's y. The boost converter's law has none, and takes I and V."""
        return "y" if self.converter is None else "I"

    @property
    def reference(self) -> str:
        """The reference that the law follows."""
        if isinstance(self.gains, StabilizingGains):
            return self.gains.set_point.reference
        return "input_reference" if self.converter is None else "voltage_reference"

    def law(self, period: float) -> Stabilizing | Consensus:
        g = self.gains
        if isinstance(g, StabilizingGains):
            y = None if self.converter == "boost" else self.y
            return Stabilizing.design(g.K1, g.K2, period, y, g.set_point, self.limits)
        return Consensus.design(
            *(g.links, g.M, g.K, period),
            y=self.y,
            reference=self.reference,
            R=g.R,
            limits=self.limits,
            tracking_time=g.tracking_time,
            start_offset=g.start_offset,
        )

    def controller(self, period: float) -> TracedController:
        law = self.law(period)
        if self.predictor is None:
            return TracedController(Shifted(law))
        return TracedController(Predictive(law, self.predictor.model, self.predictor.disturbance))

    def baseline(self, period: float, start_input: Vector) -> ContinuousLaw:
        """The continuous law. `period` only bounds its unwinding, as it does the sampled law's."""
        law = self.law(period)
        # An error in ξ counts by what it does to u.
        scale = max(1.0, float(abs(start_input).max()))
        sizes = {"w": scale, "rho": 1.0, "xi": 1.0}
        if isinstance(self.gains, ConsensusGains):
            sizes["xi"] = scale / float(abs(self.gains.M).max()) / 10
        return continuous(law, law.state.join(sizes))

    def u_star(self, signals: Mapping[str, Vector]) -> Vector:
        """The stabilizing law's u*, or the consensus law's constant feed-forward."""
        reference = signals[self.reference]
        if isinstance(self.gains, ConsensusGains):
            return reference
        return numbers(self.gains.set_point(ca.DM(reference)))

    def rest(self, grid: Grid, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """The closed loop's equilibrium under these loads and references, input limits aside."""
        if isinstance(self.gains, ConsensusGains):
            reference, unmatched = signals["voltage_reference"], grid.resistance - self.gains.R
            return equilibria.at_consensus(grid, signals, self.gains.M, reference, unmatched)
        if isinstance(self.gains.set_point, BoostDuty):
            # Not by way of u*, whose round-off would move V off V*.
            mismatch = grid.source_voltage / numbers(self.gains.set_point.Vs)
            return equilibria.at_voltage(grid, signals, signals["voltage_reference"] * mismatch)
        return equilibria.at_input(grid, signals, self.u_star(signals))
