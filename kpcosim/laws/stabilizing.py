"""The stabilizing law K1 u̇ = −K2 (u − u*) − z, and the implicit midpoint rule on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator

from kpcosim.base.keys import Gain, checked_gain
from kpcosim.base.signals import Matrix, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.law import Law, Samples
from kpcosim.laws.table import ControllerTable, IdentifiedPlant, rounded
from kpcosim.plants.grid import LOADS, Grid
from kpcosim.plants.metric import StatedMetric, written
from kpcosim.plants.model import PlantModel
from kpcosim.plants.nominal import dot
from kpcosim.plants.ports import Converters, Port
from kpcosim.plants.state_equations import STATE
from kpcosim.plants.state_model import METRIC_KEY, MetricMissing
from kpcosim.tracing.methods import Array, Arrays

_BRAKING = 1e-5  # of the limits' size: the distance in which the continuous law stops at one


@dataclass(frozen=True)
class SetPoint:
    """The u* that holds V*. With no `grid` the coils have no resistance, and no load counts."""

    converters: Converters
    grid: Grid | None = None
    first_loads: tuple[Vector, ...] = ()
    """LOADS, and `line_closed` if the grid has breakers."""

    def __call__(self, V_star: Array) -> Array:
        if self.grid is None:
            return self.converters.input_for(0 * V_star, V_star)
        signals = dict(zip((*LOADS, "line_closed"), self.first_loads, strict=False))
        return self.grid.input_at(V_star, signals)


class Stabilizing(Law):
    """Its state w is u itself. The port gives the Krasovskii passive output z: for boost converters
    it is İ V − I V̇, and for any plant with a metric Q it is (∂f/∂u)ᵀ Q ẋ.
    """

    K1: Matrix
    K2: Matrix
    """Both positive definite. With z = 0, u returns to u* at the rates of K1⁻¹ K2, in 1/s."""

    port: Port
    set_point: SetPoint | None
    """None where `input_reference` gives u*."""

    limits_itself = True
    holds_when_stopped = False  # with no current, its state comes to rest by itself

    def prepare(self, grid: Any) -> None:
        self.K1_inverse = np.linalg.inv(self.K1)
        self.midpoint_inverse = np.linalg.inv(2 * self.K1 + self.period * self.K2)
        self.implicit_signals = self.port.measured
        if self.limits is not None:
            sizes = abs(np.nan_to_num([self.limits.lower, self.limits.upper], posinf=0, neginf=0))
            self.braking = _BRAKING * np.maximum(sizes.max(axis=0), 1.0)

    def rest_input(self, references: Arrays) -> Array:
        if self.set_point is None:
            return references["input_reference"]
        return self.set_point(references["voltage_reference"])

    def init(self, samples: Samples) -> Arrays:
        return self.project({"w": self.rest_input(samples)})

    def output(self, state: Arrays, samples: Samples) -> Array:
        return state["w"]

    def rates(self, state: Arrays, samples: Samples) -> Arrays:
        w = state["w"]
        u_star = self.rest_input(samples)
        slopes = {name: samples.rate(name) for name in self.implicit_signals}
        z = self.port.z(samples, slopes)
        rate = -self.K1_inverse @ (self.K2 @ (w - u_star) + z)
        if self.limits is not None:
            # A rate that jumps to zero at the limit would stall an implicit solver.
            up = np.minimum((self.limits.upper - w) / self.braking, 1.0)
            down = np.minimum((w - self.limits.lower) / self.braking, 1.0)
            rate = np.where(rate > 0, up, down) * rate
        return {"w": rate}

    def implicit_step(
        self, memory: Arrays, a: Arrays, b: Arrays, c: Arrays, now: Arrays
    ) -> tuple[dict[str, Array], Array]:
        """K1 Δu = K2 (u* − σu) − z, with Δ a change over δ and σ the mean of a step's two ends.

        z takes σ of each output, (a + b) / 2, and its Δσ, (c − a) / 2δ.
        """
        delta = self.period
        w = memory["w"]
        u_star = self.rest_input(now)
        z = self.port.z(
            samples={name: (a[name] + b[name]) / 2 for name in self.implicit_signals},
            slopes={name: (c[name] - a[name]) / (2 * delta) for name in self.implicit_signals},
        )
        # The paper's (2 K1 + δ K2)⁻¹ ((2 K1 − δ K2) w − 2δ z + 2δ K2 u*), as a change to w:
        # in that form round-off does not move the rest point, which counts in single precision.
        w = w - self.midpoint_inverse @ (2 * delta * (self.K2 @ (w - u_star) + z))
        w = self.limited(w)  # the memory itself is clipped, so nothing winds up
        return {"w": w}, w

    def project(self, state: Arrays) -> Arrays:
        return {"w": self.limited(state["w"])}

    def rest(self, samples: Samples) -> Array:
        return samples["u"] - self.rest_input(samples)

    def errors(self, samples: Samples) -> dict[str, float]:
        if "V" in samples and "voltage_reference" in samples:
            return {}
        return {"input_error": float(abs(self.rest(samples)).max())}

    def storage(self, run: Arrays) -> Vector:
        """S_u = ½ |u − u*|²_K2"""
        name = "voltage_reference" if self.set_point else "input_reference"
        references, which = np.unique(run[name], axis=0, return_inverse=True)
        u_star = np.array([self.rest_input({name: each}) for each in references])
        error = run["u"] - u_star[which.ravel()]
        return np.asarray(dot(error @ self.K2, error) / 2)

    def nominals(self, u: Vector) -> Arrays:
        return {"w": max(1.0, abs(u).max())}

    def well_posedness(self, step: Array, B: Array, C: Array) -> Array:
        """The paper's A_s."""
        delta = self.period
        return np.block([[step, -B], [C / (2 * delta), self.K1 / delta + self.K2 / 2]])


