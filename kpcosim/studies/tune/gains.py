"""The gains that are tuned. Each moves by a factor, so a list or a matrix keeps its proportions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import InputError, suggestion
from kpcosim.laws.table import rounded
from kpcosim.scenario.reading import Scenario
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.experiment import Experiment

_MOST_GAINS = 12  # the simplex method makes little way in more dimensions


@dataclass(frozen=True)
class Gains:
    written: dict[str, Any]
    """By key."""

    def at(self, decades: Vector) -> dict[str, Any]:
        """Rounded, so that what is tried is what will be written. A gain of 0 moves as one of 1."""
        values = {}
        for (key, value), power in zip(self.written.items(), decades, strict=True):
            if power == 0:
                values[key] = value
                continue
            base = np.array(value, dtype=float) if np.any(value) else np.array(1.0)
            largest = abs(base).max()
            factor = rounded(largest * 10.0**power, 4) / largest
            scaled = [rounded(entry, 12) for entry in (base * factor).flat]  # without round-off
            if all(type(entry) is int for entry in np.ravel(value).tolist()):  # as in firmware
                scaled = [round(entry) for entry in scaled]
            values[key] = np.reshape(scaled, base.shape).tolist()
        return values


def gains_of(scenario: Scenario, experiment: Experiment, chosen: Sequence[str]) -> Gains:
    """`chosen` names keys, their ends, or controllers. With none, all that the laws call gains."""
    tables = scenario.located(experiment.plant.signal_units).controller_tables
    known: dict[str, Any] = {}
    usual = []
    for each in experiment.controller.controllers:
        if each.design.is_users_code:
            gains = {f"parameters.{n}": value for n, value in each.design.parameters.items()}
            names = [f"parameters.{name}" for name in each.design.usual_gains]
        else:
            gains = tables[each.name].gains()
            names = list(gains)
        known |= {f"{each.key}.{name}": value for name, value in gains.items()}
        usual += [f"{each.key}.{name}" for name in names]

    keys = [key for name in chosen for key in _keys_meant(name, list(known), usual)] or usual
    designs = experiment.controller.designs
    who = designs[0].name if len(designs) == 1 else "The system of controllers"
    if not keys:
        raise InputError(
            f"{who} has no parameter to tune. Write its gains as real numbers other than 0, such "
            "as kp = 1.0."
        )
    if len(set(keys)) > _MOST_GAINS:
        raise InputError(
            f"{who} has {len(keys)} real parameters, and at most {_MOST_GAINS} are tuned at once. "
            "Name its gains with --gain."
        )
    return Gains({key: known[key] for key in keys})


def _keys_meant(name: str, known: list[str], usual: list[str]) -> list[str]:
    """A name that several controllers have means it in each, and a list's name all its entries."""
    found = [key for key in known if name in _short_names(key)]
    found = found or [key for key in usual if key.startswith(f"controllers.{name}.")]
    if not found:
        names = [_without_table(key) for key in known]
        hint = suggestion(name, names) or f" Choose from {', '.join(names) or 'none'}."
        raise InputError(f"{name} is no gain of this controller.{hint}")
    return found


def _short_names(key: str) -> set[str]:
    short = _without_table(key)
    names = {key, short}
    if key.startswith("controllers."):
        names.add(short.partition(".")[2])
    return names | {name.partition("[")[0] for name in names}


def _without_table(key: str) -> str:
    return key.partition(".")[2].replace("parameters.", "", 1).replace('"', "")


def with_gains(tables: ScenarioFile, gains: Mapping[str, Any]) -> ScenarioFile:
    """As `Scenario.changed`, in a fraction of the time, for values that are known to be valid."""
    changed = tables.controller_tables
    for key, value in gains.items():
        name = ""
        table_key, _, gain = key.partition(".")
        if table_key == "controllers":
            name, _, gain = gain.partition(".")
        table = changed[name]
        update: dict[str, Any] = {gain: value}
        if gain.startswith("parameters."):
            parameters = {gain.removeprefix("parameters.").strip('"'): value}
            update = {"parameters": (table.parameters or {}) | parameters}
        elif gain.endswith("]"):
            field, _, number = gain[:-1].partition("[")
            update = {field: list(getattr(table, field))}
            update[field][int(number) - 1] = value
        changed[name] = table.model_copy(update=update)
    if tables.controller:
        return tables.model_copy(update={"controller": changed[""]})
    return tables.model_copy(update={"controllers": changed})
