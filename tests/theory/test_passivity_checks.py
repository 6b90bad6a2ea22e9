import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kpcosim import InputError, theory
from tests.theory import plants
from tests.theory.plants import periods, seeds

few = settings(max_examples=6)
UNIT = {"states": ([-1.0], [1.0]), "inputs": ([-1.0], [1.0]), "samples": 100}


def _linear_map(scenario):
    """The midpoint rule in closed form, its incremental storage, its rest point and a box."""
    A, B, C, d = plants.matrices(scenario)
    period, H = scenario["sampling"]["period"], scenario["port_hamiltonian"]["H"]
    inverse = np.linalg.inv(np.eye(len(A)) / period - A / 2)

    def step(x, u):
        return x + inverse @ (A @ x + B @ u + d)

    system = theory.DiscreteMap(
        step=step, output=lambda x, u: C @ (x + step(x, u)) / 2, period=period
    )
    x, u, _ = plants.rest(scenario)
    box = {"states": (x - 1, x + 1), "inputs": (u - 1, u + 1), "samples": 40}
    return system, lambda a, b: (a - b) @ H @ (a - b) / 2, (x, u), box


def _lag(a, period=0.1):
    """Δx = −a σx + u with y = σx, which is passive in every sense just if a ≥ 0."""

    def step(x, u):
        return ((1 - a * period / 2) * x + period * u) / (1 + a * period / 2)

    return theory.DiscreteMap(step=step, output=lambda x, u: (x + step(x, u)) / 2, period=period)


def _gap(a, b):
    return (a - b) @ (a - b) / 2


def _three_checks(system, **options):
    options = UNIT | options
    krasovskii = theory.krasovskii_from_incremental(system, _gap)
    return [
        theory.check_incremental(system, _gap, **options),
        theory.check_krasovskii(system, krasovskii, equilibrium=(0, 0), **options),
        theory.check_shifted(system, lambda x: _gap(x, 0), equilibrium=(0, 0), **options),
    ]


@few
@given(seeds, periods(1e-2, 10), st.booleans())
def test_a_port_hamiltonian_plant_is_passive_in_all_three_senses(seed, period, lossless):
    scenario = plants.linear(seed, "stabilizing", period)
    scenario["port_hamiltonian"]["R"] *= 1e-3 if lossless else 1
    system, incremental, rest, box = _linear_map(scenario)
    plant = theory.surrogate(scenario)
    assert theory.check_incremental(system, incremental, **box)
    assert theory.check_krasovskii(system, plant.storage, equilibrium=rest, **box)
    assert theory.check_shifted(
        system, lambda x: plant.energy(x - rest[0]), equilibrium=rest, **box
    )


@given(st.floats(-3, 3).filter(lambda a: a >= 0 or a < -1e-3), seeds)
def test_each_check_says_no_just_when_the_map_is_active(a, seed):
    assert [bool(verdict) for verdict in _three_checks(_lag(a), seed=seed)] == [a >= 0] * 3


def test_a_counterexample_is_one():
    system = _lag(-0.5)
    verdict = theory.check_incremental(system, _gap, **UNIT)
    x, u, x_other, u_other = (verdict.point[name] for name in ("x", "u", "x_other", "u_other"))
    made = 0.5 * (system.output(x, u) - system.output(x_other, u_other)) ** 2
    assert verdict.excess == pytest.approx(made[0])
    assert "outgrows the supply" in verdict.reason


def test_a_storage_function_must_be_one():
    system = _lag(1.0)
    raised = theory.check_shifted(system, lambda x: _gap(x, 0) + 1, equilibrium=(0, 0), **UNIT)
    lowered = theory.check_incremental(system, lambda a, b: _gap(a, b) - 0.1, **UNIT)
    off_diagonal = theory.check_incremental(system, lambda a, b: _gap(a, b) + 1, **UNIT)
    assert not (raised or lowered or off_diagonal)
    assert "must be 0" in raised.reason
    assert "negative" in lowered.reason
    assert "must be 0" in off_diagonal.reason


def _around(plant, samples):
    x, u = plant.start_state, plant.start_input
    return {"states": (x - 10, x + 10), "inputs": (0.9 * u, 1.1 * u), "samples": samples}


@few
@given(seeds, st.sampled_from(["boost", "buck"]), periods(1e-4, 1e-1))
def test_the_grids_are_krasovskii_passive(seed, converter, period):
    plant = theory.surrogate(plants.grid(seed, converter, period))
    rest = (plant.start_state, plant.start_input)
    assert theory.check_krasovskii(plant, plant.storage, equilibrium=rest, **_around(plant, 15))


