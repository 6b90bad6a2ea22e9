"""The runs that a bench can make, each a loop and the plant to close it around."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kpcosim.numerics.solvers.closed_loop import ClosedLoop, ContinuousLaw
from kpcosim.numerics.solvers.integration import integrated
from kpcosim.numerics.solvers.midpoint import mapped, midpoint
from kpcosim.plants.equations import surrogate
from kpcosim.plants.grid import Grid
from kpcosim.protocols import Controller, Plant
from kpcosim.sampling.realization import TracedController
from kpcosim.sampling.sensors import Sensors
from kpcosim.scenario.bench import Bench
from kpcosim.scenario.bounds import output_bounds
from kpcosim.scenario.stand import Stand
from kpcosim.signals import Layout, Vector
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.simulation import OpenPlant, Trajectory, simulate

_BASELINE_STOPS = 1000  # where the baseline is checked for divergence, besides its rows
_BASELINE_TOLERANCE = 0.1  # of the scenario's: no hold restarts it, so its errors add up


@dataclass(frozen=True)
class Plan:
    loop: Loop
    open_plant: OpenPlant
    compiled: bool
    timeout: float | None
    method: str

    def simulate(self, progress: Callable[[float], None] = lambda fraction: None) -> Trajectory:
        return simulate(
            self.loop,
            self.open_plant,
            compiled=self.compiled,
            timeout=self.timeout,
            progress=progress,
        )

    def recording(self, row_times: Vector) -> "Plan":
        """The same run with other rows. It ends with the last of them."""
        clock = replace(self.loop.clock, row_times=row_times)
        return replace(self, loop=replace(self.loop, clock=clock))


def why_python(bench: Bench, controller: Controller | None = None) -> str | None:
    """Why the Python loop runs, if it does."""
    if controller is not None:
        return "the controller is a Python object"
    if bench.setup.tables.simulation.engine == "python":
        return "simulation.engine asks for it"
    return "there is no working C compiler" if bench.no_native else None


def sampled_plan(
    bench: Bench, controller: Controller | None = None, *, substeps: int | None = None
) -> Plan:
    """The FMU under the scenario's sampled law, or under a user's controller."""
    stand, compiled = _stand(bench), why_python(bench, controller) is None
    open_plant: OpenPlant
    if stand.file.interface == "cs":
        substeps = substeps or bench.setup.tables.plant.substeps
        # A controller in Python is still spared the plant's Python face.
        native = compiled if controller is None else not bench.no_native
        open_plant = partial(stand.open_co_simulation, native, substeps)
    else:
        open_plant = partial(_integrated, stand, not bench.no_native)
    loop = _sampled_loop(bench, stand.file.binding.outputs, bench.first_outputs, controller)
    method = f"the FMU by {stand.file.interface_name}, under the sampled law"
    return Plan(loop, open_plant, compiled, stand.timeout, method)


def ideal_plan(bench: Bench, period: float) -> Plan:
    """The sampled run at another period, with the paper's realization and no hardware."""
    plan = sampled_plan(bench)
    loop = replace(
        plan.loop,
        clock=replace(plan.loop.clock, period=period),
        controller=replace(bench.setup.design, predictor=None).controller(period),
        references=bench.setup.references.only([bench.setup.design.reference]),
        sensors=None,
        actuator=None,
    )
    return replace(plan, loop=loop)


def continuous_plan(bench: Bench) -> Plan:
    """The FMU under the continuous law. Needs model exchange, and no direct feedthrough."""
    setup, stand = bench.setup, _stand(bench)
    law = setup.design.baseline(setup.clock.period, bench.timeline.start["u"])
    clock = Clock(setup.clock.stop_time / _BASELINE_STOPS, setup.clock.row_times)
    # Here u is an output, and a row is read before its instant's events. The row must show the
    # input from then on, as a sampled run's does, so the references move an instant sooner.
    timeline = bench.timeline.earlier(law.references, 4 * clock.slack)
    outputs = stand.file.binding.outputs + setup.inputs.only(["u"])
    lower, upper = output_bounds(setup, outputs, {**bench.first_outputs, **timeline.start})
    loop = Loop(clock, timeline, outputs, lower, upper, Layout({}), controller=None)

    native = not bench.no_native
    for kernel in (law.output, law.rates, law.project) if native else ():
        kernel.native()
    references = law.references.join(timeline.at(0.0))
    open_plant = partial(_closed_loop, stand, law, references, native)
    method = "the FMU by model exchange, under the continuous law"
    return Plan(loop, open_plant, why_python(bench) is None, stand.timeout, method)


