"""Compares the FMU of a nominal model with the surrogate's equations, before it is used."""

from functools import partial

import numpy as np

from kpcosim.backends.library import library_is_edited
from kpcosim.errors import BuildError
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.grid import BREAKERS
from kpcosim.plants.nominal import NominalModel, surrogate

_POINTS = 3
_TOLERANCE = 1e-6

_proven: set[str] = set()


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
        x0 = system.start_state
        v0 = system.start_inputs
        present = system.outputs.indices(name for name in states if name in system.outputs)
        for _ in range(_POINTS):
            x = x0 * rng.uniform(1.0, 1.2, len(x0)) + rng.uniform(0.5, 1.0, len(x0))
            v = v0 * rng.uniform(0.8, 0.9, len(v0)) + rng.uniform(0.01, 0.09, len(v0))
            moved = system.inputs.split(v)
            for name in moved.keys() & BREAKERS:  # part open, so that both laws of a breaker count
                moved[name][:] = rng.uniform(0.5, 0.9, len(moved[name]))
            dx = system.derivatives(0.0, x, v).copy()
            found = system.output_rates(0.0, x, v, dx, None)[present]
            state = system.observe(0.0, x, v)[present]
            (wanted,) = slope(state, state, model.inputs.join(system.inputs.split(v)))
            scale = states.join({n: abs(r).max(initial=0) for n, r in states.split(wanted).items()})
            allowed = _TOLERANCE * (abs(wanted) + 1e-3 * scale) + 1e-12
            for i in np.flatnonzero(~(abs(found - wanted) <= allowed)):
                return f"d{states.columns()[i]}/dt is {found[i]:.9g}, not {wanted[i]:.9g}"
    return None