def test_the_boost_converter_is_krasovskii_passive_but_not_incrementally():
    plant = theory.surrogate("single-boost")
    box = _around(plant, 40)
    assert theory.check_krasovskii(plant, plant.storage, **box)
    assert not theory.check_incremental(plant, lambda a, b: plant.energy(a - b), **box)


def test_a_power_load_that_outweighs_the_conductance_is_found():
    """The lines dissipate so much that few random points, if any, show it."""
    plant = theory.surrogate("buck", {"grid.load_power": 20e3, "sampling.period": 1e-3})
    assert not theory.check_krasovskii(plant, plant.storage, **_around(plant, 300))


@few
@given(seeds, periods(1e-2, 10))
def test_incremental_passivity_gives_krasovskii_passivity(seed, period):
    scenario = plants.linear(seed, "stabilizing", period)
    system, incremental, rest, box = _linear_map(scenario)
    storage = theory.krasovskii_from_incremental(system, incremental)
    assert theory.check_krasovskii(system, storage, equilibrium=rest, **box)
    point = (rest[0] + 1, rest[1] - 1)
    assert storage(*point) == pytest.approx(theory.surrogate(scenario).storage(*point))


@few
@given(seeds, periods(1e-2, 10))
def test_krasovskii_passivity_gives_shifted_passivity(seed, period):
    scenario = plants.linear(seed, "stabilizing", period)
    system, incremental, (x_star, u_star), box = _linear_map(scenario)
    krasovskii = theory.krasovskii_from_incremental(system, incremental)
    shifted, storage = theory.shifted_from_krasovskii(system, krasovskii, u_star)
    assert theory.check_shifted(
        shifted, storage, equilibrium=(x_star, u_star), **box | {"samples": 8}
    )

    # For x⁺ = F x + G u + c the output is Gᵀ Q (F (x − x*) + G (u − u*)/2) / δ.
    F = np.transpose([system.step(x_star + e, u_star) - x_star for e in np.eye(len(x_star))])
    G = np.transpose([system.step(x_star, u_star + e) - x_star for e in np.eye(len(u_star))])
    move = F - np.eye(len(F))
    Q = move.T @ scenario["port_hamiltonian"]["H"] @ move
    dx, du = (np.random.default_rng(seed).normal(size=len(v)) for v in (x_star, u_star))
    expected = G.T @ Q @ (F @ dx + G @ du / 2) / period
    found = shifted.output(x_star + dx, u_star + du)
    np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


def test_the_boost_converter_is_shifted_passive_for_the_constructed_output():
    plant = theory.surrogate("single-boost", {"sampling.period": 1e-3})
    shifted, storage = theory.shifted_from_krasovskii(plant, plant.storage, plant.start_input)
    options = {"equilibrium": (plant.start_state, plant.start_input), **_around(plant, 10)}
    assert theory.check_shifted(shifted, storage, **options)
    assert not theory.check_shifted(plant, storage, **options)


def test_the_constructions_do_not_make_an_active_map_passive():
    system = _lag(-0.5)
    krasovskii = theory.krasovskii_from_incremental(system, _gap)
    shifted, storage = theory.shifted_from_krasovskii(system, krasovskii, 0)
    assert not theory.check_shifted(shifted, storage, equilibrium=(0, 0), **UNIT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": ([1.0], [-1.0])}, "in that order"),
        ({"states": [0.0, 1.0, 2.0]}, "must be a pair"),
        ({"inputs": ([0.0], [1.0, 2.0])}, "flat array of 1"),
        ({"inputs": ([0.0], [np.inf])}, "finite"),
        ({"samples": 0}, "samples"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"equilibrium": (1.0, 0.0)}, "equilibrium is none"),
        ({"equilibrium": 0.0}, "must be a pair"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        theory.check_shifted(_lag(1), lambda x: x @ x, **UNIT | {"equilibrium": (0, 0)} | options)


def test_a_map_that_returns_nonsense_is_not_called_passive():
    broken = theory.DiscreteMap(step=lambda x, u: x * np.nan, output=lambda x, u: x, period=1)
    with pytest.raises(InputError, match="What step returns"):
        theory.check_incremental(broken, _gap, **UNIT)
    with pytest.raises(InputError, match="period"):
        theory.DiscreteMap(step=broken.step, output=broken.output, period=0)
