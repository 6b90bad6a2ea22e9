"""The linear port-Hamiltonian plant ẋ = (J − R) H x + B u + d, y = Bᵀ H x."""

from collections.abc import Mapping
from dataclasses import dataclass

from kpcosim.backends.choice import Backend, BuiltFmu
from kpcosim.base.keys import is_definite
from kpcosim.base.signals import Layout, Matrix, Vector
from kpcosim.plants.generated_models import build_port_hamiltonian
from kpcosim.plants.nominal import NominalModel, dot
from kpcosim.plants.ports import Port
from kpcosim.tracing.methods import Array, Arrays


@dataclass(frozen=True)
class PortHamiltonian(NominalModel):
    """J is skew-symmetric; R and H are symmetric and positive semidefinite."""

    J: Matrix
    R: Matrix
    H: Matrix
    B: Matrix
    start: Vector

    @property
    def port(self) -> Port:
        return Port(self.B.shape[1])

    @property
    def states(self) -> Layout:
        return Layout({"x": self.B.shape[0]})

    @property
    def inputs(self) -> Layout:
        return Layout({"u": self.B.shape[1], "d": self.B.shape[0]})

    @property
    def outputs(self) -> Layout:
        return Layout({"y": self.B.shape[1]}) + self.states

    def slope(self, before: Arrays, after: Arrays, inputs: Arrays) -> Arrays:
        x = (before["x"] + after["x"]) / 2
        return {"x": (self.J - self.R) @ (self.H @ x) + self.B @ inputs["u"] + inputs["d"]}

    def observe(self, state: Arrays) -> Arrays:
        return {"y": self.B.T @ (self.H @ state["x"]), "x": state["x"]}

    def guess(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        return {"x": self.start}

    def product(self, left: Arrays, right: Arrays) -> Array:
        return dot(left["x"] @ self.H, right["x"])

    def dissipation(self, slope: Arrays, first: Arrays, last: Arrays, inputs: Arrays) -> Array:
        effort = slope["x"] @ self.H
        return dot(effort @ self.R, effort)

    @property
    def is_damped(self) -> bool:
        return all(is_definite(matrix, strictly=True) for matrix in (self.H, self.R))

    def build(self, backend: Backend) -> BuiltFmu:
        states, ports = self.B.shape
        return build_port_hamiltonian(states, ports, backend)

    @property
    def fmu_parameters(self) -> dict[str, Vector]:
        return {"J": self.J, "R": self.R, "H": self.H, "B": self.B}
