"""`[initial]` and `simulation.record_memory`, which name signals as the rows do.

An entry of a controller's memory is `controller.xi`, or `NAME.xi` for one of `[controllers]`.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from kpcosim.base import limits
from kpcosim.base.keys import OneOrList, Table, vector
from kpcosim.base.quantities import SignalUnits
from kpcosim.base.signals import Layout, Vector, signal_of
from kpcosim.errors import InputError, KeyProblem, suggestion
from kpcosim.laws.stated_state import StatedEntry
from kpcosim.sampling.placed import PlacedController
from kpcosim.scenario import messages
from kpcosim.scenario.overrides import plain
from kpcosim.scenario.schema import InitialTable
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.starting_plant import stateable
from kpcosim.simulation.timeline import InitialState

_RECORD = "simulation.record_memory"
_MOST_LISTED = 20  # names in a message: a firmware may have hundreds of variables


class _InitialAlone(Table):
    initial: InitialTable


def initial_table(given: Any, experiment: Experiment) -> Mapping[str, OneOrList]:
    """From Python, checked as a file's is. Raises InputError."""
    document = {"initial": plain(given)}
    units = SignalUnits(experiment.plant.signal_units)
    try:
        return _InitialAlone.model_validate(document, context=units).initial
    except ValidationError as error:
        raise InputError("\n".join(map(str, messages.problems(error, document)))) from None


def with_initial_state(experiment: Experiment, table: Mapping[str, OneOrList]) -> Experiment:
    """The table's values are laid over those that it has. Raises KeyProblem."""
    if not table:
        return experiment
    experiment = _exposing(experiment, {name: f"initial.{name}" for name in table})
    signals = stateable(experiment.plant)
    before = experiment.timeline.initial
    plant = dict(before.plant)
    memory = {name: {e.name: e for e in entries} for name, entries in before.memory.items()}
    # A whole signal first, so that one of its elements can differ.
    for name in sorted(table, key=len):
        key = f"initial.{name}"
        signal = signal_of(name)
        if signal in signals:
            unstated = np.full(signals.sizes[signal], np.nan)
            plant[signal] = _laid_over(plant.get(signal, unstated), signal, name, table[name])
            continue
        controller, entry = _entry(experiment, key, name, signals)
        shape = controller.design.memory_shapes[entry]
        entries = memory.setdefault(controller.name, {})
        values = np.full(math.prod(shape), np.nan)
        if entry in entries:
            values = np.where(entries[entry].is_stated, entries[entry].values, np.nan)
        whole = name if name.endswith(entry) else name.rpartition("[")[0]
        values = _laid_over(values, whole, name, table[name])
        controller.design.check_memory(key, entry, values)
        entries[entry] = StatedEntry(entry, shape, np.nan_to_num(values), ~np.isnan(values))
    initial = InitialState(plant, {name: tuple(each.values()) for name, each in memory.items()})
    told = []
    for each in experiment.controller.controllers:
        if each.name in initial.memory:
            design = replace(each.design, audited_entries=initial.memory[each.name])
            each = replace(each, design=design)
        told.append(each)
    control = replace(experiment.controller, controllers=tuple(told))
    timeline = replace(experiment.timeline, initial=initial)
    return replace(experiment, controller=control, timeline=timeline)


def with_recorded_memory(experiment: Experiment) -> Experiment:
    """Raises KeyProblem."""
    asked = experiment.settings.record_memory
    if not asked:
        return experiment
    recorded: dict[str, list[str]] = {}
    if asked is True:
        asked = _entries(experiment)
        if not asked:
            raise KeyProblem(_RECORD, "would record nothing, since no controller shows a memory.")
    names = [asked] if isinstance(asked, str) else asked
    experiment = _exposing(experiment, dict.fromkeys(names, _RECORD))
    for name in names:
        controller, entry = _entry(experiment, _RECORD, name, Layout({}))
        if not name.endswith(entry):
            raise KeyProblem(_RECORD, f"names one element, {name}. Write {signal_of(name)}.")
        recorded.setdefault(controller.name, []).append(entry)
    memory = {name: tuple(dict.fromkeys(entries)) for name, entries in recorded.items()}
    experiment = replace(experiment, recorded_memory=memory)
    values = len(experiment.clock.row_times) * experiment.memory_signals.size
    if values > limits.RECORDED_VALUES:
        raise KeyProblem(
            _RECORD,
            f"gives {values:.3g} recorded values, over the limit of {limits.RECORDED_VALUES:,}. "
            "Name fewer entries, or write a longer simulation.record_interval.",
        )
    return experiment


def _laid_over(values: Vector, signal: str, name: str, value: OneOrList) -> Vector:
    """`name` is the signal's, or one element's."""
    key = f"initial.{name}"
    if name == signal:
        return vector(key, value, len(values), "element")
    columns = Layout({signal: len(values)}).columns()
    if name not in columns:
        raise KeyProblem(key, f"is no element of {signal}, which has {len(values)}.")
    values = values.copy()
    values[columns.index(name)] = vector(key, value, 1, "element")[0]
    return values


def _within(controller: PlacedController, name: str, alone: bool) -> str | None:
    """The name without the controller's, which a scenario's only controller does not need."""
    prefix = controller.memory_signal("")
    if name.startswith(prefix):
        return name.removeprefix(prefix)
    return name if alone else None


def _exposing(experiment: Experiment, keys: Mapping[str, str]) -> Experiment:
    """With controllers that give access to what these names, with their keys, may mean."""
    controllers = experiment.controller.controllers
    signals = {*experiment.plant.outputs, *experiment.plant.inputs}
    exposing = []
    for each in controllers:
        named = {}
        for name, key in keys.items():
            entry = _within(each, name, len(controllers) == 1 and signal_of(name) not in signals)
            if entry:
                named[entry] = key
        exposing.append(replace(each, design=each.design.exposing(named)) if named else each)
    control = replace(experiment.controller, controllers=tuple(exposing))
    return replace(experiment, controller=control)


def _entry(
    experiment: Experiment, key: str, name: str, signals: Layout
) -> tuple[PlacedController, str]:
    """The controller and the entry of its memory that a name, or its element, stands for."""
    controllers = experiment.controller.controllers
    for each in controllers:
        within = _within(each, name, len(controllers) == 1)
        if within is None:
            continue
        for entry in (within, within.rpartition("[")[0]):
            if entry in each.design.memory_shapes:
                return each, entry
    known = [*signals, *_entries(experiment)]
    if signals and signal_of(name) == "u":
        problem = "is no state: the input follows from the controller's memory."
    elif signals:
        problem = "is no state of the plant, and no entry of a controller's memory."
    else:
        problem = f"has '{name}', which is no entry of a controller's memory."
    raise KeyProblem(key, f"{problem}{suggestion(name, known)} {_listed(known)}")


def _entries(experiment: Experiment) -> list[str]:
    """Of all controllers, as a scenario names them."""
    controllers = experiment.controller.controllers
    return [each.memory_signal("") + e for each in controllers for e in each.design.memory_shapes]


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    if not names:
        return "The controller shows none."
    more = f", and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f"There are {', '.join(names[:_MOST_LISTED])}{more}."
