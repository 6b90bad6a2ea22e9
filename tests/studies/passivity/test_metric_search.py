"""`check` finds the metric of a plant, or proves that there is none."""

import tomllib

import numpy as np
import pytest

import kpcosim
from kpcosim.analysis.metric.search import find_metric
from kpcosim.analysis.metric.survey import Survey
from kpcosim.plants.metric import PlantPoint
from tests.studies.passivity.converters import FILE, PLANTS, ZETA, scenario


def _found(*jacobians):
    n = len(jacobians[0])
    points = [
        PlantPoint(float(k), True, np.ones(n), np.ones(1), np.ones(1), np.array(A, dtype=float))
        for k, A in enumerate(jacobians)
    ]
    return find_metric(Survey(None, [], np.ones(n), points, [[]], np.ones((n, 1)), [], None))


def _assert_fits(metric, jacobians):
    """In the coordinates of a Cholesky factor, which the search does not use."""
    root = np.linalg.cholesky(metric).T
    for A in jacobians:
        scaled = root @ A @ np.linalg.inv(root)
        assert np.linalg.eigvalsh(scaled + scaled.T)[-1] <= 1e-5 * abs(scaled).max()


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_metric_is_found_whatever_the_units(seed):
    """(J − R) Q, with a full Q, lossless directions, and states of very different sizes."""
    rng = np.random.default_rng(seed)
    n = 3 + seed % 5
    root = rng.normal(size=(n, n)) + 3 * np.eye(n)
    damping = rng.normal(size=(n, seed % 3))
    units = 10.0 ** rng.uniform(-4, 4, n)
    jacobians = []
    for _ in range(6):
        J = rng.normal(size=(n, n))
        A = (J - J.T - damping @ damping.T) @ root.T @ root
        jacobians.append(10.0 ** (seed - 4) * units[:, None] * A / units)
    found = _found(*jacobians)
    assert found.outcome == "found"
    _assert_fits(found.metric, jacobians)


def test_a_diagonal_metric_is_preferred_where_the_first_guess_fails():
    cascade = np.array([[-1.0, 0, 0], [50, -1, 0], [0, 50, -1]])
    metric = _found(cascade).metric
    assert np.count_nonzero(metric) == 3
    _assert_fits(metric, [cascade])


@pytest.mark.parametrize(("gain", "outcome"), [(1.9, "found"), (2.1, "none exists")])
def test_two_stable_points_may_have_no_metric_together(gain, outcome):
    """Two of order 2 have one unless A B or A B⁻¹ has a negative eigenvalue: here from 2 on."""
    A = np.array([[-1.0, gain], [0.0, -1.0]])
    B = np.array([[-1.0, 0.0], [-gain, -1.0]])
    poles = np.append(np.linalg.eigvals(A @ B), np.linalg.eigvals(A @ np.linalg.inv(B)))
    assert ((poles.imag == 0) & (poles.real < 0)).any() == (outcome == "none exists")
    found = _found(A, B)
    assert found.outcome == outcome
    assert len(found.witnesses) == (2 if outcome == "none exists" else 0)


def test_without_a_proof_the_answer_is_that_none_was_found():
    lossless_beside_a_conflict = [np.diag([-1.0, -1.0, 0.0]) for _ in range(2)]
    lossless_beside_a_conflict[0][0, 1] = 3.0
    lossless_beside_a_conflict[1][1, 0] = -3.0
    assert _found(*lossless_beside_a_conflict).outcome == "none found"
    too_large = -np.eye(40) + 5 * np.eye(40, k=1)
    found = _found(too_large)
    assert (found.outcome, "at most 20 states" in found.reason) == ("none found", True)


@pytest.mark.parametrize("name", ["Sepic", "Filtered", "TwoStage"])
def test_the_metric_of_a_circuit_is_its_energy_in_the_order_of_x(name):
    result = kpcosim.check(scenario(name, with_metric=False, samples=200))
    assert (result.passive, result.summary["metric_search"]["outcome"]) == (True, "found")
    assert result.summary["metric"] == pytest.approx(PLANTS[name]["metric"], rel=1e-9)


@pytest.mark.slow
def test_coupled_coils_get_a_matrix_that_can_be_pasted():
    source = scenario("Cuk", with_metric=False, samples=200)
    result = kpcosim.check(source)
    np.testing.assert_allclose(result.metric, PLANTS["Cuk"]["metric"], rtol=1e-3)
    text = repr(result)
    source["controller"] |= tomllib.loads(text[text.index("metric = [") :].split("\n\n")[0])
    again = kpcosim.check(source).summary
    assert (again["metric_search"]["outcome"], again["warnings"]) == ("stated", [])


def test_an_output_that_is_not_passive_is_no_verdict_on_the_plant():
    source = scenario("Filtered", with_metric=False, samples=200)
    source["plant"]["signals"] = {"u": "u", "y": "v", "load_power": "P"}
    result = kpcosim.check(source)
    assert (result.passive, result.summary["linearization"]["passive"]) == (True, False)
    assert "not passive" not in repr(result)
    assert 'x = ["iF", "vF", "i", "v"]' in repr(result)  # without the meter
    assert result.metric == pytest.approx([5e-3, 2e-3, 20e-3, 8e-3])
    assert result.summary["metric_search"]["points"] > 40  # the run's states too


def test_a_wrong_entry_is_found_and_mended(tmp_path):
    wrong = {"controller.metric": [2e-3, 3e-3, 800e-6, 660e-6], "simulation.stop_time": 0.01}
    result = kpcosim.check(ZETA, wrong)
    assert result.metric == pytest.approx([2e-3, 3e-3, 940e-6, 660e-6])  # at the gains' scale
    search = result.summary["metric_search"]
    assert (search["outcome"], len(search["misfit_point"]["x"])) == ("found", 4)
    assert result.summary["runs"]["surrogate"]["violations"] > 0


