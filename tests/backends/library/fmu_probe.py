"""An FMU's equations and trajectories through stock FMPy, by the names of its arrays."""

import tempfile

import fmpy
import numpy as np
from fmpy.simulation import apply_start_values, instantiate_fmu
from numpy.testing import assert_allclose

from tests.backends.library import theory


def scalars(arrays):
    return {
        f"{name}[{','.join(str(i + 1) for i in index)}]": float(value)
        for name, array in arrays.items()
        for index, value in np.ndenumerate(array)
    }


def as_start_values(values, states):
    return scalars({f"{k}_start" if k in states else k: v for k, v in values.items()})


def table(result, name):
    """The columns of one array in a result of `simulate_fmu`."""
    return np.transpose([result[x] for x in result.dtype.names if x.startswith(f"{name}[")])


def outputs_and_rates(path, start_values):
    """The outputs at the start, and how they move when the states move at their rates."""
    description = fmpy.read_model_description(path)
    outputs = [x for x in description.modelVariables if x.causality == "output"]
    references = [x.valueReference for x in outputs]
    n = description.numberOfContinuousStates
    x, rate = np.ctypeslib.as_ctypes(np.zeros(n)), np.ctypeslib.as_ctypes(np.zeros(n))
    with tempfile.TemporaryDirectory() as folder:
        fmu = instantiate_fmu(fmpy.extract(path, folder), description, "ModelExchange")
        try:
            fmu.setupExperiment()
            assert not apply_start_values(fmu, description, start_values)
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
            fmu.newDiscreteStates()
            fmu.enterContinuousTimeMode()
            fmu.getContinuousStates(x, n)
            fmu.getDerivatives(rate, n)
            before = np.array(fmu.getReal(references))
            # The outputs are linear in the states, so any step is exact. This keeps V positive.
            step = 1e-7
            fmu.setContinuousStates(np.ctypeslib.as_ctypes(x + step * np.array(rate)), n)
            moved = (fmu.getReal(references) - before) / step
        finally:
            fmu.freeInstance()
    names = [x.name for x in outputs]
    return dict(zip(names, before, strict=True)), dict(zip(names, moved, strict=True))


def assert_close(found, expected, rtol):
    assert_allclose([found[name] for name in expected], list(expected.values()), rtol=rtol)


def check_grid(path, converter, lines, values):
    """The FMU starts from the given states, and moves as the paper says."""
    outputs, rates = outputs_and_rates(path, as_start_values(values, theory.STATES))
    states = scalars({name: values[name] for name in theory.STATES if name in values})
    assert outputs.keys() == states.keys()
    assert_close(outputs, states, rtol=1e-14)
    assert_close(rates, scalars(theory.grid_rates(converter, lines, values)), rtol=1e-8)


def check_port_hamiltonian(path, states, ports):
    values, rate, y = theory.random_port_hamiltonian(states, ports)
    outputs, rates = outputs_and_rates(path, as_start_values(values, ["x"]))
    assert_close(outputs, scalars({"x": values["x"], "y": y}), rtol=1e-12)
    assert_close(rates, scalars({"x": rate}), rtol=1e-6)
