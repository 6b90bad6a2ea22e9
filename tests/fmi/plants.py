"""Opening an FMU below the scenario layer."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy.linalg import expm

from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.binding import bind
from kpcosim.fmi.cosimulation import co_simulation
from kpcosim.fmi.description import describe
from kpcosim.fmi.exchange import model_exchange
from kpcosim.fmi.instance import InstanceSetup
from kpcosim.solvers.integration import integrated

UNITS = {"I": "A", "V": "V", "u": "V"}

versions = pytest.mark.parametrize("version", [2, 3])
interfaces = pytest.mark.parametrize("interface", ["cs", "me"])


@contextmanager
def _setup(path, signals, parameters, units):
    binding = bind(describe(path), signals, parameters or {}, units or {})
    with unpacked(binding.description) as folder:
        yield InstanceSetup(binding, folder, binding.start_inputs, stop_time=20, tolerance=1e-9)


@contextmanager
def open_system(path, signals, parameters=None, *, units=None):
    with _setup(path, signals, parameters, units) as setup, model_exchange(setup) as model:
        yield model


@contextmanager
def open_plant(path, interface, signals, parameters=None, *, units=None, substeps=1):
    if interface == "me":
        with (
            open_system(path, signals, parameters, units=units) as system,
            integrated(system, tolerance=1e-9) as plant,
        ):
            yield plant
        return
    with (
        _setup(path, signals, parameters, units) as setup,
        co_simulation(setup, substeps) as plant,
    ):
        yield plant


def hold(plant, inputs, step, count, first=0):
    """The outputs after so many steps under one input."""
    for k in range(first, first + count):
        plant.advance(k * step, step, np.array(inputs, dtype=float), None)
    return plant.read().copy()


def linear_solution(A, B, x, inputs, time, slopes=None):
    """Of ẋ = A x + B (inputs + slopes t), by the matrix exponential."""
    n = len(x)
    big = np.zeros((n + 2, n + 2))
    big[:n, :n], big[:n, n], big[n + 1, n] = A, B @ inputs, 1
    if slopes is not None:
        big[:n, n + 1] = B @ slopes
    return (expm(big * time) @ [*x, 1, 0])[:n]
