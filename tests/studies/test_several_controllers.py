"""Each study takes the keys of several controllers."""

import pytest

import kpcosim

PERIOD = "controllers.secondary.sampling.period"
SHORT = {"simulation.stop_time": 0.03}


def decay_rate(overrides):
    return kpcosim.run("hierarchy", overrides, runs="sampled").summary["stability"]["decay_rate"]


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_a_sweep_over_one_controllers_period():
    vary = {PERIOD: "2ms,40ms", "controllers.current.numerator[1]": [12.0, 70.0]}
    cases = kpcosim.sweep("hierarchy", vary, SHORT, workers=1).cases
    assert sorted(set(cases[PERIOD])) == [2e-3, 4e-2]
    for _, case in cases.iterrows():
        wanted = decay_rate({**SHORT, **{key: case[key] for key in vary}})
        assert case["decay_rate"] == pytest.approx(wanted, rel=1e-9)
    assert list(cases["decay_rate"] > 0) == list(cases["controllers.current.numerator[1]"] == 12)


@pytest.mark.slow
@pytest.mark.usefixtures("runs_only")
def test_tune_moves_the_named_controllers_gains(tmp_path):
    tuned = kpcosim.tune("hierarchy", SHORT, gains=["secondary"], out=tmp_path)
    assert set(tuned.gains) == {f"controllers.secondary.numerator[{i}]" for i in (1, 2)}
    rate = decay_rate({**SHORT, **tuned.gains})
    assert rate > 1.05 * 19.729
    saved = kpcosim.run(tmp_path / "tuned.toml", runs="sampled")
    assert saved.summary["stability"]["decay_rate"] == pytest.approx(rate)


@pytest.mark.slow
def test_compare_shows_the_periods_of_each(tmp_path):
    variant = tmp_path / "slower.toml"
    variant.write_text('extends = "hierarchy"\n[controllers.secondary.sampling]\nfrequency = 100\n')
    result = kpcosim.compare(["hierarchy", variant], SHORT)
    assert "50 µs to 5 ms" in str(result)
    assert "50 µs to 10 ms" in str(result)
    rate = result.summary["compared"]["slower"]["stability"]["decay_rate"]
    assert rate == pytest.approx(decay_rate({**SHORT, PERIOD: 0.01}))


@pytest.mark.slow
def test_check_says_why_it_has_no_identity_on_several_clocks():
    summary = kpcosim.check("three-clocks").summary
    assert "one common period" in summary["left_out"]["sampled"]
    in_step = kpcosim.check("hierarchy", SHORT).summary
    assert "one controller on one clock" in in_step["left_out"]["exact"]
    assert in_step["runs"].keys() == {"sampled", "surrogate"}
