"""A linearization is compared with a simulation before it is believed.

An FMU can hold a delay or a switch that its derivatives do not show, and a user's controller a
counter or a dead band.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.open_loops import FmuDynamics
from kpcosim.analysis.linear.state_space import sampled
from kpcosim.analysis.measured.bench import LEAST_SCALE, unequal
from kpcosim.analysis.verdict.controller_check import controller_mismatch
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

# The FMU's response to a step of u, beside that of its derivatives.
_STEP = 1e-3  # of the input: small enough to be linear, and far above the solver's noise
_TOLERANCE = 1e-9  # of the solver
_SOLVER_NOISE = 30 * _TOLERANCE  # since its errors add up over the steps
_ALLOWED = 0.1  # of the response so far, by which the two may differ
_NEGLIGIBLE = 0.002  # of the response's peak, by which they may differ besides
_OCTAVE = 6  # times at which the responses are compared, as the time doubles

# For how long they are compared.
_MOST_PERIODS = 20_000  # which bounds the cost
_MOST_RADIANS = 100  # of a ringing: later, a slight error of its frequency shows in its phase
_DIED_OUT = 3  # time constants, after which a ringing sets no such limit
_MOST_GROWTH = 2  # time constants of an unstable mode: later, the response is no longer small


def linearization_mismatch(sets: Sequence[LoadSet]) -> str | None:
    """Why the linearization does not hold, if it does not.

    It is tried under the first, the last and the least stable of the sets of loads.
    """
    linear = [loads for loads in sets if loads.has_loop]
    if not linear:
        return None
    experiment = linear[0].experiment
    least = min(linear, key=lambda s: s.loop().decay_rate)
    for loads in dict.fromkeys([linear[0], linear[-1], least]):
        if experiment.controller.has_users_code and (mismatch := controller_mismatch(loads)):
            return mismatch
        if mismatch := plant_mismatch(loads):
            return mismatch
    return None


def plant_mismatch(loads: LoadSet) -> str | None:
    """Where a third-party FMU answers a small step of u otherwise than its derivatives say."""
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
    noise = _SOLVER_NOISE * (1 + abs(point.y)) + _NEGLIGIBLE * sizes.max(axis=0)
    allowed = _ALLOWED * np.maximum.accumulate(sizes) + noise
    apart = (abs(found - wanted) > allowed) & ~point.drifting
    if not apart.any():
        return None
    row, column = np.argwhere(apart)[0]
    return (
        f"the FMU does not respond as its derivatives say: {times[row]:.3g} s after a small "
        f"step of u, {point.outputs.columns()[column]} has moved by {found[row, column]:.3g}, "
        f"not by {wanted[row, column]:.3g}. It may hold a delay or a switch"
    )


def small_step(u: Vector) -> Vector:
    return _STEP * np.maximum(abs(u), LEAST_SCALE)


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
    """In seconds, how long a small step keeps the plant linear, within the scenario's own time."""
    clock = loads.experiment.clock
    poles = np.linalg.eigvals(loads.loop().point.plant.dense().A)
    frequencies = abs(poles.imag)
    rings_long = -poles.real * _MOST_RADIANS < _DIED_OUT * frequencies
    ringing = frequencies[rings_long].max(initial=0)
    growth = poles.real.max(initial=0)
    fastest = max(ringing / _MOST_RADIANS, growth / _MOST_GROWTH)
    return float(1 / max(fastest, 1 / clock.stop_time, 1 / (_MOST_PERIODS * clock.period)))


def _linear_response(loads: LoadSet, step: Vector) -> tuple[Vector, Matrix]:
    """The exact step response of the linearized plant, at times that lie ever farther apart."""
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
        if len(rows) % _OCTAVE == 0:  # two strides become one
            gain = Phi @ gain + gain
            Phi = Phi @ Phi
            stride = 2 * stride
    return np.array(times[1:]), np.array(rows)


@contextmanager
def _resting(fmu: FmuPlant, signals: dict[str, Vector], x: Vector) -> Iterator[Plant]:
    with fmu.open_system() as system:
        system.start_state = FmuDynamics(system).load(signals, x, signals["u"])
        system.start_inputs = system.inputs.join(signals)
        with integrated(system, tolerance=min(fmu.tolerance, _TOLERANCE)) as plant:
            yield plant
