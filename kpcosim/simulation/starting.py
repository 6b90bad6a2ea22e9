"""An experiment as its runs begin it, where its timeline states an initial state."""

from dataclasses import replace

from kpcosim.base.keys import blaming
from kpcosim.errors import KeyProblem
from kpcosim.plants.fmu import PlantTable
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.starting_plant import starting_at


def at_initial_state(experiment: Experiment) -> Experiment:
    """Of an opened experiment. Raises InputError where an FMU does not allow that state.

    Each controller starts as it always does, from the first samples, and then takes the stated
    entries. The commands that are under way at time 0 are those that it gives there.
    """
    timeline = experiment.timeline
    initial = timeline.initial
    if not (initial.plant or initial.memory):
        return experiment
    with blaming(experiment.origin):
        plant, fmu_state = starting_at(experiment.plant, initial.plant, experiment.clock.period)
        first = {**timeline.start, **plant.first_outputs}
        controllers = []
        for each in experiment.controller.controllers:
            entries = initial.memory.get(each.name, ())
            if entries and (reason := each.design.why_memory_is_hidden):
                raise KeyProblem(f"initial.{each.memory_signal(entries[0].name)}", reason)
            design = each.design.starting_from(each.seen(first), entries)
            controllers.append(replace(each, design=design))
    control = replace(experiment.controller, controllers=tuple(controllers))
    start = {**timeline.start, **control.first_commands(first)}
    timeline = replace(timeline, start=start, initial=replace(initial, fmu_state=fmu_state))
    return replace(experiment, plant=plant, controller=control, timeline=timeline)


def nominal_at_initial_state(experiment: Experiment) -> Experiment:
    """The same with the nominal model as the plant, and the stated signals that are its states.

    It needs no FMU, so the experiment need not be opened.
    """
    plant = experiment.plant
    assert plant.nominal is not None
    initial = experiment.timeline.initial
    stated = {name: x for name, x in initial.plant.items() if name in plant.nominal.states}
    timeline = replace(experiment.timeline, initial=replace(initial, plant=stated))
    alone = replace(plant, table=PlantTable(), loaded=None).starting(plant.state)
    return at_initial_state(replace(experiment, plant=alone, timeline=timeline))
