"""Where a grid rests under its laws, whichever lines, converters and links are in service."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.laws.faults import failure
from kpcosim.laws.law import Law, Samples, defines
from kpcosim.laws.links import ENABLED, LINK_UP
from kpcosim.numerics.equilibrium import Dynamics, NoEquilibrium, find_equilibrium, nearest_root
from kpcosim.plants.grid import BREAKERS, Grid
from kpcosim.sampling.driven import DrivenSignals
from kpcosim.sampling.placed import REFERENCES, PlacedController
from kpcosim.tracing.differences import NumericKernel
from kpcosim.tracing.forms import traced_once
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.methods import Array, Arrays, stack, trace

_TOPOLOGY = (*BREAKERS, ENABLED, LINK_UP)

_Owner = tuple[tuple[Law, ...], Grid, Vector]
"""What the equations' numbers come from: the laws, the grid, and the voltages of its sources."""


@dataclass(frozen=True)
class GridRest:
    """The unknowns are the grid's state and each controller's outputs.

    The equations are traced once for each topology, whose signals a law gets as numbers.
    """

    controllers: Sequence[PlacedController]
    driven: DrivenSignals
    grid: Grid
    references: Layout
    _residuals: dict[bytes, Kernel] = field(default_factory=dict)
    _found: dict[bytes, Vector] = field(default_factory=dict)

    def __call__(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """The state and the driven signals, limits aside. Raises NoEquilibrium."""
        topology = {name: signals[name] for name in _TOPOLOGY if name in signals}
        switches = np.concatenate([[0.0], *topology.values()]).tobytes()
        if switches not in self._residuals:
            self._residuals[switches] = self._residual(topology)
        given = self._given.join(signals)
        question = switches + given.tobytes()
        if question not in self._found:
            self._found[question] = self._solved(self._residuals[switches], given, signals)
        return self._signals(self._unknowns.split(self._found[question].copy()))

    def _solved(self, residual: Kernel, given: Vector, signals: Mapping[str, Vector]) -> Vector:
        near = self.grid.guess(signals)
        idle = dict.fromkeys(self.driven.between_controllers, np.zeros(self.driven.size))
        guess = np.concatenate([self.grid.states.join(near), *self.driven.outputs(near | idle)])
        equations = Dynamics(
            rates=lambda z: residual(z, given)[0],
            jacobian=lambda z: residual.compact_jacobian(z, given)[:, : len(z)],
            mass=np.zeros(len(guess)),
            nominals=np.ones(len(guess)),
        )
        try:
            rest = find_equilibrium(equations, guess)
        except NoEquilibrium:
            if len(self.controllers) == 1:
                raise
            # Two integrators of one error leave open how they share the work.
            rest = nearest_root(equations, guess)
        if len(self.grid.undervoltages(signals, rest[self._unknowns["V"]])):
            raise NoEquilibrium("the grid has no equilibrium at positive voltages")
        return rest

    @cached_property
    def _outputs(self) -> Layout:
        return Layout({each.key: len(each.nodes) for each in self.controllers})

    @cached_property
    def _unknowns(self) -> Layout:
        return self.grid.states + self._outputs

    @cached_property
    def _given(self) -> Layout:
        return (self.grid.inputs + self.references).without("u", *_TOPOLOGY)

    def _signals(self, unknowns: Arrays) -> dict[str, Array]:
        state = {name: unknowns[name] for name in self.grid.states}
        return state | self.driven.assembled([unknowns[name] for name in self._outputs])

    def _residual(self, topology: Mapping[str, Vector]) -> Kernel:
        unknowns = self._unknowns
        given = self._given
        laws = tuple(each.design.law for each in self.controllers)
        owner = laws, self.grid, np.nan_to_num(self.grid.source_voltage)
        equations = partial(self._equations, topology)
        purpose = (
            GridRest,
            tuple((name, signal.tobytes()) for name, signal in topology.items()),
            tuple(given.sizes.items()),
            tuple((each.view, each.drives) for each in self.controllers),
            self.driven,
        )
        faults = {fault for each in self.controllers for fault in each.design.faults}
        with suppress(*faults):
            return traced_once(purpose, owner, partial(trace, owner, equations, unknowns, given))

        def in_python(z: Vector, values: Vector) -> list[Array]:
            return equations(owner, unknowns.split(z), given.split(values), blaming=True)

        return NumericKernel(in_python, [unknowns.size, given.size], [unknowns.size])

    def _equations(
        self,
        topology: Mapping[str, Vector],
        owner: _Owner,
        unknowns: Arrays,
        given: Arrays,
        blaming: bool = False,
    ) -> list[Array]:
        """The grid's rates, and then what each law says is zero at rest."""
        laws, grid, source_voltages = owner
        signals = {**self._signals(unknowns), **given, **topology}
        # A source that is too low is for the caller to find, by the limits of u.
        rates = dict(grid.unlimited().slope(signals, signals, signals))
        rates["V"] = np.where(self.grid.supplied_nodes(topology), rates["V"], signals["V"])
        residuals = [stack(grid.states, rates)]

        # A controller that stands still may have any output, and none of them acts.
        idle_input = grid.converters.input_for(np.zeros(grid.nodes), source_voltages)
        running = topology.get("converter_on", np.ones(grid.nodes)) != 0
        for each, law in zip(self.controllers, laws, strict=True):
            nodes = list(each.nodes)
            seen = Samples(each.seen(signals))
            try:
                resting = np.reshape(_condition(each, law, seen), len(nodes))
            except Exception as error:
                if blaming:
                    raise failure(law, "rest", error) from error
                raise
            idle = seen["u"] - idle_input[nodes] if each.drives == "u" else seen["u"]
            moves = running[nodes] | (not law.holds_when_stopped)
            residuals.append(np.where(moves, resting, idle))
        return [np.concatenate(residuals)]


def _condition(controller: PlacedController, law: Law, seen: Samples) -> Array:
    """A law that does not say where it rests is taken to hold V*, or to add nothing."""
    if defines(law, "rest"):
        return law.rest(seen)
    if controller.drives in REFERENCES:
        return seen["u"]
    if "voltage_reference" in seen or "input_reference" in seen:
        return law.rest(seen)
    return np.zeros(law.size)
