"""`[sampling.links]`, and the switches that a controller is told of."""

import numpy as np

from kpcosim import limits
from kpcosim.errors import KeyProblem
from kpcosim.laws.law import ENABLED, Law
from kpcosim.laws.links import LINK_LOST, LINK_UP, LinkedLaw, SlowExchange
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.links import Links
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.signals import Layout, Vector
from kpcosim.simulation.timeline import Timeline


def first_link_signals(tables: ScenarioFile) -> dict[str, Vector]:
    count = tables.controller.link_count()
    return {LINK_UP: np.ones(count), LINK_LOST: np.zeros(count)} if count else {}


def told_switches(tables: ScenarioFile, plant: PlantModel, timeline: Timeline) -> Layout:
    """None for the paper's loops, whose kernels and exported code so stay lean."""
    slow, breakers = tables.sampling.links is not None, "converter_on" in plant.inputs
    told = {
        ENABLED: breakers and plant.inputs.sizes["converter_on"] == plant.port.size,
        LINK_UP: LINK_UP not in plant.inputs and (slow or breakers or LINK_UP in timeline.moved),
        LINK_LOST: slow,
    }
    return Layout(
        {
            n: len(timeline.start[n])
            for n, is_told in told.items()
            if is_told and n in timeline.start
        }
    )


def with_links(tables: ScenarioFile, law: Law, replaced: bool) -> tuple[Law, Links | None]:
    """A controller that has `replaced` the scenario's own pays no heed to that one's links."""
    table = tables.sampling.links
    if table is None or (replaced and not isinstance(law, LinkedLaw)):
        return law, None
    if not (isinstance(law, LinkedLaw) and law.links):
        raise KeyProblem(
            "sampling.links",
            'is for a law with links, as kind = "consensus" with controller.links. This controller '
            "exchanges nothing. Remove the table.",
        )
    if table.delay_periods > limits.EXCHANGES_UNDER_WAY * table.every:
        raise KeyProblem(
            "sampling.links.delay_periods",
            f"leaves more than {limits.EXCHANGES_UNDER_WAY} exchanges under way. Write a shorter "
            "delay, or a larger sampling.links.every.",
        )
    every, delay = table.every, table.delay_periods
    links = Links(len(law.links), every, delay, table.loss_probability, tables.sampling.seed)
    return law.over(SlowExchange.of(every, delay), every), links
