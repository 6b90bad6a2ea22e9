"""A scenario's controller: a law, and how it is to run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kpcosim.laws.law import Law, Samples, defines, prepared
from kpcosim.numerics.equilibrium import Dynamics, NoEquilibrium, find_equilibrium
from kpcosim.numerics.kernel import Kernel
from kpcosim.numerics.solvers.closed_loop import ContinuousLaw
from kpcosim.numerics.tracing import Array, Arrays, coefficients, stack, trace
from kpcosim.plants.nominal import NominalModel
from kpcosim.protocols import Controller
from kpcosim.sampling.controller import (
    PythonController,
    TracedController,
    Wiring,
    trace_continuous,
    trace_sampled,
)
from kpcosim.signals import Layout, Limits, Vector


@dataclass(frozen=True)
class ControllerDesign:
    """Change it with `dataclasses.replace`, and all that follows from it is made anew."""

    written: Law
    """With its parameters alone."""

    realize: Callable[[Any], Any]
    """From the law to an object with `init` and `step`."""

    wiring: Wiring
    limits: Limits | None
    model: NominalModel | None
    first_rest: Mapping[str, Vector] | None = None
    """The signals at which a grid starts."""

    plain: Controller | None = None
    """A user's object with `init` and `step`. It runs in place of the law, which sets the start."""

    @cached_property
    def law(self) -> Law:
        period, size = self.wiring.period, len(self.wiring.start_input)
        law = prepared(self.written, period, self.limits, size, self.model)
        if self.first_rest is not None:
            law.start_at(Samples(self.first_rest))
        return law

    def at_period(self, period: float) -> "ControllerDesign":
        return replace(self, wiring=replace(self.wiring, period=period))

    @cached_property
    def traced(self) -> TracedController:
        return trace_sampled(self.realize(self.law), self.wiring)

    @property
    def coefficients(self) -> Vector:
        """Those of `traced`, at less cost."""
        return coefficients((self.realize(self.law), self.wiring))

    def sampled(self, outputs: Layout) -> TracedController | PythonController:
        """For a plant with these outputs."""
        if self.plain is None:
            return self.traced
        return PythonController(self.plain, replace(self.wiring, outputs=outputs))

    @cached_property
    def continuous(self) -> ContinuousLaw:
        return trace_continuous(self.law, self.wiring)

    def first_input(self, signals: Mapping[str, Vector]) -> Vector:
        """What the law gives at the start, and so has given before it."""
        law, u = self.law, self.wiring.start_input
        if not defines(law, "output"):
            return u
        samples = Samples(signals, time=0.0, period=law.period, u=u)
        return np.asarray(law.limited(law.output(law.init(samples), samples)) + 0 * u)

    def rest(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """A grid's state and u where the law rests under these loads and references, limits aside.

        Raises NoEquilibrium.
        """
        assert self.model is not None
        unknowns, driven, residual = self._rest_equations
        given, guess = driven.join(signals), unknowns.join(self.model.guess(signals))
        system = Dynamics(
            rates=lambda z: residual(z, given)[0],
            jacobian=lambda z: residual.sparse_jacobian(z, given)[:, : len(z)],
            mass=np.zeros(len(guess)),
            nominals=np.ones(len(guess)),
        )
        rest = unknowns.split(find_equilibrium(system, guess))
        if not (rest["V"] > 0).all():
            raise NoEquilibrium("the grid has no equilibrium at positive voltages")
        return rest

    @cached_property
    def _rest_equations(self) -> tuple[Layout, Layout, Kernel]:
        assert self.model is not None
        unknowns = self.model.states + self.model.inputs.only(["u"])
        driven = self.model.inputs.without("u") + self.wiring.references

        def residual(owner: tuple[Law, NominalModel], z: Arrays, given: Arrays) -> list[Array]:
            (law, model), signals = owner, Samples({**z, **given})
            rates = stack(model.states, model.slope(z, z, signals))
            return [np.append(rates, law.rest(signals))]

        return unknowns, driven, trace((self.law, self.model), residual, unknowns, driven)
