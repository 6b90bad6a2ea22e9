"""A plant that starts with stated values of its signals.

A nominal model takes them as its state. A user's FMU takes them as start values where it has those.
Else its continuous states are solved for, and set through model exchange.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from kpcosim.base.signals import Indices, Layout, Vector, signal_of
from kpcosim.errors import KeyProblem
from kpcosim.fmi.probe import probe
from kpcosim.fmi.settings import Setting, read_settings, value_range
from kpcosim.fmi.variables import Element, Key
from kpcosim.plants.fmu import FmuPlant
from kpcosim.plants.model import PlantModel

if TYPE_CHECKING:
    from kpcosim.coupling.plant import CoupledPlant

Stated = Mapping[str, Vector]
"""By signal, with NaN for an element that starts as it would."""

_NEWTON_STEPS = 20  # most outputs are states, and need one
_REACHED = 1e-9  # of a stated value's size, or of 1
_NO_SLOPE = 1e-7  # of an output's largest scaled slope: the noise of a difference is less


def stateable(plant: PlantModel) -> Layout:
    """The signals for which a start may be stated. A user's FMU may still refuse some."""
    return plant.nominal.states if plant.nominal and not plant.foreign else plant.outputs


def starting_at(
    plant: PlantModel, stated: Stated, period: float
) -> tuple[PlantModel, Vector | None]:
    """Of an opened experiment, with the continuous states that a run must set, if it must.

    Raises KeyProblem where an FMU does not allow it.
    """
    if not stated:
        return plant, None
    if not plant.foreign:
        return _nominal_at(plant, _laid_over(plant.state, stated)), None
    fmu = plant.fmu
    states = None
    if plant.grid_part and stated.keys() <= plant.grid_part.states.keys():
        state = _laid_over(plant.first_outputs, stated)
        coupled = cast("CoupledPlant", fmu).with_grid_at(plant.table, plant.grid_part, state)
        fmu = coupled.probed(period)
    elif not fmu.is_coupled and (settings := _start_values(fmu, stated)):
        fmu = replace(fmu, binding=replace(fmu.binding, settings=settings))
        fmu = replace(fmu, first_look=fmu.guarded(partial(probe, fmu.setup, fmu.interface, period)))
    else:
        _check_states_can_be_set(plant, stated)
        states, outputs = fmu.guarded(partial(_solved_state, fmu, stated))
        look = fmu.first_look._replace(outputs=outputs)
        fmu = replace(fmu, interface="me", first_look=look)
    first_outputs = plant.outputs.split(fmu.first_look.outputs)
    return replace(plant, loaded=fmu, first_outputs=first_outputs), states


def _laid_over(signals: Mapping[str, Vector], stated: Stated) -> dict[str, Vector]:
    found = dict(signals)
    for name, values in stated.items():
        found[name] = np.where(np.isnan(values), signals[name], values)
    return found


def _nominal_at(plant: PlantModel, state: Mapping[str, Vector]) -> PlantModel:
    plant = plant.starting(state)
    if plant.loaded is None:
        return plant
    assert plant.nominal is not None
    fmu = plant.fmu
    starts = {f"{name}_start": state[name].tolist() for name in plant.nominal.states}
    settings = read_settings(fmu.description.catalogue, {n: x for n, x in starts.items() if x})
    binding = replace(fmu.binding, settings={**fmu.binding.settings, **settings})
    return replace(plant, loaded=replace(fmu, binding=binding))


def _stated_elements(outputs: Layout, stated: Stated) -> tuple[Indices, Vector]:
    """Their places among the outputs, and their values."""
    values = outputs.join({name: stated.get(name, np.nan) for name in outputs})
    places = np.flatnonzero(~np.isnan(values))
    return places, values[places]


