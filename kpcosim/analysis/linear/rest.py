"""Where a plant rests under a sampled controller: its rates vanish, and the memory repeats."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from kpcosim.analysis.linear.open_loops import OpenLoop
from kpcosim.analysis.linear.state_space import LinearSystem, chained, reaching_output
from kpcosim.base.signals import Layout, Vector
from kpcosim.numerics.equilibrium import Dynamics, NoEquilibrium, find_equilibrium
from kpcosim.numerics.matrices import AnyMatrix, Mask, blocks, diagonal
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.differences import NumericKernel

_NO_COUPLING = 1e-8  # of the terms of a rate: less is the noise of an FMU's solver
_AT_REST = 1e-9  # of the terms of a controller's step
_FLOOR = 1e-3  # the size of a signal that rests at zero
_NEWTON_STEPS = 4  # most laws are affine in their memory, and need one
_MEMORY_ROUND_OFF = 1e-6  # times `_AT_REST`, it is the round-off of a step that adds to a memory
_UNREACHABLE = 1e-3  # of the terms: an error that the best change of memory leaves will stay
_TINY = 1e-300


class NoDerivatives(NoEquilibrium):
    """The plant or the controller can only be simulated."""


@dataclass(frozen=True)
class Rest:
    x: Vector
    memory: Vector
    u: Vector


@dataclass(frozen=True)
class Cycle:
    """A controller's steps under fixed references, over the samples after which it repeats."""

    controller: TracedController
    signals: Mapping[str, Vector]
    period: float
    length: int = 1

    @property
    def exact(self) -> bool:
        """False where the Jacobians come from differences."""
        return not isinstance(self.controller.step, NumericKernel)

    def start(self, measured: Vector) -> Vector:
        """The memory once what is special about the first sample is over."""
        return self.advance(self.controller.start(measured, self._references(0))[0], measured)[0]

    def advance(self, memory: Vector, measured: Vector) -> tuple[Vector, Vector]:
        """The memory after it, and the last u."""
        for k in range(self.length):
            memory, u = self.controller.step(memory, measured, self._references(k))
        return memory, u

    def linearized(self, memory: Vector, measured: Vector) -> list[LinearSystem]:
        """Each of its steps, from the measured signals to u."""
        slopes = self.slopes(memory, measured)
        return [LinearSystem.split(each, len(memory), len(measured)) for each in slopes]

    def slopes(self, memory: Vector, measured: Vector) -> list[AnyMatrix]:
        """The whole Jacobian of each of its steps."""
        step = self.controller.step
        found = []
        for k in range(self.length):
            if k:
                memory = step(memory, measured, self._references(k - 1))[0]
            found.append(step.compact_jacobian(memory, measured, self._references(k)))
        return found

    def step(self, k: int) -> "Cycle":
        """One of its steps alone."""
        return replace(self, signals=self._signals(k), length=1)

    def _signals(self, k: int) -> dict[str, Vector]:
        return {**self.signals, "time": self.signals["time"] + k * self.period}

    def _references(self, k: int) -> Vector:
        return self.controller.references.join(self._signals(k))

    def holding(
        self, memory: Vector, measured: Vector, u: Vector
    ) -> tuple[Vector, list[LinearSystem]] | None:
        """A memory with which it rests at this point of the plant, and its steps there.

        By Gauss-Newton steps from `memory`, each equation scaled by its slopes. None if they fail.
        """
        for _ in range(_NEWTON_STEPS):
            steps = self.linearized(memory, measured)
            later, command = self.advance(memory, measured)
            if _is_same_rest(memory, later, u, command):
                return memory, steps
            live = reaching_output(steps)
            whole = chained(steps).with_states(live)
            errors = np.append((later - memory)[live], command - u)
            if not np.isfinite(errors).all():
                break
            # A slow integrator moves little in one step, so its own value is no measure of that.
            moves = whole.A - diagonal(np.ones(whole.order))
            memory_sizes = abs(memory[live]) + _FLOOR
            measured_sizes = abs(measured) + _FLOOR
            step_terms = abs(moves) @ memory_sizes + abs(whole.B) @ measured_sizes
            output_terms = abs(whole.C) @ memory_sizes + abs(whole.D) @ measured_sizes
            terms = np.append(step_terms + _MEMORY_ROUND_OFF * memory_sizes, output_terms + abs(u))
            if (abs(errors) <= _AT_REST * terms).all():
                return memory, steps
            if not isinstance(moves, np.ndarray):  # too large for dense least squares
                break
            slopes = np.vstack([moves, whole.dense().C])
            row_sizes = abs(slopes).sum(axis=1)
            weights = 1 / np.where(row_sizes > 0, row_sizes, np.inf)
            scaled = weights[:, None] * slopes * memory_sizes
            change = np.linalg.lstsq(scaled, weights * errors)[0] * memory_sizes
            if (abs(errors - slopes @ change) > _UNREACHABLE * terms).any():
                break
            memory = memory.copy()
            memory[live] -= change
        return None


