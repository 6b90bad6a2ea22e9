"""Where a grid rests under a law, whichever of its lines, converters and links are in service."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.laws.faults import failure
from kpcosim.laws.law import Law, Samples
from kpcosim.laws.links import ENABLED, LINK_UP
from kpcosim.numerics.equilibrium import Dynamics, NoEquilibrium, find_equilibrium
from kpcosim.plants.grid import BREAKERS, Grid
from kpcosim.tracing.differences import NumericKernel
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array, Arrays, stack, trace

_TOPOLOGY = (*BREAKERS, ENABLED, LINK_UP)


@dataclass(frozen=True)
class GridRest:
    """The equations are traced once for each topology, whose signals a law gets as numbers."""

    law: Law
    grid: Grid
    references: Layout
    faults: tuple[type[Exception], ...]
    """What to catch of the law's code."""

    _residuals: dict[bytes, Kernel] = field(default_factory=dict)
    _found: dict[bytes, Vector] = field(default_factory=dict)

    def __call__(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """The state and u, limits aside. Raises NoEquilibrium."""
        topology = {name: signals[name] for name in _TOPOLOGY if name in signals}
        if (key := np.concatenate([[0.0], *topology.values()]).tobytes()) not in self._residuals:
            self._residuals[key] = self._residual(topology)
        given = self._driven.join(signals)
        if (asked := key + given.tobytes()) not in self._found:
            self._found[asked] = self._solved(self._residuals[key], given, signals)
        return self._unknowns.split(self._found[asked].copy())

    def _solved(self, residual: Kernel, given: Vector, signals: Mapping[str, Vector]) -> Vector:
        guess = self._unknowns.join(self.grid.guess(signals))
        system = Dynamics(
            rates=lambda z: residual(z, given)[0],
            jacobian=lambda z: residual.compact_jacobian(z, given)[:, : len(z)],
            mass=np.zeros(len(guess)),
            nominals=np.ones(len(guess)),
        )
        rest = find_equilibrium(system, guess)
        if len(self.grid.undervoltages(signals, rest[self._unknowns["V"]])):
            raise NoEquilibrium("the grid has no equilibrium at positive voltages")
        return rest

    @cached_property
    def _unknowns(self) -> Layout:
        return self.grid.states + self.grid.inputs.only(["u"])

    @cached_property
    def _driven(self) -> Layout:
        return (self.grid.inputs + self.references).without("u", *_TOPOLOGY)

    def _residual(self, topology: Mapping[str, Vector]) -> Kernel:
        unknowns = self._unknowns
        driven = self._driven
        supplied = self.grid.supplied_nodes(topology)
        free = topology.get("converter_on", np.ones(self.grid.nodes)) != 0
        free = free | (not self.law.holds_when_stopped)

        def residual(owner: tuple[Law, Grid, Vector], z: Arrays, given: Arrays) -> list[Array]:
            (law, grid, levels) = owner
            signals = Samples({**z, **given, **topology})
            # A source that is too low is for the caller to find, by the limits of u.
            rates = dict(grid.unlimited().slope(z, z, signals))
            rates["V"] = np.where(supplied, rates["V"], z["V"])
            # A controller that stands still may have any u, and none of them acts.
            idle = z["u"] - grid.converters.input_for(0 * z["u"], np.ones(grid.nodes) * levels)
            resting = np.where(free, np.reshape(law.rest(signals), grid.nodes), idle)
            return [np.append(stack(grid.states, rates), resting)]

        owner = self.law, self.grid, np.nan_to_num(self.grid.source_voltage)
        switches = tuple((name, signal.tobytes()) for name, signal in topology.items())
        purpose = GridRest, switches, tuple(driven.sizes.items())
        with suppress(*self.faults):
            return traced_once(purpose, owner, partial(trace, owner, residual, unknowns, driven))

        def in_python(z: Vector, given: Vector) -> list[Array]:
            try:
                found = residual(owner, unknowns.split(z), driven.split(given))
                return [np.reshape(found[0], len(z))]
            except Exception as error:
                raise failure(self.law, "rest", error) from error

        return NumericKernel(in_python, [unknowns.size, driven.size], [unknowns.size])
