"""`kpcosim.linearize`: the parts of a scenario's loop near an equilibrium, for python-control."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.analysis.linear.chance import listed
from kpcosim.analysis.linear.continuous_loop import continuous_law
from kpcosim.analysis.linear.load_sets import LoadSet, load_sets
from kpcosim.analysis.linear.load_times import load_times
from kpcosim.analysis.linear.multirate_loop import MultirateLoop
from kpcosim.analysis.linear.rest import NoDerivatives
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.analysis.verdict.confirmation import linearization_mismatch
from kpcosim.base.protocols import Controller, no_progress
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import InputError, SimulationError
from kpcosim.laws.law import Law
from kpcosim.scenario.reading import ScenarioSource
from kpcosim.studies.linearize.lifting import Labelled, multirate_parts, single_rate_parts
from kpcosim.studies.linearize.response import closed_response
from kpcosim.studies.procedure import prepare

if TYPE_CHECKING:
    from control import StateSpace


@dataclass(frozen=True)
class Linearization:
    """Each signal is a deviation from `operating_point`, and has the name of its CSV column.

    Where links exchange every n samples, one step of each sampled system spans n periods, and has
    its signals once for each of them: `u[1]@0`, `u[1]@1`, and so on. With several tasks
    one step spans the clocks' cycle. `sampled_plant` and `controller` then have their signals for
    each instant at which anything happens, and the delays are part of `controller`. `closed_loop`
    has each input for each sample of its own clock.
    """

    plant: "StateSpace"
    """In continuous time, from `u` to the outputs."""

    sampled_plant: "StateSpace"
    """From the controller's `u` to the samples: with the hold, the delay and the filters.

    A signal that controllers read through different filters is there once more for each, such as
    `V[1]_2000Hz` or `V[1]_unfiltered`.
    """

    controller: "StateSpace"
    """From the samples that it measures to `u`, with the signs as in the law."""

    continuous_controller: "StateSpace | None"
    """The continuous law, if there is one."""

    closed_loop: "StateSpace"
    """From `d`, which is added to the controller's output, to the sum `u`: the sensitivity."""

    operating_point: dict[str, Vector]
    """The outputs and `u` at the equilibrium, with the loads and references."""

    load_times: list[float]
    """When each of the scenario's sets of loads begins, in seconds."""

    response: "StateSpace | None" = None
    """The closed loop from the loads, sources and references to the outputs and `u`.

    Each input is held through a step. None with several controllers or clocks.
    """

    def loop(self, input: int | str = 1) -> "StateSpace":
        """L(z): the sampled loop opened at one input, with the others closed.

        Args:
            input: Its number, from 1, or its name such as `"u[2]"`.

        Returns:
            A system to be closed by negative feedback. Give `control.margin` its frequency
            response (`control.frd`): from the system itself it loses its digits.

        Raises:
            InputError: The plant has no such input.
        """
        name = f"u[{input}]" if isinstance(input, Integral) else input
        closed = self.closed_loop
        opened = [i for i, each in enumerate(closed.output_labels) if each.split("@")[0] == name]
        if not opened:
            count = self.plant.ninputs
            raise InputError(f"There is no input {input!r}. Write a number from 1 to {count}.")
        # L = 1/S − 1
        inverse = np.linalg.inv(closed.D[np.ix_(opened, opened)])
        B = closed.B[:, opened] @ inverse
        C = closed.C[opened]
        L = LinearSystem(closed.A - B @ C, B, -inverse @ C, inverse - np.eye(len(opened)))
        inputs = [closed.output_labels[i] for i in opened]
        outputs = [each.replace("u", "u_return", 1) for each in inputs]
        return _system("loop", Labelled(L, inputs, outputs, closed.state_labels), closed.dt)


