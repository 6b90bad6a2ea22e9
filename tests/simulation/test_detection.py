from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation.detection import detection


def test_a_duty_ratio_is_not_followed_to_a_share_of_another_nodes_volts():
    experiment = assemble(read_scenario("mixed"))
    plant = experiment.plant
    found = detection(experiment, plant.outputs + plant.inputs.only(["u"]))
    group = dict(zip(found.watched.tolist(), found.groups.tolist(), strict=True))
    of_u = [group[column] for column in found.signals.indices(["u"])]
    kinds = [kind.name for kind in plant.grid.converters.kinds]
    assert len(set(kinds)) == len(set(of_u)) == len(set(zip(kinds, of_u, strict=True))) == 2
