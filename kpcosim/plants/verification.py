"""Compares the FMU of a nominal model with the surrogate's equations, before it is used."""

from functools import partial

import numpy as np

from kpcosim.backends.library import library_is_edited
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import BuildError
from kpcosim.fmi.exchange import PlantSystem
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.grid import BREAKERS
from kpcosim.plants.nominal import NominalModel, surrogate

_POINTS = 3  # a wrong term shows at almost any point; the others guard against a coincidence
_RELATIVE_TOLERANCE = 1e-6  # far above round-off, and far below any wrong term or parameter
_ABSOLUTE_TOLERANCE = 1e-12  # for a signal whose rates are all zero
# A rate whose terms nearly cancel is judged against this share of its signal's largest rate.
_CANCELLATION = 1e-3

_proven: set[str] = set()  # the SHA-256 of each FMU for which `is_nominal` holds


def verify(fmu: FmuPlant, model: NominalModel) -> list[str]:
    """A difference is a warning where the user has edited the library, and else an error."""
    if is_nominal(fmu):
        return []
    difference = fmu.guarded(partial(first_difference, fmu, model))
    if difference is None:
        if fmu.backend == "embedded" and not library_is_edited():
            _proven.add(fmu.description.sha256)
        return []
    if library_is_edited():
        return [
            "The Modelica library is edited, and the FMU differs from the surrogate: "
            f"{difference}. The start, the surrogate and the predictor keep to the unedited "
            "equations."
        ]
    raise BuildError(
        f"The {fmu.backend} back end built an FMU whose derivatives are not those of the "
        f"scenario's model: {difference}. It is not used. Try the other back end (plant.backend)."
    )


def is_nominal(fmu: FmuPlant) -> bool:
    """Whether this file has passed, and so has the nominal model's equations for any values.

    That holds for our back end on the shipped library. Another may have frozen a parameter.
    """
    return fmu.description.sha256 in _proven


def first_difference(fmu: FmuPlant, model: NominalModel) -> str | None:
    """Compares the rates at random points near the start, with every load present."""
    states = model.states
    rng = np.random.default_rng(0)
    slope = surrogate(model, np.ones(states.size)).slope
    with fmu.open_system() as system:
        state_outputs = system.outputs.indices(name for name in states if name in system.outputs)
        for _ in range(_POINTS):
            x, v = _random_point(system, rng)
            found = _output_rates(system, x, v)[state_outputs]
            state = system.observe(0.0, x, v)[state_outputs]
            inputs = model.inputs.join(system.inputs.split(v))
            (expected,) = slope(state, state, inputs)
            agrees = abs(found - expected) <= _allowed_error(states, expected)
            if not agrees.all():
                first = int(np.argmin(agrees))
                name = states.columns()[first]
                return f"d{name}/dt is {found[first]:.9g}, not {expected[first]:.9g}"
    return None


def _random_point(system: PlantSystem, rng: np.random.Generator) -> tuple[Vector, Vector]:
    """States and inputs near the start. None is zero, and a duty ratio stays within 0 and 1."""
    x = system.start_state
    x = x * rng.uniform(1.0, 1.2, len(x)) + rng.uniform(0.5, 1.0, len(x))
    v = system.start_inputs
    v = v * rng.uniform(0.8, 0.9, len(v)) + rng.uniform(0.01, 0.09, len(v))
    for name, values in system.inputs.split(v).items():
        if name in BREAKERS:  # part open, so that both laws of a breaker count
            values[:] = rng.uniform(0.5, 0.9, len(values))
    return x, v


def _output_rates(system: PlantSystem, x: Vector, v: Vector) -> Vector:
    """dy/dt = ∂h/∂x·ẋ at constant inputs, summed over groups of states of similar speed.

    Where an output is a copy of a state, as in omc's FMUs, its rate comes from a difference along
    ẋ. The fastest state sets that step, and a line's current may be a million times faster than
    a voltage, whose change is then lost in round-off. So each decade of speed has its own step.
    """
    dx = system.derivatives(0.0, x, v).copy()
    speeds = abs(dx) / (system.nominals + abs(x))  # in 1/s
    decades = np.floor(np.log10(np.maximum(speeds, np.finfo(float).tiny)))
    decades = np.nan_to_num(decades)  # a rate that is no number must reach the comparison
    rates = np.zeros(system.outputs.size)
    for decade in np.unique(decades):
        rates += system.output_rates(0.0, x, v, np.where(decades == decade, dx, 0.0), None)
    return rates


def _allowed_error(states: Layout, rates: Vector) -> Vector:
    largest = {name: abs(part).max(initial=0) for name, part in states.split(rates).items()}
    size = abs(rates) + _CANCELLATION * states.join(largest)
    return _RELATIVE_TOLERANCE * size + _ABSOLUTE_TOLERANCE