def linearize(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    time: float = 0.0,
    controller: Law | Controller | None = None,
) -> Linearization:
    """Linearize a scenario's loop at its equilibrium, as python-control systems.

    Args:
        scenario: A file, the name of a shipped scenario, or a file's content as a mapping.
        overrides: Values by key, such as `{"sampling.period": 1e-3}`.
        time: The loads and references are those that hold from this time on, in seconds.
        controller: A `Law`, or an object with `init` and `step`, in place of the scenario's.

    Returns:
        The plant, the sampled plant, the controller, and the loop opened at any input.
        They have no jitter and no losses, and a RuntimeWarning says so if the scenario has any.

    Raises:
        InputError: The scenario is wrong, or its loop has no linear model that holds.
        SimulationError: There is no equilibrium under these loads, or the FMU fails.

    Example:
        >>> linear = kpcosim.linearize("buck", time=1.0)
        >>> control.bode_plot(linear.loop("u[1]"))
        >>> control.step_response(linear.plant["V[1]", "u[1]"])
    """
    if not (isinstance(time, Real) and 0 <= time < math.inf):
        raise InputError(f"time is {time!r}. Write a number of seconds, from 0 on.")
    with prepare(scenario, overrides, no_progress, controller).opened() as experiment:
        times = load_times(experiment)
        *earlier, loads = load_sets(experiment, [t for t in times if t < time] + [float(time)])
        for each in earlier:  # by way of these, as the run goes
            each.find()
        trouble = loads.find()
        cause = trouble if isinstance(trouble, NoDerivatives) else linearization_mismatch([loads])
        if cause:
            raise InputError(
                f"{experiment.origin}: the loop has no linear model, because {cause}. "
                "'kpcosim margin' finds its margin by simulation."
            )
        if trouble:
            raise SimulationError(f"Under the loads from {time:g} s on, {trouble}.")
        if effects := experiment.controller.random_effects:
            warnings.warn(
                f"The linear systems leave out the {listed(effects)}, so their poles do not tell "
                "whether the loop is stable. 'kpcosim margin' judges it in the mean square.",
                RuntimeWarning,
                stacklevel=2,
            )
        return _linearization(loads, times)


def _linearization(loads: LoadSet, times: list[float]) -> Linearization:
    loop = loads.loop()
    point = loop.point
    shown = ~point.drifting
    u = Layout({"u": len(point.rest.u)}).columns()
    y = [name for name, kept in zip(point.outputs.columns(), shown, strict=True) if kept]
    plant = point.plant.dense().with_outputs(shown)
    x = _state_names(plant, y)
    if isinstance(loop, MultirateLoop):
        parts = multirate_parts(loop, shown, x)
    else:
        parts = single_rate_parts(loads, shown, x)
        parts["response"] = closed_response(loads, shown)
    sampled = {name: _system(name, part, loop.span) for name, part in parts.items()}

    continuous = None
    if found := continuous_law(loads):
        law, measured = found
        continuous = _system("continuous_controller", Labelled(law, measured.columns(), u), 0.0)
    signals = {name: value for name, value in loads.signals.items() if name != "time"}
    for name in loads.experiment.controller.driven.between_controllers:
        del signals[name]  # these are its first values
    return Linearization(
        plant=_system("plant", Labelled(plant, u, y, x), 0.0),
        continuous_controller=continuous,
        operating_point={**signals, **point.outputs.split(point.y), "u": point.rest.u},
        load_times=times,
        **sampled,
    )


def _state_names(plant: LinearSystem, outputs: Sequence[str]) -> list[str]:
    """A state that is an output has its name."""
    names = [f"x_{i + 1}" for i in range(plant.order)]
    for name, row, direct in zip(outputs, plant.C, plant.D, strict=True):
        if np.count_nonzero(row) == 1 and row.sum() == 1 and not direct.any():
            names[row.argmax()] = name
    return names


def _system(name: str, labelled: Labelled, period: float) -> "StateSpace":
    import control

    def labels(names: Sequence[str]) -> list[str]:
        """To python-control a dot parts a system's name from a signal's."""
        return [each.replace(".", "_") for each in names]

    names = {"inputs": labels(labelled.inputs), "outputs": labels(labelled.outputs)}
    if labelled.states:
        names["states"] = labels(labelled.states)
    return control.ss(*labelled.system.matrices, period, name=name, **names)
