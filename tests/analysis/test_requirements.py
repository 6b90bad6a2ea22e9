import pytest

from kpcosim import InputError
from kpcosim.analysis.requirements import all_met, judge, stated_limits
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from kpcosim.simulation import runs

SHORT = {"simulation.stop_time": 1.05}


def experiment_with(overrides=SHORT, **limits):
    return assemble(read_scenario("boost", {**overrides, "requirements": limits}))


def judged(overrides=SHORT, **limits):
    with experiment_with(overrides, **limits).opened() as experiment:
        return {each.name: each for each in judge(experiment, runs.sampled(experiment).run())}


def test_limits_take_units():
    typed = {"overshoot": "50 mV", "settling_time": "20ms", "peak_current": "0.1 kA"}
    typed |= {"phase_margin": "45°", "gain_margin": "20 dB", "disk_margin": "30 %"}
    assert stated_limits(experiment_with(**typed)) == pytest.approx(
        dict(zip(typed, [0.05, 0.02, 100, 45, 10, 0.3], strict=True))
    )


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"overshoot": "5 A"}, "requirements.overshoot.*another kind"),
        ({"settling": 1.0}, "Did you mean 'settling_time'"),
        ({"gain_margin": 0.5}, "requirements.gain_margin.*from 1"),
        ({"peak_current": -1}, "requirements.peak_current"),
    ],
)
def test_a_wrong_limit_is_refused(limits, message):
    with pytest.raises(InputError, match=message):
        experiment_with(**limits)


def test_a_figure_is_compared_with_its_limit():
    found = judged(peak_deviation=100, peak_current=1)
    assert found["peak_deviation"].met
    assert found["peak_deviation"].shortfall < 0 < found["peak_current"].shortfall
    assert all_met(found.values()) is False
    assert all_met([]) is None


def test_what_cannot_be_evaluated_is_not_met():
    (sharing,) = judged(sharing_error=1e9).values()
    assert (sharing.value, sharing.met) == (None, False)
    diverging = {**SHORT, "simulation.bounds.V": [379.9, 380.1]}
    (peak,) = judged(diverging, peak_deviation=1e9).values()
    assert (peak.value, peak.met, peak.note) == (None, False, "The sampled run diverged.")
