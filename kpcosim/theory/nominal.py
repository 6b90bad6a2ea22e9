"""The scenarios that the theory applies to."""

from collections.abc import Mapping
from typing import Any

from kpcosim.errors import InputError
from kpcosim.laws.law import Law
from kpcosim.plants.nominal import NominalModel
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.simulation.experiment import Experiment


def nominal_experiment(
    scenario: ScenarioSource, overrides: Mapping[str, Any] | None
) -> tuple[Experiment, NominalModel]:
    read = read_scenario(scenario, overrides)
    if not (read.tables.grid or read.tables.port_hamiltonian):
        raise InputError(
            f"{read.origin}: has no nominal model, and kpcosim.theory works on that. Add a [grid] "
            "or [port_hamiltonian] table; for an FMU alone, use kpcosim.check."
        )
    experiment = assemble(read)
    if experiment.plant.nominal is None:
        raise InputError(
            f"{read.origin}: its grid is one of several parts, and kpcosim.theory needs the "
            "equations of the whole plant. Use kpcosim.check."
        )
    return experiment, experiment.plant.nominal


def implicit_law(experiment: Experiment) -> Law:
    if reason := experiment.controller.why_no_implicit_loop:
        raise InputError(
            f"{experiment.origin}: controller.kind: the theorems are about an implicit law, such "
            f'as "stabilizing" or "consensus". {reason}'
        )
    return experiment.controller.only.design.law
