"""The sampled parts of a loop, each lifted to one step over the time in which the loop repeats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kpcosim.analysis.linear.linear_loop import SingleRateLoop
from kpcosim.analysis.linear.load_sets import LoadSet
from kpcosim.analysis.linear.multirate_loop import MultirateLoop
from kpcosim.analysis.linear.readings import Reading, Readings, filters_of
from kpcosim.analysis.linear.state_space import LinearSystem, held_input, lifted
from kpcosim.base.signals import Layout
from kpcosim.errors import InputError
from kpcosim.numerics.matrices import Mask

_MOST_SIGNALS = 20_000  # of one lifted system, whose matrix D is dense


class Labelled(NamedTuple):
    system: LinearSystem
    inputs: Sequence[str]
    outputs: Sequence[str]
    states: Sequence[str] = ()


def single_rate_parts(loads: LoadSet, shown: Mask, x: list[str]) -> dict[str, Labelled]:
    """`shown` are the outputs that do not drift, and `x` the names of the plant's states."""
    loop = loads.loop()
    assert isinstance(loop, SingleRateLoop)
    point = loop.point
    u = Layout({"u": len(point.rest.u)}).columns()
    x = x + _filter_names(loop.readings)
    held = point.sampled(loop.period, loop.delay, loop.rule, loop.readings)
    held = held.dense().with_outputs(shown)
    ages = range(1, (held.order - len(x)) // len(u) + 1)
    waiting = [f"u_{age}{name[1:]}" for age in ages for name in u]
    kept = _chosen(loads.cycle().controller.memory.columns(), loop.live)
    memory = [f"memory_{name}" for name in kept]
    read = shown[point.outputs.indices(loop.measured)]
    laws = [step.dense() for step in loop.steps]
    laws = [LinearSystem(law.A, law.B[:, read], law.C, law.D[:, read]) for law in laws]
    y = _chosen(point.outputs.columns(), shown)
    d = [name.replace("u", "d") for name in u]
    return {
        "sampled_plant": _lifted([held] * len(laws), u, y, x + waiting),
        "controller": _lifted(laws, _chosen(loop.measured.columns(), read), u, memory),
        "closed_loop": _lifted(loop.closed, d, u, x + waiting + memory),
    }


def multirate_parts(loop: MultirateLoop, shown: Mask, x: list[str]) -> dict[str, Labelled]:
    point = loop.point
    tasks = loop.tasks
    instants = loop.schedule.instants
    if len(instants) * (point.outputs.size + tasks.size) > _MOST_SIGNALS:
        raise InputError(
            f"The clocks repeat after {len(instants):,} instants, which is too many for one "
            "state-space system. 'kpcosim margin' gives the loop's margins."
        )
    u = Layout({"u": tasks.size}).columns()
    x = x + _filter_names(loop.readings)
    others = [_second_name(each, point.outputs) for each in loop.readings[point.outputs.size :]]
    y = _chosen(point.outputs.columns(), shown) + others
    shown = np.append(shown, np.ones(len(others), dtype=bool))
    plant = loop.plant.with_outputs(shown)
    plant_steps = [_held(plant, each * loop.period) for each in loop.schedule.durations]
    plant_states = x + [f"u_1{name[1:]}" for name in u] if plant.D.any() else x

    # With the readings in the place of the plant's state, an update is the tasks' own step.
    outputs = len(loop.readings)
    own = slice(outputs, outputs + tasks.state.size)
    laws = []
    for kind in loop.schedule.kinds:
        update = tasks.update(kind, np.eye(outputs), np.zeros((outputs, tasks.size))).dense()[own]
        A = update[:, own]
        B = update[:, :outputs][:, shown]
        laws.append(LinearSystem(A, B, A[: tasks.size], B[: tasks.size]))
    memory = tasks.state_names()
    return {
        "sampled_plant": _lifted([plant_steps[time] for _, time in instants], u, y, plant_states),
        "controller": _lifted([laws[kind] for kind, _ in instants], y, u, memory),
        "closed_loop": _closed_loop(loop, x + memory),
    }


def _filter_names(readings: Readings) -> list[str]:
    filters = enumerate(filters_of(readings), 1)
    return [f"filter{number}_{each.signal}[{each.element + 1}]" for number, each in filters]


def _second_name(reading: Reading, outputs: Layout) -> str:
    """Of an output that an earlier controller reads in another way."""
    how = f"{reading.low_pass.bandwidth:.15g}Hz" if reading.low_pass else "unfiltered"
    return f"{outputs.columns()[reading.output]}_{how}"


def _held(plant: LinearSystem, duration: float) -> LinearSystem:
    """A sample shows the input that the step before it ended with."""
    Phi, Gamma = held_input(plant.A, plant.B, duration)
    if not plant.D.any():
        return LinearSystem(Phi, Gamma, plant.C, plant.D)
    size = Gamma.shape[1]
    A = np.pad(Phi, (0, size))
    B = np.vstack([Gamma, np.eye(size)])
    return LinearSystem(A, B, np.hstack([plant.C, plant.D]), 0 * plant.D)


def _closed_loop(loop: MultirateLoop, states: list[str]) -> Labelled:
    """Each input has a d and a u for each sample of its own clock."""
    order = loop.order
    size = loop.tasks.size
    first = loop.plant_order
    samples = []  # for each instant, the inputs that get a command, and where that lies
    for kind, _ in loop.schedule.instants:
        commands: dict[int, int] = {}
        for number, _ in loop.schedule.kinds[kind].samples:
            task = loop.tasks.tasks[number]
            if task.task.drives_plant:
                rows = first + loop.tasks.latest_command(number)
                commands |= dict(zip(task.targets.tolist(), rows.tolist(), strict=True))
        samples.append(dict(sorted(commands.items())))
    total = sum(map(len, samples))

    vector = np.eye(order + size, order + total)
    counts = [0] * size
    names: list[str] = []
    outputs = []
    for place, commands in enumerate(samples):
        vector[order:] = 0.0
        for i in commands:
            vector[order + i, order + len(names)] = 1.0
            names.append(f"[{i + 1}]@{counts[i]}" if total > size else f"[{i + 1}]")
            counts[i] += 1
        for step in loop.sequence[2 * place : 2 * place + 2]:
            update = loop.factors[step]
            vector[update.rows] = update.values @ vector
        outputs.append(vector[list(commands.values())])
    system = LinearSystem.split(np.vstack([vector[:order], *outputs]), order, total).dense()
    return Labelled(system, ["d" + name for name in names], ["u" + name for name in names], states)


def _lifted(
    steps: Sequence[LinearSystem], inputs: list[str], outputs: list[str], states: list[str]
) -> Labelled:
    if len(steps) > 1:
        inputs = [f"{name}@{k}" for k in range(len(steps)) for name in inputs]
        outputs = [f"{name}@{k}" for k in range(len(steps)) for name in outputs]
    return Labelled(lifted(steps), inputs, outputs, states)


def _chosen(names: list[str], kept: Mask) -> list[str]:
    return [name for name, is_kept in zip(names, kept, strict=True) if is_kept]
