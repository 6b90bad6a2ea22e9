"""`kpcosim.start`: a scenario's sampled run, for a program to step."""

from collections.abc import Mapping
from typing import Any

from kpcosim.base.protocols import Controller, no_progress
from kpcosim.laws.law import Law
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.studies.procedure import prepare
from kpcosim.studies.stepping.stepped_loop import SteppedLoop


def start(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    controller: Law | Controller | None = None,
    isolate: bool = True,
) -> SteppedLoop:
    """Start a scenario's sampled run, and leave it to your program to step it.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.
        isolate: Run a plant of your own in a child process, as `run` does. Without that a step is
            faster, and a crash of the FMU ends your program. Firmware and a controller FMU always
            have a child process.

    Returns:
        The loop at time 0. Use it in a `with` block, or call its `close`.

    Raises:
        InputError: The scenario or an argument is wrong.
        BuildError: A compiler or a Modelica back end is missing, or has failed.
        SimulationError: The plant fails before its first step.

    Example:
        >>> with kpcosim.start("buck") as loop:
        ...     loop.step(load_power=2000, until=0.1)
        ...     print(loop.time, loop["V"])
    """
    return SteppedLoop(prepare(scenario, overrides, no_progress, controller), isolate=isolate)
