"""The measured impedance, against the reference tables, a closed form and the computed one."""

import numpy as np
import pandas as pd
import pytest

import kpcosim
from kpcosim.analysis.measured.bench import Bench
from kpcosim.analysis.measured.impedance_point import CurrentInjection
from kpcosim.base.protocols import no_progress
from kpcosim.studies.procedure import prepare
from tests.paths import REFERENCE
from tests.studies.impedance.circuits import RAIL, fed_bus, rail_impedance, side


def measured_at(scenario, frequencies, changes=None, time=0.0, node=1):
    with prepare(scenario, changes, no_progress).opened() as experiment:
        injection = CurrentInjection(Bench(experiment, time, experiment.clock.period), node - 1)
        return [injection.measure(frequency) for frequency in frequencies]


def test_a_users_plant_with_a_delay_and_a_filter():
    frequencies = [300.0, 4000.0]
    points = measured_at(RAIL, frequencies, time=1e-3)
    wanted = rail_impedance(frequencies, 0.5)
    assert [point.impedance for point in points] == pytest.approx(wanted, rel=5e-3)
    assert max(point.error for point in points) < 0.01


@pytest.mark.slow
def test_a_sine_that_is_one_with_its_alias_shows_in_the_error():
    """At half the sampling rate the answer depends on the sine's phase."""
    changes = {"sampling.delay_periods": 0, "controller.numerator": [25.0, 20000.0]}
    (point,) = measured_at(RAIL, [5e4], changes)
    assert point.error > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("name", "node"), [("mixed", 5), ("three-clocks", 4)])
def test_the_reference_tables(name, node):
    wanted = pd.read_csv(REFERENCE / f"{name}-impedance-{node}.csv")
    frequencies = wanted["frequency"].to_numpy()
    result = kpcosim.impedance(name, node=node, frequencies=frequencies, measure=True)
    computed = kpcosim.impedance(name, node=node, frequencies=frequencies)
    assert result.record.method == "measured"
    assert side(result.table) == pytest.approx(side(wanted), rel=0.02)
    assert side(result.table, "source_") == pytest.approx(side(computed.table, "source_"), rel=0.02)
    assert result.peak == pytest.approx(computed.peak, rel=0.02)
    minor = result.record.minor_loop.model_dump(exclude_none=True)
    wanted_minor = computed.record.minor_loop.model_dump(exclude_none=True)
    assert minor == pytest.approx(wanted_minor, rel=0.02)


@pytest.mark.slow
def test_the_peak_and_the_band_that_is_not_passive():
    result = kpcosim.impedance(RAIL, time=1e-3, measure=True)
    fine = np.geomspace(500, 4.5e4, 2000)
    wanted = rail_impedance(fine, 0.5)
    assert result.peak == pytest.approx(abs(wanted).max(), rel=0.02)
    (band,) = result.record.not_passive
    active = fine[wanted.real < -0.02 * abs(wanted)]
    assert [band.low, band.high] == pytest.approx(active[[0, -1]], rel=0.05)


def firmware_impedance(frequencies):
    """The cascade of its C source in SI units, with the hold and the delay as 1.5 periods."""
    s = 2j * np.pi * frequencies
    summed = 1 / (1 - np.exp(-s * 2e-5))
    outer = (73728 + 492 * summed) / 32768 * 0.009765625 / 0.0146484375
    inner = (51200 + 512 * summed) / 32768 * 0.0125 / 0.009765625 * np.exp(-s * 3e-5)
    return 1 / (680e-6 * s + (1 + inner * outer) / (200e-6 * s + 0.02 + inner))


@pytest.mark.slow
def test_firmware_in_integers_is_measured_unasked(tmp_path):
    frequencies = np.array([100.0, 500.0, 3000.0])
    result = kpcosim.impedance("buck-firmware", frequencies=frequencies, out=tmp_path)
    wanted = firmware_impedance(frequencies)
    assert result.record.method == "measured"
    assert side(result.table) == pytest.approx(wanted, rel=0.02)
    assert "measured by injection" in str(kpcosim.load_result(tmp_path))


@pytest.mark.slow
def test_a_requirement_on_the_peak_is_measured_too():
    changes = {"requirements.peak_impedance": 0.5}
    (judged,) = kpcosim.run("buck-firmware", changes, runs="sampled").summary["requirements"]
    peak = abs(firmware_impedance(np.geomspace(10, 1e4, 2000))).max()
    assert judged["value"] == pytest.approx(peak, rel=0.02)
    assert (judged["met"], peak > 0.5) == (False, True)
    assert "measured" in judged["note"]


def test_an_unstable_loop_without_a_linear_model_has_none():
    class Pusher:
        """Its counter decides u, so that no linear model holds."""

        def init(self, samples):
            return samples["u"], 0

        def step(self, memory, samples):
            u, count = memory
            if count % 2 == 0:
                u = u + 0.5 * (samples["voltage_reference"] - samples["V"])
            return (u, count + 1), u

    with pytest.raises(kpcosim.SimulationError, match="unstable, so it has no impedance"):
        kpcosim.impedance(fed_bus(400.0), controller=Pusher())
