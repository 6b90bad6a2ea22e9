"""A plot shows the peak that its table quotes, and the limits, events and margins."""

from pathlib import Path

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.requirements import Requirement
from kpcosim.report.annotations import Annotations
from kpcosim.report.charts import Axis, Band, Panel, ReferenceLine, Trace
from kpcosim.report.envelope import SignalRanges, envelope_table, widened
from kpcosim.report.framing import limits
from kpcosim.report.result import frame
from kpcosim.report.signals import signal_marks
from kpcosim.simulation import runs
from kpcosim.studies.procedure import prepare

POINT_OF_LOAD = Path(__file__).with_name("point-of-load.toml")
RIPPLE = (12 - 3.3) * (3.3 / 12) / (2.2e-6 * 250e3)  # A, from peak to peak


def chart_of(result, name):
    (chart,) = (chart for chart in result.charts() if chart.name == name)
    return chart


def marks_of(panel, kind, label=""):
    return [mark for mark in panel.marks if isinstance(mark, kind) and label in mark.label]


def drawn_current(scenario, changes):
    experiment = prepare(scenario, changes, lambda *_: None)
    with experiment.opened() as opened:
        run = runs.sampled(opened).run()
    rows = frame(run.rows, run.columns)
    return run, signal_marks({"": rows}, "I", envelope=envelope_table(run, experiment))


@pytest.mark.parametrize("interval", [4e-6, 13e-6, 4e-4, 4.1e-6, 1e-6])
def test_the_band_is_the_ripple_and_the_line_has_no_wave_of_its_own(interval):
    _, (band, line) = drawn_current(POINT_OF_LOAD, {"simulation.record_interval": interval})
    steady = (band.x > 2.2e-3) & (band.x < 3.1e-3)
    assert (band.high - band.low)[steady] == pytest.approx(RIPPLE, rel=0.03)
    steady = (line.x > 2.2e-3) & (line.x < 3.1e-3)
    assert line.y[steady] == pytest.approx(2 + 3.3 * 0.05, abs=0.02)


def test_rows_that_resolve_the_ripple_are_drawn_as_they_are():
    changes = {"simulation.record_interval": 1e-7, "simulation.stop_time": 4e-4, "events": []}
    run, (*_, line) = drawn_current(POINT_OF_LOAD, changes)
    assert line.y.tolist() == run.signal("I")[:, 0].tolist()


def test_the_band_has_a_peak_that_falls_between_the_rows():
    def current(interval):
        changes = {"sampling.pwm": False, "simulation.record_interval": interval}
        return drawn_current(POINT_OF_LOAD, changes)

    fine, marks = current(2e-7)
    assert [type(mark) for mark in marks] == [Trace]
    _, (band, line) = current(1e-3)
    peak = fine.signal("I").max()
    assert line.y.max() < 0.95 * peak
    assert band.high.max() == pytest.approx(peak, rel=1e-3)
    time = fine.times[fine.signal("I").argmax()]
    assert band.x[band.high.argmax()] == pytest.approx(time, abs=40e-6)


def test_a_band_follows_its_curve_and_reaches_each_range():
    ranges = SignalRanges(np.array([0.0, 1, 2]), np.array([[-1.0], [1]]), np.array([[1.0], [5]]))
    ramp = np.array([0.0, 2])
    x, low, high = widened(ramp, ramp, ramp, ranges)
    assert x.tolist() == [0, 0, 1, 1, 2, 2]
    assert low.tolist() == [-1, -1, 0, 1, 2, 2]
    assert high.tolist() == [0, 0, 1, 4, 5, 5]


@pytest.fixture(scope="module")
def result():
    return kpcosim.run(POINT_OF_LOAD, {"requirements.settling_time": 1e-3}, runs="sampled")


def test_events_and_limits_are_marked(result):
    (voltage,) = chart_of(result, "voltages").panels
    lines = {(line.label, line.axis, line.value) for line in marks_of(voltage, ReferenceLine)}
    assert lines >= {
        ("event", "x", 1e-3),
        ("event", "x", 3.5e-3),
        ("required: lowest voltage ≥ 3.1 V", "y", 3.1),
        ("required: settling time ≤ 1 ms", "x", 3.5e-3 + 1e-3),
    }
    ends = [trace.y[-1] for trace in marks_of(voltage, Trace, "regulation error")]
    assert ends == pytest.approx([3.25, 3.35])
    (current,) = chart_of(result, "currents").panels
    assert marks_of(current, ReferenceLine, "peak current ≤ 4 A")[0].value == 4


def test_a_result_without_its_envelope_still_shows_the_quoted_peak(result):
    rows = {"sampled": result.sampled[:3]}
    record = result.record.model_copy(update={"passivity": None, "requirements": []})
    (panel,) = chart_of(kpcosim.RunResult(record, rows), "currents").panels
    assert limits(panel, "y")[1] > result.merits["sampled"]["peak_current"] > 4


def test_the_chart_of_the_missed_requirement_comes_first(result):
    missed = [each for each in result.record.requirements if each.name == "peak_current"]
    record = result.record.model_copy(update={"requirements": missed})
    assert next(kpcosim.RunResult(record, result.tables).charts()).name == "currents"
    assert next(result.charts()).name == "voltages"


