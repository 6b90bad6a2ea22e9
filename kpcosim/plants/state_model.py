"""The model of an averaged converter, read from its FMU, with the storage function ½ ẋᵀ Q ẋ.

Such a plant is ẋ = f(x, u) with ∂f/∂u affine in x. So a few secants give ∂f/∂u exactly, and the
passive output z = (∂f/∂u)ᵀ Q ẋ can be traced and exported without the FMU.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from kpcosim.backends.choice import Backend, BuiltFmu
from kpcosim.base.signals import Indices, Layout, Limits, Matrix, Vector
from kpcosim.errors import KeyProblem
from kpcosim.plants.nominal import NominalModel, dot
from kpcosim.plants.ports import Port
from kpcosim.plants.state_equations import StateEquations
from kpcosim.tracing.methods import Array, Arrays, stack

METRIC_KEY = "controller.metric"

_ROUND_OFF = 1e-10  # of the terms of a rate: what a secant of secants leaves of a zero
_AFFINE = 1e-4  # of the terms of ∂f/∂u: well above the error of an FMU's own algebraic solver
_TRIED_STATES = 4
_TRIED_STEPS = 15  # of the secants: how far the tried states lie, about a third of their size


class MetricMissing(KeyProblem):
    """The law has the plant's state, and nothing to make z of it."""


@dataclass(frozen=True, kw_only=True)
class StatePort(Port):
    """z = (∂f/∂u)ᵀ Q ẋ = `linear` ẋ + `bilinear` (x[`levels`] ẋ[`slopes`])."""

    states: Layout
    linear: Matrix
    bilinear: Matrix
    levels: Indices
    slopes: Indices
    is_duty: bool = False

    @property
    def measured(self) -> tuple[str, ...]:
        return tuple(self.states)

    @property
    def passive_output(self) -> str:
        return "(∂f/∂u)ᵀ Q x"

    @property
    def limits(self) -> Limits | None:
        return Limits(np.zeros(self.size), np.ones(self.size)) if self.is_duty else None

    @property
    def is_linear(self) -> bool:
        return False

    def z(self, samples: Arrays, slopes: Arrays) -> Array:
        x = np.concatenate([samples[name] for name in self.states])
        dx = np.concatenate([slopes[name] for name in self.states])
        z = self.linear @ dx
        if len(self.levels):
            z = z + self.bilinear @ (x[self.levels] * dx[self.slopes])
        return z


@dataclass(frozen=True)
class AffineMap:
    """x ↦ `slope` x + `offset`"""

    slope: Matrix
    offset: Vector

    def __call__(self, x: Array) -> Array:
        return self.slope @ x + self.offset


@dataclass(frozen=True)
class InputAffine:
    """f(x, u) = drift(x) + Σ (u_j − `origin`_j) g_j(x), where g_j is column j of ∂f/∂u."""

    drift: AffineMap
    columns: tuple[AffineMap, ...]
    origin: Vector
    state: Vector
    """With `origin`, the point at which it was read."""

    def __call__(self, x: Array, u: Array) -> Array:
        rates = self.drift(x)
        for j, column in enumerate(self.columns):
            rates = rates + (u[j] - self.origin[j]) * column(x)
        return rates


