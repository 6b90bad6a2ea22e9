"""Hardware that cannot be is refused with its key, before anything is built."""

import pytest

import kpcosim
from tests.sampling.exact import scenario

WRONG = [
    ("boost", {"delay_periods": -1}, r"delay_periods: .*from 0 to 100"),
    ("boost", {"delay_periods": 1e4}, r"delay_periods: .*from 0 to 100"),
    ("boost", {"loss_probability": 5}, r"loss_probability: .*from 0 to 1"),
    ("boost", {"seed": 1.5}, r"seed: .*whole number"),
    ("boost", {"sensors": {"v": {"noise": 1}}}, r"sensors\.v: .*Did you mean 'V'"),
    ("boost", {"sensors": {"V": {"nois": 1}}}, r"sensors\.V\.nois: .*Did you mean 'noise'"),
    ("boost", {"sensors": {"V": {"noise": -1}}}, r"sensors\.V\.noise: .*0 or more"),
    ("boost", {"sensors": {"V": {"offset": [1, 2]}}}, r"sensors\.V\.offset: has 2 values"),
    ("boost", {"sensors": {"V": {"resolution": 0}}}, r"sensors\.V\.resolution: .*above 0"),
    ("boost", {"sensors": {"V": {"bits": 12}}}, r"sensors\.V\.bits: needs a range"),
    ("boost", {"sensors": {"V": {"bits": 8, "resolution": 1}}}, r"sensors\.V\.bits: .*Keep one"),
    ("boost", {"sensors": {"V": {"range": [500, 0]}}}, r"sensors\.V\.range: .*in that order"),
    ("boost", {"actuator": {"resolution": float("nan")}}, r"actuator\.resolution: .*finite"),
    ("boost", {"actuator": {"limits": [2, 3]}}, r"actuator\.limits: leaves no room"),
    ("boost", {"pwm": {"supply_voltage": 400}}, r"pwm\.supply_voltage: .*between 0 and 1"),
    ("buck", {"pwm": True}, r"pwm\.supply_voltage: is missing"),
    ("buck", {"pwm": {"supply_voltage": 600, "carrier_periods": 0}}, r"pwm\.carrier_periods"),
]


@pytest.mark.parametrize(("converter", "sampling", "cause"), WRONG)
def test_refused(converter, sampling, cause, no_compiler):
    with pytest.raises(kpcosim.InputError, match=rf"sampling\.{cause}"):
        kpcosim.run(scenario(converter, **sampling))


def test_a_sensor_that_is_saturated_from_the_start_is_warned_of():
    result = kpcosim.run(scenario("boost", sensors={"V": {"range": [0, 300]}}), runs="surrogate")
    assert any("V[1] starts at 380, outside [0, 300]" in warning for warning in result.warnings)
