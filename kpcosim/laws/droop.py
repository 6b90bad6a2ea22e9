"""Droop with cascaded PI, the baseline of the field:

e_v = V* − droop I − V     I* = voltage_kp e_v + x_v     ẋ_v = voltage_ki e_v
e_i = I* − I               v = current_kp e_i + x_i      ẋ_i = current_ki e_i

u is the input that puts the voltage v across the coil.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from kpcosim.base.keys import NotNegativeValues, PositiveValues
from kpcosim.base.quantities import unit
from kpcosim.base.signals import Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.law import Law, Samples
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.grid import Grid
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters
from kpcosim.tracing.methods import Array, Arrays


class Droop(Law):
    """What a limit cuts off is fed back into each integrator, at the rate ki/kp of its own PI."""

    droop: Vector
    voltage_kp: Vector
    voltage_ki: Vector
    current_kp: Vector
    current_ki: Vector
    current_limit: Vector | None
    converters: Converters
    v_start: Vector

    limits_itself = True

    def prepare(self, grid: Any) -> None:
        self.topology = grid.topology if isinstance(grid, Grid) else None

    def init(self, samples: Samples) -> Arrays:
        x = {"x_v": samples["I"], "x_i": self.v_start}
        if not self.discrete:
            return x
        e_v = self._voltage_error(samples)
        I_star, _ = self._current_reference(e_v, x["x_v"])
        return {**x, "e_v": e_v, "e_i": I_star - samples["I"]}

    def output(self, state: Arrays, samples: Samples) -> Array:
        I_star, _ = self._current_reference(self._voltage_error(samples), state["x_v"])
        u, _ = self._input(I_star - samples["I"], state["x_i"], samples)
        return u

    def rates(self, state: Arrays, samples: Samples) -> Arrays:
        e_v = self._voltage_error(samples)
        I_star, cut_I = self._current_reference(e_v, state["x_v"])
        e_i = I_star - samples["I"]
        _, cut_v = self._input(e_i, state["x_i"], samples)
        return {
            "x_v": self.voltage_ki * (e_v - (cut_I + cut_v / self.current_kp) / self.voltage_kp),
            "x_i": self.current_ki * (e_i - cut_v / self.current_kp),
        }

    def step(self, memory: Arrays, samples: Samples) -> tuple[Arrays, Array]:
        """Both integrators by the trapezoidal rule, for which the memory has the last errors."""
        delta = self.period
        e_v = self._voltage_error(samples)
        x_v = memory["x_v"] + delta * self.voltage_ki * (e_v + memory["e_v"]) / 2
        I_star, cut_I = self._current_reference(e_v, x_v)
        e_i = I_star - samples["I"]
        x_i = memory["x_i"] + delta * self.current_ki * (e_i + memory["e_i"]) / 2
        u, cut_v = self._input(e_i, x_i, samples)
        # No more than all that was cut off is taken back in one sample.
        back_v = np.fmin(1, delta * self.voltage_ki / self.voltage_kp)
        back_i = np.fmin(1, delta * self.current_ki / self.current_kp)
        x_v = x_v - back_v * (cut_I + cut_v / self.current_kp)
        x_i = x_i - back_i * cut_v
        return {"x_v": x_v, "x_i": x_i, "e_v": e_v, "e_i": e_i}, u

    def _voltage_error(self, samples: Arrays) -> Array:
        return samples["voltage_reference"] - self.droop * samples["I"] - samples["V"][: self.size]

    def _current_reference(self, e_v: Array, x_v: Array) -> tuple[Array, Array]:
        """I*, and what its limit has cut off."""
        wanted = self.voltage_kp * e_v + x_v
        most = self.current_limit
        I_star = wanted if most is None else np.clip(wanted, -most, most)
        return I_star, wanted - I_star

    def _input(self, e_i: Array, x_i: Array, samples: Arrays) -> tuple[Array, Array]:
        """u, and what its limits have cut off v."""
        V = samples["V"]
        converters = self.converters
        wanted = converters.input_for(self.current_kp * e_i + x_i, V)
        u = self.limited(wanted)
        return u, converters.coil_voltage(wanted, V) - converters.coil_voltage(u, V)

    def rest(self, samples: Samples) -> Array:
        I = samples["I"]
        I_star, _ = self._current_reference(self._voltage_error(samples), I)
        return I_star - I

    def start_at(self, rest: Samples) -> None:
        self.v_start = self.converters.coil_voltage(rest["u"], rest["V"])

    def errors(self, samples: Samples) -> dict[str, float]:
        """Each converter's share of its island's current is in inverse proportion to its droop."""
        if self.size < 2 or not self.droop.all():
            return {}
        I = samples["I"]
        shares = samples["converter_on"] / self.droop
        islands = np.zeros(self.size, int)
        if self.topology:
            islands = self.topology.islands(samples.get("line_closed", ()))
        island_current = np.bincount(islands, I)[islands]
        island_shares = np.bincount(islands, shares)[islands]
        running = shares > 0
        errors = I[running] - (island_current * shares)[running] / island_shares[running]
        return {"sharing_error": float(abs(errors).max(initial=0))}


class DroopTable(ControllerTable):
    droop: Annotated[NotNegativeValues, unit("Ohm")]
    voltage_kp: Annotated[PositiveValues, unit("A/V")]
    voltage_ki: Annotated[PositiveValues, unit("A/(V.s)")]
    current_kp: Annotated[PositiveValues, unit("V/A")]
    current_ki: Annotated[NotNegativeValues, unit("V/(A.s)")]
    current_limit: Annotated[PositiveValues, unit("A")] | None = None

    def gains(self) -> dict[str, Any]:
        """The droop itself is a choice of how to share, and no gain."""
        names = ("voltage_kp", "voltage_ki", "current_kp", "current_ki")
        return {name: getattr(self, name) for name in names}

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Droop:
        port = plant.port
        size = plant.port.size
        if not isinstance(port, Converters):
            raise KeyProblem(
                "controller.converter",
                'is missing. Map I and V, and write "boost" or "buck".',
            )
        if self.input_reference is not None:
            raise KeyProblem(
                "controller.input_reference",
                "does nothing in droop. Remove it.",
            )
        plant.require(("I", "V"))
        sources = self.vector("source_voltage", size, port.source_voltage.tolist())
        converters = replace(port, source_voltage=sources)
        if np.isnan(converters.input_for(np.zeros(size), start["voltage_reference"])).any():
            raise KeyProblem("controller.source_voltage", "is missing. Write it, in V.")
        gains = ("droop", "voltage_kp", "voltage_ki", "current_kp", "current_ki")
        return Droop(
            current_limit=self.vector("current_limit", size) if self.current_limit else None,
            converters=converters,
            v_start=np.zeros(size),
            **{name: self.vector(name, size) for name in gains},
        )