def _is_same_rest(memory: Vector, later: Vector, u: Vector, command: Vector) -> bool:
    """Whether a controller rests to round-off, as most do, whatever the terms of its step."""
    round_off = _AT_REST * _MEMORY_ROUND_OFF * (abs(memory) + _FLOOR)
    stays = (abs(later - memory) <= round_off).all()
    return bool(stays and (abs(command - u) <= _AT_REST * abs(u)).all())


def coupled_states(plant: LinearSystem, seen: Mask, sizes: Vector, u: Vector) -> Mask:
    """All but the states that run free, such as a meter's or a shaft's angle: those never rest.

    A state runs free if no output that is `seen` shows it, and it acts on no coupled state.
    """
    terms = abs(plant.A) * sizes
    totals = terms.sum(axis=1) + abs(plant.B) @ (1 + abs(u))
    shares = terms * (1 / np.maximum(totals, _TINY))[:, None]
    links = (shares > _NO_COUPLING).astype(float)
    shown = seen @ abs(plant.C) > 0
    coupled = np.ones(plant.order, dtype=bool)
    while True:
        has_effect = shown | (coupled @ links > 0)
        if has_effect[coupled].all():
            return coupled
        coupled &= has_effect


def read_outputs(outputs: Layout, measured: Layout, controller: LinearSystem) -> Mask:
    """The plant's outputs to which a controller responds."""
    seen = np.zeros(outputs.size, dtype=bool)
    seen[outputs.indices(measured)] = controller.used_inputs
    return seen


def rest_jacobian(plant: LinearSystem, controller: LinearSystem, span: float) -> AnyMatrix:
    """Of the equations for x, the memory and u. `controller.A` is the memory's change in `span`."""
    size = plant.B.shape[1]
    A, B, C, D = controller.matrices
    of_plant = [plant.A, None, plant.B]
    of_memory = [B @ plant.C / span, A / span, B @ plant.D / span]
    of_command = [D @ plant.C, C, D @ plant.D - diagonal(np.ones(size))]
    return blocks([of_plant, of_memory, of_command], [plant.order, controller.order, size])


def find_rest(plant: OpenLoop, cycle: Cycle, start: Rest, *, follow: bool) -> Rest:
    """Solves for z = [x, memory, u], with the memory's change in a cycle taken as its rate.

    States that run free, and memory that never reaches u, stay as they are. Raises NoEquilibrium.
    """
    measured = plant.outputs.indices(cycle.controller.measured)
    span = cycle.length * cycle.period
    n = len(start.x)
    order = n + len(start.memory)
    moving = np.ones(order + len(start.u))

    def parts(z: Vector) -> tuple[Vector, Vector, Vector]:
        return z[:n], z[n:order], z[order:]

    def rates(z: Vector) -> Vector:
        x, memory, u = parts(z)
        dx, y = plant.evaluate(x, u)
        later, command = cycle.advance(memory, y[measured])
        return np.where(moving, np.concatenate([dx, (later - memory) / span, command - u]), 0.0)

    def jacobian(z: Vector) -> AnyMatrix:
        x, memory, u = parts(z)
        steps = cycle.linearized(memory, plant.evaluate(x, u)[1][measured])
        linear = plant.linearized(x, u)
        whole = chained(steps)
        live = reaching_output(steps)
        seen = read_outputs(plant.outputs, cycle.controller.measured, whole.with_states(live))
        moving[:n] = coupled_states(linear, seen, plant.nominals + abs(x), u)
        moving[n:order] = live
        change = replace(whole, A=whole.A - diagonal(np.ones(whole.order)))
        return moving[:, None] * rest_jacobian(linear.with_outputs(measured), change, span)

    def accept(z: Vector) -> Vector:
        x, memory, u = parts(z)
        return np.concatenate([plant.accept(x, u), memory, u])

    nominals = np.concatenate([plant.nominals, np.ones(len(moving) - n)])
    mass = np.where(np.arange(len(moving)) < order, 1.0, 0.0)
    system = Dynamics(rates, jacobian, mass, nominals, accept, cycle.period)
    z = find_equilibrium(system, np.r_[start.x, start.memory, start.u], follow=follow)
    return Rest(*parts(z))
