"""The linear port-Hamiltonian plant ẋ = (J − R) H x + B u + d, y = Bᵀ H x."""

from dataclasses import dataclass

from kpcosim.numerics.kernel import sparse
from kpcosim.numerics.tracing import Column, Columns
from kpcosim.signals import Layout, Matrix


@dataclass(frozen=True)
class PortHamiltonian:
    """J is skew-symmetric; R and H are symmetric and positive semidefinite."""

    J: Matrix
    R: Matrix
    H: Matrix
    B: Matrix

    def equations(self) -> "PortHamiltonianEquations":
        return PortHamiltonianEquations(*map(sparse, (self.J, self.R, self.H, self.B)))


@dataclass(frozen=True)
class PortHamiltonianEquations:
    J: Column
    R: Column
    H: Column
    B: Column

    @property
    def states(self) -> Layout:
        return Layout({"x": self.B.shape[0]})

    @property
    def inputs(self) -> Layout:
        return Layout({"u": self.B.shape[1], "d": self.B.shape[0]})

    @property
    def outputs(self) -> Layout:
        return Layout({"y": self.B.shape[1]}) + self.states

    def slope(self, before: Columns, after: Columns, inputs: Columns) -> Columns:
        x = (before["x"] + after["x"]) / 2
        return {"x": (self.J - self.R) @ (self.H @ x) + self.B @ inputs["u"] + inputs["d"]}

    def observe(self, state: Columns) -> Columns:
        return {"y": self.B.T @ (self.H @ state["x"]), "x": state["x"]}
