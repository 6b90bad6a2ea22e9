"""The closed loop on one clock, from the loads, sources and references to the outputs."""

from dataclasses import replace

import numpy as np

from kpcosim.analysis.linear.impedance import input_port
from kpcosim.analysis.linear.linear_loop import SingleRateLoop
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.readings import Reading
from kpcosim.analysis.linear.state_space import LinearSystem
from kpcosim.base.signals import TIME, Layout, Matrix
from kpcosim.numerics.matrices import Mask, dense
from kpcosim.plants.grid import BREAKERS
from kpcosim.studies.linearize.lifting import Labelled


def closed_response(loads: LoadSet, shown: Mask) -> Labelled:
    """The inputs are held through one step, and the outputs and the command are at its start.

    So the inputs join the plant as states that stand still, and the loop is closed as usual.
    """
    loop = loads.loop().lossless
    assert isinstance(loop, SingleRateLoop)
    point = loop.point
    model = loads.experiment.plant
    of_plant = model.nominal.inputs if loads.is_nominal and model.nominal else model.inputs
    of_plant = of_plant.without("u", *BREAKERS)
    references = loads.experiment.references.without("u", *TIME, *BREAKERS, *of_plant)
    inputs = of_plant + references

    plant = point.plant.dense()
    n = plant.order
    A = np.pad(plant.A, (0, inputs.size))
    B = np.pad(plant.B, ((0, inputs.size), (0, 0)))
    C = np.pad(plant.C, ((0, 0), (0, inputs.size)))
    for name in of_plant:
        port = input_port(loads, name)
        A[:n, n + inputs.indices([name])] = port.B
        C[:, n + inputs.indices([name])] = port.D
    unfiltered = tuple(Reading(place) for place in range(point.outputs.size))
    widened = replace(point, plant=LinearSystem(A, B, C, plant.D), _sampled={})
    loop = replace(loop, point=widened, readings=loop.readings + unfiltered)

    held = n + np.arange(inputs.size)
    steps = _with_references(loop, loads, inputs, n)
    whole = steps[0].A
    for step in steps[1:]:
        whole = step.A @ whole
    sampled = widened.sampled(loop.period, loop.delay, loop.rule, loop.readings).dense()
    y = np.pad(sampled.C[-len(unfiltered) :][shown], ((0, 0), (0, loop.steps[0].order)))
    outputs = np.vstack([y, steps[0].C])
    states = np.delete(np.arange(len(whole)), held)
    rows = whole[states]
    system = LinearSystem(rows[:, states], rows[:, held], outputs[:, states], outputs[:, held])
    names = np.array(point.outputs.columns())[shown].tolist()
    return Labelled(system, inputs.columns(), names + Layout({"u": len(point.rest.u)}).columns())


def _with_references(
    loop: SingleRateLoop, loads: LoadSet, inputs: Layout, first: int
) -> list[LinearSystem]:
    """The closed steps, in which the law reads the inputs that are the states from `first` on."""
    cycle = loads.cycle()
    law = cycle.controller
    read = [name for name in law.references if name in inputs]
    columns = law.memory.size + law.measured.size + law.references.indices(read)
    targets = first + inputs.indices(read)
    slopes = cycle.slopes(loop.point.rest.memory, loop.point.measured(cycle))
    steps = []
    for closed, jacobian in zip(loop.closed, slopes, strict=True):
        by_references: Matrix = dense(jacobian)[:, columns]
        of_memory = by_references[: law.memory.size][loop.live]
        of_command = by_references[law.memory.size :]
        A = closed.A.copy()
        C = closed.C.copy()
        A[:, targets] += closed.B @ of_command
        A[loop.plant.order :, targets] += of_memory
        C[:, targets] += of_command
        steps.append(replace(closed, A=A, C=C))
    return steps
