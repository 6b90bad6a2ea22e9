"""A linearization is compared with a simulation before it is believed.

An FMU can hold a delay or a switch that its derivatives do not show, and a user's controller a
counter that changes what it does.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.open_loops import FmuDynamics
from kpcosim.analysis.linear.state_space import reaching_output, sampled
from kpcosim.analysis.verdict.simulated_margin import unequal
from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Limits, Matrix, Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.ranges import input_ranges, with_room
from kpcosim.plants.fmu import FmuPlant
from kpcosim.simulation.clock import Clock
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.simulation import Simulation
from kpcosim.simulation.timeline import Timeline, Track
from kpcosim.solvers.integration import integrated

_STEP = 1e-3  # of the input
_TOLERANCE = 1e-9
_ALLOWED, _NEGLIGIBLE = 0.1, 0.002  # of the response so far, and of its peak
_OCTAVE = 6  # times at which the responses are compared, as the time doubles
_MOST_PERIODS = 20_000
_MOST_RADIANS = 100
_MOST_GROWTH = 2
_SAMPLES_WATCHED = 256
_FEW_WATCHED = (1, 7, 61, 255)  # of an FMU: its calls are dear, and it has no hidden counter


def reason_to_doubt(sets: Sequence[LoadSet]) -> str | None:
    """Tried under the first, the last and the least stable of the sets of loads."""
    linear = [loads for loads in sets if loads.has_loop]
    if not linear:
        return None
    experiment = linear[0].experiment
    least = min(linear, key=lambda s: s.loop().decay_rate)
    for loads in dict.fromkeys([linear[0], linear[-1], least]):
        if experiment.controller.own and _controller_varies(loads):
            return "the controller does not do the same at every sample"
        if doubt := plant_doubt(loads):
            return doubt
    return None


def plant_doubt(loads: LoadSet) -> str | None:
    """Where another's FMU answers a small step of u otherwise than its derivatives say."""
    plant = loads.experiment.plant
    point = loads.loop().point
    if not (plant.foreign and plant.loaded):
        return None
    step = small_step(point.rest.u) * unequal(len(point.rest.u))
    times, wanted = _linear_response(loads, step)
    try:
        found = step_response(loads, step, times)
    except SimulationError as error:
        return f"the FMU cannot be run from the equilibrium of its derivatives ({error})"
    sizes = np.maximum(abs(found), abs(wanted))
    noise = 30 * _TOLERANCE * (1 + abs(point.y)) + _NEGLIGIBLE * sizes.max(axis=0)
    apart = (
        abs(found - wanted) > _ALLOWED * np.maximum.accumulate(sizes) + noise
    ) & ~point.drifting
    for row, column in np.argwhere(apart):
        return (
            f"the FMU does not respond as its derivatives say: {times[row]:.3g} s after a small "
            f"step of u, {point.outputs.columns()[column]} has moved by {found[row, column]:.3g}, "
            f"not by {wanted[row, column]:.3g}. It may hold a delay or a switch"
        )
    return None


def small_step(u: Vector) -> Vector:
    return _STEP * np.maximum(abs(u), 0.1)


def step_response(loads: LoadSet, step: Vector, times: Vector) -> Matrix:
    """The change of the FMU's outputs at these times after a step of u from its equilibrium.

    It is half the difference between a step up and one down, in which ripple and drift cancel.
    """
    experiment = loads.experiment
    rest = loads.loop().point.rest
    lead = experiment.clock.period
    outputs = experiment.plant.fmu.binding.outputs
    clock = Clock((lead + times[-1]) / 100, np.append(0.0, lead + times))
    fmu = replace(experiment.plant.fmu, stop_time=1.02 * clock.stop_time)
    signals = {**loads.signals, "u": rest.u}
    far = np.full(outputs.size, 1e300)
    open_plant = partial(_resting, fmu, signals, rest.x)
    rows = []
    middle = with_room(rest.u, abs(step), input_ranges(fmu.binding), fmu.binding.inputs["u"])
    for u in (middle + step, middle - step):
        tracks = {("u", i): Track.held(np.array([lead]), u[i : i + 1]) for i in range(len(u))}
        loop = Loop(clock, Timeline(signals, tracks), outputs, Limits(-far, far))
        run = Simulation(loop, open_plant, compiled=True, timeout=fmu.timeout).trial()
        loads.warnings += run.outcome.warnings
        if run.outcome.status != "completed":
            raise SimulationError(run.outcome.message.rstrip("."))
        rows.append(run.rows[1:, 1 : 1 + outputs.size])
    return np.asarray((rows[0] - rows[1]) / 2)