def surrogate_plan(bench: Bench, controller: Controller | None = None) -> Plan:
    """The nominal model's surrogate, or else the midpoint rule on the FMU's own derivatives."""
    setup, native = bench.setup, not bench.no_native
    compiled, period = why_python(bench, controller) is None, setup.clock.period
    if setup.model is None:
        stand = _stand(bench)
        loop = _sampled_loop(bench, setup.outputs, bench.first_outputs, controller)
        method = "the implicit midpoint rule on the FMU's derivatives, under the sampled law"
        return Plan(
            loop, partial(_midpoint, stand, period, native), compiled, stand.timeout, method
        )

    equations, rule = setup.model.equations(), setup.tables.simulation.surrogate
    state = equations.states.join(_surrogate_start(bench))
    model = surrogate(equations, np.maximum(abs(state), 1.0), rule)
    present = model.outputs.only(name for name, size in model.outputs.sizes.items() if size)
    first = present.split(*model.observe(state))
    inputs = model.inputs.join(setup.timeline.start)
    open_plant = partial(mapped, model, state, inputs, period, compiled=native)
    name = {"midpoint": "the implicit midpoint rule", "euler": "forward Euler"}[rule]
    method = f"{name} on the nominal model, under the sampled law"
    return Plan(
        _sampled_loop(bench, present, first, controller), open_plant, compiled, None, method
    )


def _stand(bench: Bench) -> Stand:
    assert bench.stand is not None, "this run needs a bench with the FMU"
    return bench.stand


def _sampled_loop(
    bench: Bench, outputs: Layout, first: Mapping[str, Vector], own: Controller | None
) -> Loop:
    setup, sampling = bench.setup, bench.setup.tables.sampling
    controller = setup.design.controller(setup.clock.period) if own is None else own
    sensors = None
    if setup.sensors or sampling.loss_probability:
        sensors = Sensors(outputs, setup.sensors, sampling.loss_probability, sampling.seed)
    return Loop(
        *(setup.clock, bench.timeline, outputs, *output_bounds(setup, outputs, first)),
        references=(controller if isinstance(controller, TracedController) else setup).references,
        controller=controller,
        sensors=sensors,
        actuator=setup.actuator,
    )


def _surrogate_start(bench: Bench) -> dict[str, Vector]:
    """Where the FMU starts, as far as its outputs tell."""
    setup = bench.setup
    state = dict(setup.start_state)
    if setup.foreign:
        if isinstance(setup.model, Grid) and "V" in bench.first_outputs:
            state["I_line"] = setup.model.resting_line_currents(bench.first_outputs["V"])
        state |= bench.first_outputs
    return state


@contextmanager
def _integrated(stand: Stand, native: bool) -> Iterator[Plant]:
    with (
        stand.open_system() as system,
        integrated(system, tolerance=stand.tolerance, compiled=native) as plant,
    ):
        yield plant


@contextmanager
def _closed_loop(
    stand: Stand, law: ContinuousLaw, references: Vector, native: bool
) -> Iterator[Plant]:
    tolerance = max(stand.tolerance * _BASELINE_TOLERANCE, 1e-12)
    with (
        stand.open_system() as system,
        integrated(
            ClosedLoop(system, law, references), tolerance=tolerance, compiled=native
        ) as plant,
    ):
        yield plant


@contextmanager
def _midpoint(stand: Stand, period: float, native: bool) -> Iterator[Plant]:
    with stand.open_system() as system, midpoint(system, period, compiled=native) as plant:
        yield plant
