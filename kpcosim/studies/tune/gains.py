"""The gains that are tuned. Each moves by a factor, so a list or a matrix keeps its proportions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.errors import InputError, suggestion
from kpcosim.scenario.reading import Scenario
from kpcosim.simulation.experiment import Experiment

PARAMETERS = "controller.parameters."
_MOST_GAINS = 12


@dataclass(frozen=True)
class Gains:
    written: dict[str, Any]
    """By key."""

    def at(self, decades: Vector) -> dict[str, Any]:
        """Rounded, so that what is tried is what will be written. A gain of 0 moves as one of 1."""
        values = {}
        for (key, value), power in zip(self.written.items(), decades, strict=True):
            base = np.array(value, dtype=float) if np.any(value) else np.array(1.0)
            largest = abs(base).max()
            factor = float(f"{largest * 10.0**power:.4g}") / largest
            scaled = [float(f"{x:.12g}") for x in (base * factor).flat]
            values[key] = np.reshape(scaled, base.shape).tolist() if power else value
        return values


def gains_of(scenario: Scenario, experiment: Experiment, chosen: Sequence[str]) -> Gains:
    """`chosen` names keys, or their last parts. With none, all that the law calls its gains."""
    design = experiment.controller
    table = scenario.located(experiment.plant.signal_units).controller
    if design.own:
        known = {PARAMETERS + name: value for name, value in design.parameters.items()}
        # In Modelica's libraries, a name such as y_start is a first value, and no gain.
        usual = [key for key, v in known.items() if np.any(v) and not key.endswith("_start")]
    else:
        known = {f"controller.{name}": value for name, value in table.gains().items()}
        usual = list(known)
    by_name = {key.removeprefix(PARAMETERS).removeprefix("controller."): key for key in known}
    for name in (name for name in chosen if name not in known and name not in by_name):
        hint = suggestion(name, by_name) or f" Choose from {', '.join(by_name) or 'none'}."
        raise InputError(f"{name} is no gain of this controller.{hint}")
    keys = [by_name.get(name, name) for name in chosen] or usual
    if not keys:
        raise InputError(
            f"{design.name} has no parameter to tune. Write its gains as real numbers other than "
            "0, such as kp = 1.0."
        )
    if len(keys) > _MOST_GAINS:
        raise InputError(
            f"{design.name} has {len(keys)} real parameters, and at most {_MOST_GAINS} are tuned "
            "at once. Name its gains with --gain."
        )
    return Gains({key: known[key] for key in keys})
