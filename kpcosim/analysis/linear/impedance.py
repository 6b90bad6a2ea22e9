"""The impedance at a node of the closed, sampled loop, and its source's and load's side.

A small current e^(jωt) is drawn at the node, and Z is −V over it, both at that frequency. The
load's side is 1/Y with Y = G − P/V². The source's side is Z with Y taken out of the linear model.
Their ratio is the minor loop gain (Middlebrook, 1976).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from kpcosim.analysis.linear.forced_response import ForcedResponse, Phasors
from kpcosim.analysis.linear.frequency_scan import change_points, highest_point, scan_frequencies
from kpcosim.analysis.linear.linear_loop import ROUND_OFF, LinearLoop
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.multirate_loop import MultirateLoop
from kpcosim.analysis.linear.open_loops import FmuDynamics, NominalDynamics, OpenLoop
from kpcosim.analysis.linear.rest import Rest
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.records import Record
from kpcosim.base.signals import Flags, Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.nominal import surrogate
from kpcosim.simulation.experiment import Experiment

_COMPUTED = 1e-5  # of |Z|: the error that round-off and derivatives by differences may leave
_ON_AXIS = 0.1  # |Im T| over |Re T|, below which T is taken to be real, as it is at 0 Hz


class NoImpedance(SimulationError):
    """The node has none under these loads."""


class MinorLoop(Record):
    """Of T, the source's impedance over the load's. Frequencies are in Hz."""

    peak: float
    """The largest |T|. Below 1 it meets Middlebrook's criterion."""

    peak_frequency: float
    gain_margin: float | None = None
    """The least factor, up or down, on the load's conductance that puts T on −1. None if none."""

    gain_margin_frequency: float | None = None
    phase_margin: float | None = None
    """In degrees, the least angle between T and −1 where |T| = 1. None if it never is."""

    phase_margin_frequency: float | None = None


def why_no_port(experiment: Experiment) -> str | None:
    """Why no current can be drawn at the nodes of this plant, if so."""
    nodes = experiment.plant.outputs.sizes.get("V", 0)
    drawn = len(experiment.timeline.start.get("load_current", ()))
    if not nodes:
        return "the plant has no output V"
    if not drawn:
        return "the plant has no input load_current"
    if drawn != nodes:
        return f"the plant's V has {nodes} elements and its load_current has {drawn}"
    return None


def decays(loop: LinearLoop) -> bool:
    """Whether a response to a sine becomes steady."""
    return loop.radius < 1 - ROUND_OFF


def input_port(loads: LoadSet, name: str) -> LinearSystem:
    """The plant at its equilibrium, from one of its inputs to its outputs."""
    plant = loads.experiment.plant
    point = loads.loop().point
    if loads.is_nominal:
        assert plant.nominal is not None
        model = surrogate(plant.nominal, np.ones(len(point.rest.x)))
        whole = _by_input(NominalDynamics(model, point.rest.x), loads.signals, point.rest, name)
    else:
        whole = plant.fmu.guarded(partial(_fmu_port, plant.fmu, loads.signals, point.rest, name))
    return whole.with_states(point.kept).dense()


def _fmu_port(fmu: FmuPlant, signals: dict[str, Vector], rest: Rest, name: str) -> LinearSystem:
    with fmu.open_system() as system:
        return _by_input(FmuDynamics(system), signals, rest, name)


def _by_input(plant: OpenLoop, signals: dict[str, Vector], rest: Rest, name: str) -> LinearSystem:
    plant.load(signals, rest.x, rest.u)
    return plant.linearized(rest.x, rest.u, name)


class ImpedanceCurve(ABC):
    """In Ω, as a function of frequencies in Hz."""

    @abstractmethod
    def __call__(self, frequencies: Vector) -> Phasors: ...

    @property
    @abstractmethod
    def frequencies(self) -> Vector:
        """A grid that resolves it."""

    @abstractmethod
    def uncertainty(self, frequencies: Vector) -> Vector:
        """As a share of |Z|. A negative real part that is smaller is not told from zero."""

    @cached_property
    def values(self) -> Phasors:
        """At `frequencies`."""
        return self(self.frequencies)

    @cached_property
    def peak(self) -> tuple[float, float]:
        """Its frequency, and the largest |Z|."""
        return highest_point(lambda f: np.abs(self(f)), self.frequencies, np.abs(self.values))

    def active_bands(self) -> list[tuple[float, float]]:
        """Where it is not passive: the real part is negative. The grid's ends may end a band."""

        def is_active(frequencies: Vector) -> Flags:
            Z = self(frequencies)
            return np.asarray(Z.real < -self.uncertainty(frequencies) * abs(Z))

        active = is_active(self.frequencies)
        edges = change_points(is_active, self.frequencies, active).tolist()
        if active[0]:
            edges.insert(0, float(self.frequencies[0]))
        if active[-1]:
            edges.append(float(self.frequencies[-1]))
        return list(zip(edges[::2], edges[1::2], strict=True))