def _start_values(fmu: FmuPlant, stated: Stated) -> dict[Key, Setting] | None:
    """All its settings. None unless each stated output, or an alias of it, has a start value."""
    binding = fmu.binding
    settable = {v.key: v for v in binding.description.variables if v.initial == "exact"}
    settings = dict(binding.settings)
    columns = binding.outputs.columns()
    for place, value in zip(*_stated_elements(binding.outputs, stated), strict=True):
        channel = binding.output_channels[place]
        variable = settable.get(channel.variable.key)
        if variable is None or not variable.is_real or variable.variability == "constant":
            return None
        key = f"initial.{signal_of(columns[place])}"
        start = float((value - channel.offset) / channel.factor)
        lowest, highest = value_range(variable)
        if not lowest <= start <= highest:
            name = Element(variable, channel.at).name
            raise KeyProblem(key, f"'{name}' takes {lowest:g} to {highest:g}, not {start:g}.")
        declared = Setting(key, variable, tuple(variable.start_values()), frozenset())
        before = settings.get(variable.key, declared)
        values = list(before.values)
        values[channel.at] = start
        settings[variable.key] = Setting(key, variable, tuple(values), before.given | {channel.at})
    return settings


def _check_states_can_be_set(plant: PlantModel, stated: Stated) -> None:
    fmu = plant.fmu
    if fmu.has_model_exchange and plant.table.interface != "cs":
        return
    names = list(stated)
    if not fmu.is_coupled:
        names = [name for name in names if _start_values(fmu, {name: stated[name]}) is None]
    table = "plant.parts.NAME.parameters" if fmu.is_coupled else "plant.parameters"
    remedy = f"Set the start values or parameters that it is calculated from, in [{table}]."
    if fmu.has_model_exchange:
        remedy = 'Write plant.interface = "me".'
    raise KeyProblem(
        f"initial.{names[0]}",
        f"the FMU has no start value for it, and co-simulation cannot set a state. {remedy}",
    )


def _solved_state(fmu: FmuPlant, stated: Stated) -> tuple[Vector, Vector]:
    """The continuous states that give the stated outputs, and all outputs there.

    By Newton's method on the states that those outputs depend on. The others keep their starts.
    """
    with fmu.open_system() as system:
        places, wanted = _stated_elements(system.outputs, stated)
        columns = np.array(system.outputs.columns())[places]
        inputs = system.start_inputs
        state = system.start_state.copy()
        sizes = system.nominals + abs(state)
        for _ in range(_NEWTON_STEPS):
            slopes = np.asarray(system.jacobians(0.0, state, inputs)[2])[places] * sizes
            largest = abs(slopes).max(axis=1, initial=0.0)
            if not largest.all():
                problem = "it depends on no continuous state of the FMU"
                raise _refusal(columns[largest.argmin()], problem)
            slopes = slopes / largest[:, None]
            moving = (abs(slopes) > _NO_SLOPE).any(axis=0)
            _check_determined(slopes[:, moving], columns)
            outputs = system.observe(0.0, state, inputs).copy()
            errors = wanted - outputs[places]
            is_reached = abs(errors) <= _REACHED * np.maximum(abs(wanted), 1.0)
            if is_reached.all():
                return state, outputs
            change = np.linalg.lstsq(slopes[:, moving], errors / largest)[0]
            state[moving] += sizes[moving] * change
    problem = "no state of the FMU was found that gives it together with the other stated values"
    raise _refusal(columns[is_reached.argmin()], problem)


def _check_determined(slopes: Vector, columns: np.ndarray) -> None:
    """To pick one of many states that give the same outputs would be a guess."""
    if np.linalg.matrix_rank(slopes, _NO_SLOPE) < slopes.shape[1]:
        counts = (abs(slopes) > _NO_SLOPE).sum(axis=1)
        raise KeyProblem(
            f"initial.{signal_of(columns[counts.argmax()])}",
            f"{columns[counts.argmax()]} depends on {counts.max()} states of the FMU, and the "
            "stated signals do not determine them. Map those states in [plant.signals], and state "
            "them too.",
        )


def _refusal(column: str, problem: str) -> KeyProblem:
    return KeyProblem(
        f"initial.{signal_of(column)}",
        f"{column} cannot start there: {problem}. State only signals that are states.",
    )
