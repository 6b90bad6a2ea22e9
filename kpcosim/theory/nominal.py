"""The scenarios that the theory applies to."""

from collections.abc import Mapping
from typing import Any

from kpcosim.errors import InputError
from kpcosim.scenario.nominal import Nominal
from kpcosim.scenario.reading import ScenarioSource, read_scenario
from kpcosim.scenario.setup import Setup, assemble


def nominal_setup(
    scenario: ScenarioSource, overrides: Mapping[str, Any] | None
) -> tuple[Setup, Nominal]:
    read = read_scenario(scenario, overrides)
    if not (read.tables.grid or read.tables.port_hamiltonian):
        raise InputError(
            f"{read.origin}: has no nominal model, and kpcosim.theory works on that. Add a [grid] "
            "or [port_hamiltonian] table; for an FMU alone, use kpcosim.check."
        )
    setup = assemble(read)
    assert setup.model is not None
    return setup, setup.model