@dataclass(frozen=True)
class StateModel(NominalModel):
    """Its ∂f/∂u is the plant's. The rest is linear in x, and so exact for linear loads alone."""

    state_port: StatePort
    metric: Matrix
    first: InputAffine
    """Under the first loads."""

    loads: Layout = field(default_factory=lambda: Layout({}))
    first_loads: Vector = field(default_factory=lambda: np.zeros(0))
    by_load: tuple[InputAffine, ...] = ()
    """What f gains for each unit of each element of `loads`."""

    @property
    def port(self) -> Port:
        return self.state_port

    @property
    def states(self) -> Layout:
        return self.state_port.states

    @property
    def inputs(self) -> Layout:
        return Layout({"u": self.state_port.size}) + self.loads

    @property
    def outputs(self) -> Layout:
        return self.states

    def slope(self, before: Arrays, after: Arrays, inputs: Arrays) -> Arrays:
        x = (stack(self.states, before) + stack(self.states, after)) / 2
        rates = self.first(x, inputs["u"])
        for i, gain in enumerate(self.by_load):
            change = stack(self.loads, inputs)[i] - self.first_loads[i]
            rates = rates + change * gain(x, inputs["u"])
        return self.states.split(rates)

    def observe(self, state: Arrays) -> Arrays:
        return {name: state[name] for name in self.states}

    def guess(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        return self.states.split(np.zeros(self.states.size))

    def product(self, left: Arrays, right: Arrays) -> Array:
        return dot(self._rows(left) @ self.metric, self._rows(right))

    def dissipation(self, slope: Arrays, first: Arrays, last: Arrays, inputs: Arrays) -> Array:
        """−ẋᵀ Q (∂f/∂x) ẋ, under the inputs at which the model was read."""
        dx = self._rows(slope)
        return -dot(dx @ self.metric, dx @ self.first.drift.slope.T)

    @property
    def is_damped(self) -> bool:
        return False

    def build(self, backend: Backend) -> BuiltFmu:
        raise TypeError("a model that is read from an FMU has that FMU")

    @property
    def fmu_parameters(self) -> dict[str, Vector]:
        return {}

    def _rows(self, signals: Arrays) -> Array:
        return np.concatenate([signals[name] for name in self.states], axis=-1)


def state_port(states: Layout, metric: Matrix, rates: InputAffine, is_duty: bool) -> StatePort:
    """Only the products x_k ẋ_i that z has are kept, so its code is as short as by hand."""
    gains = np.array([_product(metric, column.slope) for column in rates.columns])
    slopes, levels = np.nonzero(gains.any(axis=0))
    return StatePort(
        len(rates.columns),
        y=next(iter(states)),
        states=states,
        linear=np.array([_product(metric, column.offset) for column in rates.columns]),
        bilinear=gains[:, slopes, levels],
        levels=levels,
        slopes=slopes,
        is_duty=is_duty,
    )


def read_rates(plant: StateEquations, x: Vector, v: Vector) -> InputAffine:
    """By secants about a point. They are exact, but for round-off, for what is affine."""
    state_steps = plant.state_steps(x)
    input_steps = plant.input_steps(v)[plant.u]

    def secants(inputs: Vector) -> Matrix:
        """The slope in each state, and in a last column the offset."""
        here = plant.rates(0.0, x, inputs)
        moved = [plant.rates(0.0, x + step, inputs) for step in np.diag(state_steps)]
        slope = (np.transpose(moved) - here[:, None]) / state_steps
        return np.column_stack([slope, here - slope @ x])

    drift = secants(v)
    sizes = np.append(abs(x) + plant.nominals, 1.0)
    columns = []
    for j, step in enumerate(input_steps):
        stepped = v.copy()
        stepped[plant.u.start + j] += step
        after = secants(stepped)
        terms = (abs(drift) + abs(after)) @ sizes
        change = after - drift
        change[abs(change) * sizes < _ROUND_OFF * abs(step) * terms[:, None]] = 0.0
        columns.append(_affine(change / step))
    return InputAffine(_affine(drift), tuple(columns), v[plant.u].copy(), x)


def read_load_gain(
    plant: StateEquations, v: Vector, first: InputAffine, place: int, step: float
) -> InputAffine:
    """What f gains for each unit of the input at this place in v, by a secant over `step`."""
    stepped = v.copy()
    stepped[place] += step
    after = read_rates(plant, first.state, stepped)

    def gain(old: AffineMap, new: AffineMap) -> AffineMap:
        return AffineMap((new.slope - old.slope) / step, (new.offset - old.offset) / step)

    columns = tuple(map(gain, first.columns, after.columns))
    return replace(first, drift=gain(first.drift, after.drift), columns=columns)


def tried_states(plant: StateEquations, x: Vector) -> Matrix:
    """A few rows about x, on its side of zero, at which to try what was read there."""
    shares = np.random.default_rng(0).uniform(-1, 1, (_TRIED_STATES, len(x)))
    steps = _TRIED_STEPS * plant.state_steps(x)
    may_go_back = abs(steps) < abs(x) / 2
    return np.asarray(x + steps * np.where(may_go_back, shares, abs(shares)))


def check_affine(plant: StateEquations, v: Vector, rates: InputAffine) -> None:
    """Raises KeyProblem unless what was read under v is ∂f/∂u at other states and inputs too."""
    x = rates.state
    for j, column in enumerate(rates.columns):
        if not (column.slope.any() or column.offset.any()):
            raise KeyProblem(
                METRIC_KEY,
                f"needs an averaged model, and u[{j + 1}] does not act on the rates of x. The "
                "plant may switch, or limit u there. Use its averaged equations.",
            )
    if where := input_mismatch(plant, 0.0, x, _stepped_u(plant, v), rates, _AFFINE):
        raise KeyProblem(
            METRIC_KEY,
            f"needs a plant whose rates are linear in u, and {where} changes with u. Write each "
            "rate as the mean over the switch's states, u f_on + (1 - u) f_off.",
        )
    for tried in tried_states(plant, x):
        if where := input_mismatch(plant, 0.0, tried, v, rates, _AFFINE):
            raise KeyProblem(
                METRIC_KEY,
                f"needs a plant whose ∂f/∂u is affine in x, and {where} is not. A saturating "
                "inductor or discontinuous conduction does that. Use a model without it.",
            )


def input_mismatch(
    plant: StateEquations, t: float, x: Vector, v: Vector, rates: InputAffine, tolerance: float
) -> str | None:
    """The first entry of ∂f/∂u at this point that `rates` has wrong by this share of its terms."""
    here = plant.rates(t, x, v)
    sizes = abs(x) + plant.nominals
    for j, column in enumerate(rates.columns):
        place = plant.u.start + j
        step = plant.input_steps(v)[place]
        stepped = v.copy()
        stepped[place] += step
        found = (plant.rates(t, x, stepped) - here) / step
        terms = abs(column.slope) @ sizes + abs(column.offset)
        round_off = _ROUND_OFF * (abs(rates.drift.slope) @ sizes + abs(here)) / abs(step)
        is_right = abs(found - column(x)) <= tolerance * terms + round_off
        if not is_right.all():
            return f"the effect of u[{j + 1}] on the rate of {plant.names[is_right.argmin()]}"
    return None


def _stepped_u(plant: StateEquations, v: Vector) -> Vector:
    stepped = v.copy()
    stepped[plant.u] += plant.input_steps(v)[plant.u]
    return stepped


def _affine(columns: Matrix) -> AffineMap:
    return AffineMap(columns[:, :-1].copy(), columns[:, -1].copy())


def _product(left: Matrix, right: Matrix) -> Matrix:
    """With a zero where its terms cancel but for round-off."""
    product = left @ right
    return np.where(abs(product) > _ROUND_OFF * (abs(left) @ abs(right)), product, 0.0)