class Impedance(ImpedanceCurve):
    """That of a linear loop."""

    def __init__(self, loop: LinearLoop, B: Matrix, D: Matrix, output: int) -> None:
        """`B` and `D` are the plant's column for the current, and `output` is the voltage."""
        self.loop = loop
        self._B = B
        self._D = D
        self._output = output
        self._response = ForcedResponse(loop.lossless, B, D, output)

    @classmethod
    def at_node(cls, loop: LinearLoop, port: LinearSystem, node: int) -> "Impedance":
        """`node` counts from 0. Raises NoImpedance, or NoDerivatives if the loop is too large."""
        output = loop.point.outputs["V"].start + node
        B = port.B[:, [node]]
        D = port.D[:, [node]]
        if loop.point.drifting[output]:
            raise NoImpedance(f"the voltage of node {node + 1} does not come to rest")
        if not (B.any() or D.any()):
            raise NoImpedance(
                f"node {node + 1} has no supply, or its load_current does not act on the plant"
            )
        return cls(loop, B, D, output)

    def __call__(self, frequencies: Vector) -> Phasors:
        return -self._response(frequencies)

    def without(self, conductance: float) -> "Impedance":
        """With a load of so many siemens taken from the node, at the same operating point."""
        loop = self.loop
        plant = loop.point.plant.dense()
        row = [self._output]
        # The current w − Y V is drawn in place of w, and V may depend on that current at once.
        share = 1 / (1 + conductance * self._D[self._output, 0])
        by_state = -share * conductance * plant.C[row]
        by_input = -share * conductance * plant.D[row]
        unloaded = LinearSystem(
            plant.A + self._B @ by_state,
            plant.B + self._B @ by_input,
            plant.C + self._D @ by_state,
            plant.D + self._D @ by_input,
        )
        point = replace(loop.point, plant=unloaded, _sampled={})
        loop = replace(loop, point=point, known_neutral=None)
        if isinstance(loop, MultirateLoop):
            loop = replace(loop, _updates={})
        return Impedance(loop, share * self._B, share * self._D, self._output)

    @cached_property
    def frequencies(self) -> Vector:
        return scan_frequencies(self.loop.lossless, self._response.plant_poles)

    def uncertainty(self, frequencies: Vector) -> Vector:
        return np.full(len(frequencies), _COMPUTED)


def load_conductance(signals: Mapping[str, Vector], node: int, voltage: float) -> float:
    """Y = G − P/V² in S, of the loads that the scenario gives this node, which counts from 0."""
    nodes = len(signals["load_current"])

    def of_node(name: str) -> float:
        values = signals.get(name, np.zeros(0))
        return float(values[node]) if len(values) == nodes else 0.0

    G = of_node("load_conductance")
    P = of_node("load_power")
    return G - P / voltage**2 if P else G


def minor_loop(source: ImpedanceCurve, conductance: float, *, stable: bool) -> MinorLoop:
    """The margins are distances from −1, so they are given only if the whole loop is `stable`."""

    def gain(frequencies: Vector) -> Phasors:
        return conductance * source(frequencies)

    peak_frequency, peak = source.peak
    found = MinorLoop(peak=abs(conductance) * peak, peak_frequency=peak_frequency)
    if not stable:
        return found
    grid = source.frequencies
    T = conductance * source.values

    on_axis = change_points(lambda f: gain(f).imag > 0, grid, T.imag > 0)
    crossings = dict(zip(on_axis.tolist(), gain(on_axis).tolist(), strict=True))
    crossings[0.0] = T[0]
    # A change of sign through a pole on the axis is no crossing, and T is not real beside it.
    factors = {
        frequency: max(-value.real, -1 / value.real)
        for frequency, value in crossings.items()
        if abs(value.imag) < -_ON_AXIS * value.real
    }
    if factors:
        found.gain_margin_frequency = min(factors, key=factors.__getitem__)
        found.gain_margin = float(factors[found.gain_margin_frequency])

    on_unit_circle = change_points(lambda f: abs(gain(f)) > 1, grid, abs(T) > 1)
    if len(on_unit_circle):
        angles = abs(np.angle(-gain(on_unit_circle)))
        found.phase_margin = math.degrees(angles.min())
        found.phase_margin_frequency = float(on_unit_circle[angles.argmin()])
    return found
