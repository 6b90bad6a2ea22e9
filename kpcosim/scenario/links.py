"""`[sampling.links]`, and the switches that a controller is told of."""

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
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.links import Links
from kpcosim.scenario.schema import ScenarioFile
from kpcosim.simulation.timeline import Timeline


def first_link_signals(tables: ScenarioFile, given: Law | Controller | None) -> dict[str, Vector]:
    """Those of a controller that is `given`, or else of the scenario's, which its events name."""
    table = tables.controller
    if given is None:
        count = table.link_count()
    else:
        own = links_of(checked(with_parameters(given, table.parameters or {})))
        count = len(own) or (table.link_count() if table.knows_its_signals else 0)
    return {LINK_UP: np.ones(count), LINK_LOST: np.zeros(count)} if count else {}


def told_switches(tables: ScenarioFile, plant: PlantModel, timeline: Timeline) -> Layout:
    """None for the paper's loops, whose kernels and exported code so stay lean."""
    slow = tables.sampling.links is not None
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


def with_links(tables: ScenarioFile, design: ControllerDesign, replaced: bool) -> ControllerDesign:
    """A controller that has `replaced` the scenario's own pays no heed to that one's links."""
    table = tables.sampling.links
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
        links=Links(len(pairs), every, delay, table.loss_probability, tables.sampling.seed),
    )


def check_carried(design: ControllerDesign) -> None:
    """A user's law may state links, and still read its neighbours' samples directly."""
    if not (design.links and design.own):
        return
    traced = design.why_not_traced is None
    if design.is_discretized or (traced and LINK_LOST not in design.traced.references):
        raise KeyProblem(
            "sampling.links",
            f"would do nothing, since {design.name} has no step that calls "
            "self.link_exchange.carry. Write one, or remove the table.",
        )
