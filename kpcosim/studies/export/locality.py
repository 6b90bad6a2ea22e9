"""Whether a node's part of a law can do with what that node measures."""

from collections.abc import Sequence

from kpcosim.base.signals import Role, role_of
from kpcosim.errors import InputError
from kpcosim.exporter.parts import Elements
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.timeline import Channel
from kpcosim.studies.export.tasks import ExportedTask, loop_signals, stated_table

_MOST_NAMED = 4  # signals in one message

SAME_SAMPLE_PREDICTION = (
    "sends a prediction that depends on its neighbours' messages of the same sample",
    'Write sampling.links.delay_periods = 1 or more, or realization = "shifted".',
)
"""A reason for a refusal, and its advice."""


class NotDecentralizedError(InputError):
    reason = ""
    """Such as "node 1 needs V[4], which it does not measure"."""


def refusal(
    experiment: Experiment, task: ExportedTask, output: int, reason: str, advice: str = ""
) -> NotDecentralizedError:
    """`reason` says what the node behind this output does or needs."""
    subject = task.placed.key if task.placed.name else "the controller"
    reason = f"node {task.node_number(output)} {reason}"
    advice = advice or _advice(experiment, task)
    if task.placed.exchanges_between_clocks:
        advice += " With links between its clocks, a law can only be exported for each node."
    error = NotDecentralizedError(
        f"{experiment.origin}: {subject} is not decentralized, so it cannot be exported for each "
        f"node: {reason}. {advice}"
    )
    error.reason = reason
    return error


def require_local_samples(
    experiment: Experiment, task: ExportedTask, output: int, measured: Elements
) -> None:
    """Raises NotDecentralizedError if the node behind this output does not measure all these."""
    loop = loop_signals(experiment)
    node = task.placed.nodes[output]
    remote = []
    for signal, elements in measured.items():
        for ((name, i),) in task.sources(loop, signal, elements):
            if not _is_local(experiment, (name, i), node):
                remote.append(f"{name}[{i + 1}]")
    if remote:
        named = ", ".join(remote[:_MOST_NAMED])
        if len(remote) > _MOST_NAMED:
            named += f" and {len(remote) - _MOST_NAMED} more"
        raise refusal(experiment, task, output, f"needs {named}, which it does not measure")


def require_single_links(
    experiment: Experiment, task: ExportedTask, links: Sequence[tuple[int, int]]
) -> None:
    if len({frozenset(pair) for pair in links}) < len(links):
        raise InputError(
            f"{experiment.origin}: {task.placed.key}.links: joins two nodes twice, and a message "
            "names its sender alone. Keep one link between two nodes."
        )


def _is_local(experiment: Experiment, channel: Channel, node: int) -> bool:
    """A node measures its own element of a signal, and the currents of the lines that end at it."""
    signal, element = channel
    plant = experiment.plant
    if plant.grid and signal == "I_line":
        return node + 1 in plant.grid.lines[element]
    if plant.grid and role_of(signal) is Role.VOLTAGE:
        return element == node
    if plant.port.size == 1:
        return True
    return element == node and plant.outputs.sizes[signal] == plant.port.size


def _advice(experiment: Experiment, task: ExportedTask) -> str:
    stated = stated_table(experiment, task.placed)
    if task.design.is_users_code:
        return "Let each element of u, and of the state, follow from its own node's samples."
    if "metric" in stated:
        return "A law with a metric measures the whole state. Export it as one module."
    if "measures" in stated:
        return 'Write a bare signal in measures, such as "V", or export it as one module.'
    if stated["realization"] == "predictive" and stated.get("predictor") != "node":
        key = f"{task.placed.key}.predictor"
        return f'The predictor "grid" solves the whole grid. Write {key} = "node".'
    return "Write each gain as one value or as a list, and not as a matrix that joins nodes."