def horizon(loads: LoadSet) -> float:
    """For how long a small step keeps the plant linear, within the scenario's own time."""
    clock = loads.experiment.clock
    poles = np.linalg.eigvals(loads.loop().point.plant.dense().A)
    ringing = abs(poles.imag)[-poles.real * _MOST_RADIANS < 3 * abs(poles.imag)]
    fastest = max(ringing.max(initial=0) / _MOST_RADIANS, poles.real.max(initial=0) / _MOST_GROWTH)
    return float(1 / max(fastest, 1 / clock.stop_time, 1 / (_MOST_PERIODS * clock.period)))


def _linear_response(loads: LoadSet, step: Vector) -> tuple[Vector, Matrix]:
    """At times that lie ever farther apart."""
    plant = loads.loop().point.plant.dense()
    end = horizon(loads)
    stride = min(loads.experiment.clock.period, end / 100) / _OCTAVE
    held = sampled(replace(plant, D=0 * plant.D), stride, 0.0, "hold").dense()
    Phi = held.A
    gain = held.B @ step
    x = np.zeros(plant.order)
    times = [0.0]
    rows = []
    while times[-1] + stride <= end:
        x = Phi @ x + gain
        times.append(times[-1] + stride)
        rows.append(plant.C @ x + plant.D @ step)
        if len(rows) % _OCTAVE == 0:
            Phi, gain, stride = Phi @ Phi, Phi @ gain + gain, 2 * stride
    return np.array(times[1:]), np.array(rows)


@contextmanager
def _resting(fmu: FmuPlant, signals: dict[str, Vector], x: Vector) -> Iterator[Plant]:
    with fmu.open_system() as system:
        system.start_state = FmuDynamics(system).load(signals, x, signals["u"])
        system.start_inputs = system.inputs.join(signals)
        with integrated(system, tolerance=min(fmu.tolerance, _TOLERANCE)) as plant:
            yield plant


def _controller_varies(loads: LoadSet) -> bool:
    """Whether its response at rest changes as a counter or the time goes on."""
    cycle = loads.cycle()
    point = loads.loop().point
    clock = loads.experiment.clock
    memory = point.rest.memory
    measured = point.measured(cycle)
    live = reaching_output(cycle.linearized(memory, measured))
    # Memory that never reaches u is not at rest yet, and its first move is no counting.
    memory = np.where(live, memory, cycle.advance(memory, measured)[0])
    counting = np.where(live, 0.0, cycle.advance(memory, measured)[0] - memory)
    if not counting.any() and "time" not in cycle.controller.references:
        return False
    nudged = measured + 1e-6 * (abs(measured) + 0.1) * unequal(len(measured))

    def response(memory: Vector, k: int) -> Vector:
        later = replace(
            cycle, signals={**loads.signals, "time": np.array([clock.stop_time + k * clock.period])}
        )
        (kept, u), (moved, v) = (later.advance(memory, each) for each in (measured, nudged))
        return np.append((moved - kept)[live], v - u)

    first = response(memory, 0)
    at_end = memory + counting * clock.stop_time / clock.period
    others = [response(at_end, 0)]
    is_remote = any(design.runs_in_child for design in loads.experiment.controller.designs)
    is_remote = is_remote and not counting.any()
    for k in _FEW_WATCHED if is_remote else range(1, _SAMPLES_WATCHED):
        memory = np.where(live, memory, cycle.advance(memory, measured)[0])
        others.append(response(memory, k))
    noise = 1e-13 * (1 + abs(np.append(memory[live], point.rest.u)))
    return bool((abs(np.array(others) - first) > 1e-3 * abs(first) + noise).any())
