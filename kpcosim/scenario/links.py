"""`[sampling.links]`, and the switches that a controller is told of."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpcosim.base import limits
from kpcosim.base.keys import check_edges
from kpcosim.base.protocols import Controller
from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import KeyProblem
from kpcosim.laws.law import Law
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP, Exchange, SlowExchange
from kpcosim.laws.python import checked, links_of, with_parameters
from kpcosim.laws.sampling_keys import SamplingTable
from kpcosim.laws.table import ControllerTable
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.links import Links
from kpcosim.simulation.timeline import Timeline


def link_count(table: ControllerTable, given: Law | Controller | None) -> int:
    """Of a controller that is `given`, or else of the scenario's, which its events name."""
    if given is None:
        return table.link_count()
    links = links_of(checked(with_parameters(given, table.parameters or {})))
    if links or table.is_users_code:
        return len(links)
    return table.link_count()


def first_link_signals(count: int) -> dict[str, Vector]:
    return {LINK_UP: np.ones(count), LINK_LOST: np.zeros(count)} if count else {}


def told_switches(
    samplings: Sequence[SamplingTable], plant: PlantModel, timeline: Timeline
) -> Layout:
    """None for the paper's loops, whose kernels and exported code so stay lean."""
    slow = any(sampling.links is not None for sampling in samplings)
    breakers = "converter_on" in plant.inputs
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


def with_links(
    sampling: SamplingTable, design: ControllerDesign, replaced: bool
) -> ControllerDesign:
    """A controller that has `replaced` the scenario's own pays no heed to that one's links."""
    table = sampling.links
    pairs = links_of(design.written)
    check_edges(f"{design.name}.linked_nodes", list(pairs), len(design.wiring.start_input))
    if table is None or (replaced and not (pairs and design.runs_its_law)):
        return replace(design, exchange=Exchange(pairs))
    if not pairs:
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
    every = table.every
    delay = table.delay_periods
    return replace(
        design,
        exchange=SlowExchange.of(pairs, every, delay),
        links=Links(len(pairs), every, delay, table.loss_probability, sampling.seed),
    )


def check_carried(design: ControllerDesign) -> None:
    """A user's law may state links, and still read its neighbours' samples directly."""
    if not (design.links and design.is_users_code):
        return
    traced = design.why_not_traced is None
    if design.is_discretized or (traced and LINK_LOST not in design.traced.references):
        raise KeyProblem(
            "sampling.links",
            f"would do nothing, since {design.name} has no step that calls "
            "self.link_exchange.carry. Write one, or remove the table.",
        )
