"""The loops that a user would write by hand. Each returns rows of time, I, V, I_line and u."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import fmpy
import numpy as np
from fmpy.sundials import CVodeSolver

from benchmarks.ring import Array, Ring, incidence
from kpcosim.host.compiler import load_library, read_sources

TOLERANCE = 1e-8  # relative, and the default of simulation.tolerance


@contextmanager
def _instance(folder: Path, interface: str) -> Iterator[tuple[Any, Callable[..., list[int]]]]:
    description = fmpy.read_model_description(folder, validate=False)
    known = {v.name: v.valueReference for v in description.modelVariables}
    fmu = fmpy.instantiate_fmu(folder, description, interface)
    fmu.setupExperiment(tolerance=TOLERANCE, startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()

    def references(*names: str) -> list[int]:
        return [known[f"{name}[{i}]"] for name in names for i in range(1, 5)]

    yield fmu, references
    fmu.terminate()
    fmu.freeInstance()


def _loop(ring: Ring, read: Callable[[], Array], advance: Callable[[int, Array], None]) -> Array:
    rows = np.empty((ring.samples // ring.stride + 1, 17))
    x = read()
    memory = ring.init({"I": x[:4], "V": x[4:8]})
    for k in range(ring.samples + 1):
        x = read()
        memory, u = ring.step(memory, {"I": x[:4], "V": x[4:8]})
        if k % ring.stride == 0:
            row = rows[k // ring.stride]
            row[0] = k * ring.period
            row[1:13] = x
            row[13:] = u
        advance(k, u)
    return rows


def fmpy_co_simulation(ring: Ring, folder: Path) -> Array:
    with _instance(folder, "CoSimulation") as (fmu, references):
        outputs = references("I", "V", "I_line")
        inputs = references("u")

        def advance(k: int, u: Array) -> None:
            if k == ring.event_sample:
                fmu.setReal(references(ring.event_load), ring.event_values)
            fmu.setReal(inputs, u.tolist())
            fmu.doStep(k * ring.period, ring.period)

        return _loop(ring, lambda: np.array(fmu.getReal(outputs)), advance)


def fmpy_cvode(ring: Ring, folder: Path) -> Array:
    """A held input jumps at each sample, so the multistep solver starts afresh there."""
    with _instance(folder, "ModelExchange") as (fmu, references):
        outputs = references("I", "V", "I_line")
        inputs = references("u")
        fmu.newDiscreteStates()
        fmu.enterContinuousTimeMode()
        solver = CVodeSolver(
            12,
            0,
            fmu.getContinuousStates,
            fmu.setContinuousStates,
            fmu.getDerivatives,
            None,
            fmu.getNominalsOfContinuousStates,
            fmu.setTime,
            SimpleNamespace(),
            0.0,
            relativeTolerance=TOLERANCE,
        )

        def advance(k: int, u: Array) -> None:
            if k == ring.event_sample:
                fmu.setReal(references(ring.event_load), ring.event_values)
            fmu.setReal(inputs, u.tolist())
            solver.reset(k * ring.period)
            fmu.setTime(solver.step(k * ring.period, (k + 1) * ring.period)[2])
            fmu.completedIntegratorStep()

        return _loop(ring, lambda: np.array(fmu.getReal(outputs)), advance)


def bare_c(ring: Ring, folder: Path) -> Array:
    library = load_library(read_sources(Path(__file__).with_name("bare_loop.c")))
    with _instance(folder, "CoSimulation") as (fmu, references):
        known = np.array(references("I", "V", "I_line", "u", ring.event_load), dtype=np.uintc)
        x = np.array(fmu.getReal(known[:12].tolist()))
        first = ring.init({"I": x[:4], "V": x[4:8]})[0]
        if ring.boost:
            law = [ring.u_star, ring.keep, ring.gain]
        else:
            law = [ring.law["M"], ring.law["K"], ring.V_star]
        numbers = np.concatenate([[ring.period], ring.event_values, first, law, ring.R])
        rows = np.empty((ring.samples // ring.stride + 1, 17))
        failed = library.bare_loop(
            ctypes.c_void_p(fmu.component),
            fmu.dll.fmi2GetReal,
            fmu.dll.fmi2SetReal,
            fmu.dll.fmi2DoStep,
            known.ctypes,
            int(ring.boost),
            ring.samples,
            ring.stride,
            ring.event_sample,
            numbers.ctypes,
            rows.ctypes,
        )
        if failed:
            raise RuntimeError("the FMU failed in the bare loop")
        return rows


def numpy_newton(ring: Ring) -> Array:
    """The midpoint surrogate, by Newton's method with the exact Jacobian.

    It solves mass (x⁺ − x) / δ = A (x + x⁺) / 2 + drive for x = (I, V, I_line), in A and V. A power
    load draws the mean of P / V at the two ends of the step.
    """
    D = incidence(ring.grid["lines"])
    delta = ring.period
    eye = np.eye(4)
    names = ("inductance", "capacitance", "line_inductance")
    mass = np.concatenate([ring.value(name) for name in names]) / delta
    loads = {name: ring.value(name) for name in ("load_current", "load_power")}
    A = np.block(
        [
            [-np.diag(ring.R), -eye, 0 * eye],
            [eye, -np.diag(ring.value("load_conductance")), D],
            [0 * eye, -D.T, -np.diag(ring.value("line_resistance"))],
        ]
    )
    I = np.arange(4)
    V = np.arange(4, 8)
    source = ring.value("source_voltage")
    state = [ring.reference("surrogate")[0, 1:13]]
    drive = np.zeros(12)
    inertia = np.diag(mass)

    def advance(k: int, u: Array) -> None:
        if k == ring.event_sample:
            loads[ring.event_load] = np.array(ring.event_values)
        if ring.boost:
            A[I, V] = u - 1
            A[V, I] = 1 - u
        x = state[0]
        P = loads["load_power"] / 2
        constant = inertia - A / 2
        drive[:4] = source if ring.boost else u
        drive[4:8] = -loads["load_current"] - P / x[4:8]
        after = x.copy()
        for _ in range(20):
            residual = mass * (after - x) - A @ ((x + after) / 2) - drive
            residual[4:8] += P / after[4:8]
            jacobian = constant.copy()
            jacobian[V, V] -= P / after[4:8] ** 2
            change = np.linalg.solve(jacobian, residual)
            after -= change
            if abs(change).max() < 1e-6:  # the next one would be its square
                break
        state[0] = after

    return _loop(ring, lambda: state[0], advance)
