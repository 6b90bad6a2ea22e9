"""Where two runs differ in more than their controllers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kpcosim.base.records import Record
from kpcosim.base.signals import Role, signals_with
from kpcosim.studies.run.summary import RunSummary

_TABLES = {"grid", "port_hamiltonian", "plant", "events", "profiles", "sampling"}
_OF_THE_TOOL = ("fmu", "modelica", "libraries", "backend", "timeout", "check_steps")


class Difference(Record):
    """Between one run and the first. None stands for a key that is not set."""

    scenario: str
    key: str
    first: Any
    value: Any

    @property
    def is_of_the_test(self) -> bool:
        """False for the sampling, which belongs to the controller's design."""
        return not self.key.startswith("sampling.")


def differences(runs: Mapping[str, RunSummary]) -> list[Difference]:
    conditions = {label: _conditions(run) for label, run in runs.items()}
    first = conditions.pop(next(iter(runs)))
    found = []
    for label, values in conditions.items():
        for key in first | values:
            # One law may need a reference that another has no use for.
            if key.startswith("controller.") and not (key in first and key in values):
                continue
            if not _alike(first.get(key), values.get(key)):
                found.append(
                    Difference(scenario=label, key=key, first=first.get(key), value=values.get(key))
                )
    return found


def _conditions(run: RunSummary) -> dict[str, Any]:
    tables = run.scenario.model_dump(mode="json", include=_TABLES, exclude_none=True)
    found = dict(_flat(tables, ""))
    # A file counts by what it holds, wherever it lies.
    if run.fmu and found.keys() & {"plant.fmu", "plant.modelica"}:
        found["plant"] = f"{run.fmu.model} (SHA-256 {run.fmu.sha256[:8]})"
    for name in signals_with(Role.REFERENCE, run.references):
        found[f"controller.{name}"] = run.references[name]
    found["simulation.stop_time"] = run.scenario.simulation.stop_time
    return {k: v for k, v in found.items() if k.removeprefix("plant.") not in _OF_THE_TOOL}


def _flat(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _flat(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for number, item in enumerate(value, 1):
            yield from _flat(item, f"{key}[{number}]")
    else:
        yield key, value


def _alike(first: Any, second: Any) -> bool:
    """One value stands for each node."""
    if np.isscalar(first) != np.isscalar(second) and None not in (first, second):
        return bool(np.all(np.array(first, dtype=object) == np.array(second, dtype=object)))
    return bool(first == second)
