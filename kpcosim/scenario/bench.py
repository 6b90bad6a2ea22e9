"""A scenario with its FMU built, unpacked and tried: all that its runs share."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kpcosim.errors import BuildError
from kpcosim.fmi import sources as fmi_sources
from kpcosim.fmi.archive import unpacked
from kpcosim.fmi.description import Description
from kpcosim.numerics.compiler import require_compiler
from kpcosim.numerics.solvers import sources as solver_sources
from kpcosim.plants.equations import surrogate
from kpcosim.scenario.hardware import blind_sensors
from kpcosim.scenario.plant_file import nominal_plant
from kpcosim.scenario.reading import blaming
from kpcosim.scenario.setup import Setup
from kpcosim.scenario.stand import Stand
from kpcosim.scenario.verification import verify
from kpcosim.signals import Vector
from kpcosim.simulation.timeline import Timeline

Unpack = Callable[[Description], AbstractContextManager[Path]]


@dataclass(frozen=True)
class Bench:
    setup: Setup
    stand: Stand | None
    """None where only the nominal model's surrogate was asked for."""

    timeline: Timeline
    """The setup's, with `u` starting at the input that the law begins with."""

    first_outputs: Mapping[str, Vector]
    feedthrough: bool
    """Whether an output that the law measures responds at once to u."""

    no_native: str | None
    """Why no C can be compiled here, if none can."""

    warnings: tuple[str, ...]


@contextmanager
def open_bench(
    setup: Setup, *, with_fmu: bool = True, unpack: Unpack = unpacked
) -> Iterator[Bench]:
    """Raises SimulationError if the FMU fails before its first step."""
    with ExitStack() as stack:
        stand = _stand(setup, stack, unpack) if with_fmu or setup.foreign else None
        no_native = _prepare_native(setup)
        warnings, timeline, feedthrough = list(setup.warnings), setup.timeline, False
        if stand:
            warnings += [*stand.file.description.warnings, *stand.file.binding.warnings]
        if stand and setup.foreign:
            outputs, direct = stand.probe()
            first = setup.outputs.split(outputs)
            feedthrough = not direct.isdisjoint(setup.design.law(setup.clock.period).measured)
            if direct:
                warnings.append(
                    f"An output responds at once to u: {', '.join(sorted(direct))}. A sample is "
                    "read before its input is set, so it shows the input of the period before."
                )
        else:
            assert setup.model is not None
            first = _nominal_outputs(setup)
            warnings += verify(stand, setup.model) if stand else []
        warnings += _stepwise_ramps(setup)
        warnings += blind_sensors(setup.sensors, first)
        if setup.tables.controller.kind == "consensus":
            timeline = replace(timeline, start={**timeline.start, "u": _first_input(setup, first)})
        yield Bench(setup, stand, timeline, first, feedthrough, no_native, tuple(warnings))


def _stand(setup: Setup, stack: ExitStack, unpack: Unpack) -> Stand:
    tables, file = setup.tables, setup.foreign
    if file is None:
        assert setup.model is not None
        with blaming(setup.scenario.origin):
            file = nominal_plant(setup.scenario, setup.model, setup.start_state)
    ours = not setup.foreign and file.backend == "embedded"
    return Stand(
        file=file,
        folder=stack.enter_context(unpack(file.description)),
        start_inputs=file.binding.inputs.join(setup.timeline.start),
        # A discrete map on the FMU's derivatives finishes the period that the run stops in.
        stop_time=setup.clock.stop_time + setup.clock.period,
        tolerance=tables.simulation.tolerance,
        timeout=None if ours else tables.plant.timeout,
    )


def _prepare_native(setup: Setup) -> str | None:
    """Compile the fixed C now, so that no child process does it under a time limit."""
    try:
        require_compiler()
        solver_sources.library()
        fmi_sources.library()
    except BuildError as error:
        if setup.tables.simulation.engine == "compiled":
            raise
        return str(error)
    return None


def _stepwise_ramps(setup: Setup) -> list[str]:
    ramps = {name for (name, _), track in setup.timeline.tracks.items() if track.slopes.any()}
    return [
        f"The FMU lets {name} jump but not glide, so its interpolated profile acts as a staircase."
        for name in sorted(ramps & setup.foreign.binding.stepwise if setup.foreign else ())
    ]


def _nominal_outputs(setup: Setup) -> dict[str, Vector]:
    assert setup.model is not None
    equations = setup.model.equations()
    observe = surrogate(equations, np.ones(equations.states.size)).observe
    return equations.outputs.split(*observe(equations.states.join(setup.start_state)))


def _first_input(setup: Setup, first: Mapping[str, Vector]) -> Vector:
    law = setup.design.baseline(setup.clock.period, setup.timeline.start["u"])
    measured, references = law.measured.join(first), law.references.join(setup.timeline.start)
    (state,) = law.start(measured, references)
    return law.output(state, measured, references)[0]