def _numbers_or_names(value: Any) -> Any:
    """As a gain. Only the plant can tell what a name stands for."""

    def without_names(item: Any) -> Any:
        if isinstance(item, list):
            return [without_names(each) for each in item]
        return 1.0 if isinstance(item, str) else item

    checked_gain(without_names(value))
    return value


class StabilizingTable(ControllerTable):
    assumed_converter = "boost"
    takes_metric = True
    symmetric_gains = ("K1", "K2")
    key_notes: ClassVar = {
        "metric": "Q of the storage function; 'kpcosim check' tries it",
        "K1": "K1 du/dt = -K2 (u - u*) - z",
        "K2": "'kpcosim tune' finds better gains",
    }

    K1: Gain
    K2: Gain
    metric: Annotated[StatedMetric, BeforeValidator(_numbers_or_names)] | None = None

    @classmethod
    def first_keys(cls, plant: IdentifiedPlant) -> dict[str, Any]:
        K1 = np.atleast_1d(plant.sensitivity) / plant.damping
        keys: dict[str, Any] = {} if plant.metric is None else {"metric": written(plant.metric)}
        keys["input_reference"] = plant.u
        for name, gains in (("K1", K1), ("K2", K1 / plant.washout_time)):
            values = [rounded(gain) for gain in gains]
            keys[name] = values if len(set(values)) > 1 else values[0]
        return keys

    def gains(self) -> dict[str, Any]:
        return {"K1": self.K1, "K2": self.K2}

    def stated_metric(self) -> StatedMetric | None:
        return self.metric

    def references(self, port: Port) -> dict[str, Vector]:
        is_any_plant = not isinstance(port, Converters)
        has_state = self.metric is not None or port.y == STATE
        if is_any_plant and has_state and self.voltage_reference is not None:
            raise KeyProblem(
                "controller.voltage_reference",
                "is for boost and buck converters. With a metric the law holds an input: write "
                "input_reference, the u* that gives this voltage.",
            )
        references = super().references(port)
        if is_any_plant and self.input_reference is None:
            raise KeyProblem(
                "controller.input_reference", "is missing. Write the input u* to hold."
            )
        return references

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Stabilizing:
        port = self._port(plant)
        K1 = self.gain("K1", port.size, strictly=True)
        K2 = self.gain("K2", port.size, strictly=True)
        return Stabilizing(K1=K1, K2=K2, port=port, set_point=self._set_point(plant, start))

    def _port(self, plant: PlantModel) -> Port:
        """The one that gives z."""
        if self.metric is not None and plant.state_model:
            return plant.state_model.port
        port = plant.port
        if STATE in plant.outputs and "y" not in plant.outputs and not isinstance(port, Converters):
            raise MetricMissing(
                METRIC_KEY, "is missing. 'kpcosim check' finds it, and prints it ready to paste."
            )
        plant.require(port.measured)
        return port

    def _set_point(self, plant: PlantModel, start: Mapping[str, Vector]) -> SetPoint | None:
        port = plant.port
        grid = plant.grid
        if self.input_reference is not None or not isinstance(port, Converters):
            if self.source_voltage is not None:
                raise KeyProblem(
                    "controller.source_voltage",
                    "only serves to find a boost converter's u*. Remove it.",
                )
            return None
        if self.source_voltage is not None:
            port = replace(port, source_voltage=self.vector("source_voltage", port.size))
            if grid:
                grid = replace(grid, converters=port)
        elif grid is None:
            raise KeyProblem(
                "controller.input_reference",
                "is missing, and there is no [grid] to find it from. Write the input u*, or for "
                "boost converters source_voltage.",
            )
        if grid is None or not grid.resistance.any():
            return SetPoint(port)
        names = (name for name in (*LOADS, "line_closed") if name in grid.inputs)
        return SetPoint(port, grid, tuple(start[name] for name in names))