@pytest.mark.parametrize(("limit", "is_shown"), [(15, True), (1000, False)])
def test_a_far_limit_does_not_flatten_the_curve(limit, is_shown):
    required = [Requirement(name="peak_current", limit=limit, value=11, met=True)]
    panel = Panel([Trace([0, 1], [10, 11])], Axis(), Axis())
    panel = Annotations(requirements=required).added_to(panel, "I")
    assert (limits(panel, "y")[1] > limit) == is_shown
    assert panel.marks[-1].label.endswith("off the scale") != is_shown


@pytest.mark.slow
def test_the_runs_of_a_limit_reach_the_required_peak():
    changes = {"requirements": {"peak_current": 4}, "simulation.record_interval": 4e-5}
    result = kpcosim.limit(POINT_OF_LOAD, {"grid.inductance": (2e-6, 4e-6)}, changes)
    panels = [panel for panel in chart_of(result, "runs").panels if panel.y.label == "I (A)"]
    passing, failing = (marks_of(panel, Band)[0].high.max() for panel in panels)
    assert 3.95 < passing <= 4 < failing < 4.05


def test_the_bode_plot_marks_the_margins_on_the_curve():
    result = kpcosim.margin("type-three")
    gain, phase = chart_of(result, "bode").panels
    for panel, words, ends in (
        (gain, "gain margin", [0, -20 * np.log10(result.record.gain_margin)]),
        (phase, "phase margin", [-180, -180 + result.record.phase_margin]),
    ):
        (bar,) = marks_of(panel, Trace, words)
        (curve,) = marks_of(panel, Trace, "sampled")
        assert bar.y == pytest.approx(ends)
        assert np.interp(bar.x[0], curve.x, curve.y) == pytest.approx(ends[1], abs=0.05)
    (at_gain_margin,) = marks_of(phase, ReferenceLine, "gain margin")
    assert np.interp(at_gain_margin.value, curve.x, curve.y) == pytest.approx(-180, abs=0.05)


def test_a_large_grid_keeps_the_nodes_that_span_all_others():
    nodes = 30
    step = [0.0] * nodes
    step[16] = 3.0
    changes = {
        "grid.nodes": nodes,
        "grid.lines": [[i, i + 1] for i in range(1, nodes)],
        "grid.line_resistance": 1.0,
        "grid.line_inductance": 1e-6,
        "controller.droop": 0.01,
        "sampling.pwm": False,
        "simulation.record_interval": 1e-3,
        "events": [{"time": 1e-3, "load_current": step}],
    }
    experiment = prepare(POINT_OF_LOAD, changes, lambda *_: None)
    with experiment.opened(with_fmu=False) as opened:
        run = runs.surrogate(opened).run()
    envelope = envelope_table(run, experiment)
    assert "V_lowest[17]" in envelope
    assert len(envelope.filter(like="V_lowest").columns) < nodes
    marks = signal_marks({"": frame(run.rows, run.columns)}, "V", envelope=envelope)
    bands = {mark.label: mark for mark in marks if isinstance(mark, Band)}
    lowest = run.peaks.envelope.lowest("V").min()
    assert lowest < run.signal("V").min() - 0.1
    assert (bands["all 30"].low.min(), bands["V[17]"].low.min()) == pytest.approx([lowest] * 2)


def test_the_bode_plot_has_each_loop_that_the_table_names():
    result = kpcosim.margin("buck", {"sampling.delay_periods": 1, "simulation.stop_time": 1.01})
    (table,) = (each for each in result.text_tables() if each.title == "Loop margins")
    loops = {label: text.partition(", ")[2] for label, text in table.rows}
    assert loops["gain margin"] != loops["disk margin"]
    gain, _ = chart_of(result, "bode").panels
    (curve,) = marks_of(gain, Trace, f"sampled {loops['gain margin']}")
    (bar,) = marks_of(gain, Trace, "gain margin")
    assert np.interp(bar.x[0], curve.x, curve.y) == pytest.approx(bar.y[1], abs=0.02)


def test_a_saved_run_shows_its_peak_and_its_ripple(result, tmp_path):
    result.save(tmp_path)
    loaded = kpcosim.load_result(tmp_path)
    peak = loaded.merits["sampled"]["peak_current"]
    (panel,) = chart_of(loaded, "currents").panels
    assert marks_of(panel, Band)[0].high.max() == pytest.approx(peak, rel=1e-12)
    assert panel.marks[2].y == [peak]

    voltage, current, switch = (each.marks[0] for each in chart_of(loaded, "ripple").panels)
    assert np.ptp(current.y) == pytest.approx(RIPPLE, rel=0.015)
    assert np.ptp(voltage.y) == pytest.approx(RIPPLE / (8 * 100e-6 * 250e3), rel=0.02)
    assert (set(switch.y), switch.y.mean()) == ({0, 12}, pytest.approx(3.3, abs=0.1))


def test_a_comparison_shows_each_peak(result):
    (panel,) = chart_of(kpcosim.compare([result, result]), "overlay-2").panels
    peaks = [band.high.max() for band in marks_of(panel, Band)]
    assert peaks == pytest.approx([result.merits["sampled"]["peak_current"]] * 2)
    assert marks_of(panel, ReferenceLine, "peak current ≤ 4 A")