def test_the_identity_holds_on_the_surrogate_and_the_exact_loop_never_gains():
    runs = kpcosim.check(scenario("TwoStage", samples=400)).summary["runs"]
    assert runs["sampled"]["relative_residual"] > 1e-5
    assert max(runs[name]["relative_residual"] for name in ("surrogate", "exact")) < 1e-9
    assert runs["exact"]["lyapunov_rises"] == 0


def test_the_dissipation_of_a_power_load_is_that_of_its_equations():
    source = scenario("Filtered", samples=200)
    result = kpcosim.check(source)
    assert "linear in x" in result.summary["left_out"]["exact"]
    assert result.summary["runs"]["surrogate"]["relative_residual"] < 1e-8
    v = kpcosim.run(source, runs="surrogate", analyses=False).surrogate["x[2]"].to_numpy()
    a, b, c = v[150:153]
    wanted = (0.1 - 3e4 / ((a + b) / 2 * (b + c) / 2)) * ((c - a) / (2 * 2e-4)) ** 2
    table = result.tables["dissipation-surrogate"]
    (found,) = table["dissipation"][np.isclose(table["time"], 150 * 2e-4)]
    assert found == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_load_that_the_model_steps_itself_is_followed():
    timed = {"plant.model": "Converters.Timed"}
    summary = kpcosim.check(scenario("Unfit"), timed).summary
    assert summary["metric_search"]["outcome"] == "stated"
    assert summary["runs"]["surrogate"]["relative_residual"] < 1e-8
    later = kpcosim.check(scenario("Unfit", P=130.0), timed).summary  # G V² is 115 W
    assert later["metric_search"]["misfit_point"]["time"] >= 0.005


@pytest.mark.slow
def test_a_delay_inside_the_model_gets_no_metric(tmp_path):
    model = FILE.read_text().replace("duty = min(max(u, 0), 0.95)", "duty = (u + delay(u, 2e-3))/2")
    (tmp_path / FILE.name).write_text(model)
    late = {"plant.modelica": str(tmp_path / FILE.name), "plant.model": "Converters.Timed"}
    result = kpcosim.check(scenario("Unfit", with_metric=False), late)
    assert (result.passive, result.summary["metric_search"]["outcome"]) == (None, "not searched")


def _with_power(power):
    source = scenario("Filtered", samples=600)
    source["events"][0]["load_power"] = power
    return kpcosim.check(source, {"events[1].time": 0.05})


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_power_load_beyond_the_damping_has_no_metric():
    result = _with_power(7e4)  # G V² is 64 kW
    search = result.summary["metric_search"]
    assert (result.passive, result.metric, search["outcome"]) == (False, None, "none exists")
    assert search["witnesses"][0]["at_rest"]
    assert "constant power" in " ".join(repr(result).split())


def test_a_run_that_leaves_the_region_of_the_metric_is_told_from_its_equilibria():
    result = _with_power(6e4)
    search = result.summary["metric_search"]
    assert search["outcome"] == "none exists"
    assert search["misfit_point"]["x"][1] < np.sqrt(6e4 / 0.1)
    assert search["metric_at_rest"] == pytest.approx(PLANTS["Filtered"]["metric"])
    assert any("does not fit" in text for text in result.warnings)


def test_a_metric_that_the_law_cannot_use_is_not_offered():
    text = repr(kpcosim.check(scenario("Unfit", with_metric=False, saturation=0.01, samples=200)))
    assert "cannot use this metric" in text
    assert "metric = [" not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Sepic", "Cuk", "TwoStage"])
def test_init_offers_the_law(tmp_path, name):
    path = kpcosim.init(FILE, model=f"Converters.{name}", out=tmp_path)
    written = tomllib.loads(path.read_text())
    assert sorted(written["plant"]["signals"]["x"]) == sorted(PLANTS[name]["signals"]["x"])
    assert "The gains were tried, and work" in path.read_text()
    assert kpcosim.check(path).summary["metric_search"]["outcome"] == "stated"


@pytest.mark.slow
def test_tune_and_export_serve_it(shell):
    tuned = kpcosim.tune(ZETA)
    assert kpcosim.margin(ZETA, tuned.gains).summary["stability"]["decay_rate"] > 100
    for realization in ("shifted", "predictive"):
        setting = f"controller.realization={realization}"
        code, said, errors = shell("export", ZETA, "--to", "c", "--set", setting, "--force")
        assert code == 0, errors
        assert "The exported C repeats the simulated controller" in said


@pytest.mark.slow
def test_coupled_parts_get_the_law_too():
    source = scenario("Unfit")
    part = {key: source["plant"][key] for key in ("modelica", "model")}
    source["plant"] = {"parts": {"a": part}, "signals": {"u": "a.u", "x": ["a.v", "a.i"]}}
    summary = kpcosim.check(source).summary
    assert summary["metric_search"]["outcome"] == "stated"
    assert summary["runs"]["exact"]["relative_residual"] < 1e-8


@pytest.mark.openmodelica
def test_an_fmu_of_openmodelica_gets_the_same_metric_and_rows():
    source = scenario("Sepic", samples=400)
    theirs = {"plant.backend": "openmodelica"}
    found = kpcosim.check(scenario("Sepic", with_metric=False, samples=400), theirs)
    assert found.metric == pytest.approx(PLANTS["Sepic"]["metric"], rel=1e-6)
    ours, other = (kpcosim.run(source, each, runs="sampled").sampled for each in ({}, theirs))
    np.testing.assert_allclose(other, ours, atol=1e-4)
    audit = kpcosim.check(source, theirs).summary["runs"]
    assert audit["exact"]["relative_residual"] < 1e-7
