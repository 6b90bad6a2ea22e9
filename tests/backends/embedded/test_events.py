"""Events under co-simulation and model exchange, against closed forms."""

from itertools import product
from math import acos, cos, exp, pi, sin

import fmpy
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from tests.backends.embedded.driving import build, model, opened
from tests.backends.embedded.parts import PARTS, SWITCHES

EVENTFUL = """
  // A ball that bounces.
  Real h(start = 1, fixed = true), v(start = 0, fixed = true); Integer bounces(start = 0);
  // A thermostat, and a trip that latches.
  Real temperature(start = 0, fixed = true); Boolean heating(start = true);
  Boolean tripped(start = false, fixed = true); discrete Real tripTime(start = -1);
  // A sampled integrator, a carrier, and a pulse of a nanosecond.
  parameter Real period = 0.03; Real sum(start = 0), held, duty(start = 0), blip(start = 0);
  Integer samples(start = 0), late(start = 0), laps; discrete Real lapStart;
  // Chains of events at one instant.
  Integer first(start = 0), changes(start = 0),
    edges(start = 0), atStart(start = 0), after(start = 0);
  Boolean a, b, c; Integer chain(start = 0);
  // A half-wave rectifier with no resistance at all.
  Wave wave; Diode diode; Resistor leak(R = 2); Ground g;
  Real charge(start = 0, fixed = true);
  // A chopper whose switch closes on a diode that conducts.
  Source supply(V = 3); Switch chop(on = mod(time, 0.15) < 0.05); Diode wheel; Ground k;
  Inductor coil(i(start = 1, fixed = true));
  // A comparator with positive feedback, from each of its two states.
  Real up(start = 1), down(start = -1), ramp(start = 0, fixed = true);
  Real fall(start = 0, fixed = true), chosen;
  // Delays of a state, of a wave, of a jump, by a time that varies, and in a feedback loop.
  Real decay(start = 1, fixed = true), pastDecay = delay(decay, 0.25);
  Real pastWave = delay(sin(40*time), 0.1);
  Real lateStep(start = 0, fixed = true), moving = delay(decay, 0.1 + time/4, 1);
  Real echo(start = 1, fixed = true);
initial algorithm
  laps := integer(time/0.07); lapStart := laps*0.07;
equation
  der(h) = v; der(v) = -8;
  when h < 0 then reinit(v, -0.6*pre(v)); bounces = pre(bounces) + 1; end when;
  der(temperature) = if heating then 4 else -2;
  heating = temperature < 0.2 or pre(heating) and temperature < 0.6;
  when temperature > 0.5 and not pre(tripped) then tripped = true; tripTime = time; end when;
  when sample(0, period) then sum = pre(sum) + time; samples = pre(samples) + 1; end when;
  when sample(0.5, 0.2) then late = pre(late) + 1; end when;
  when {initial(), sample(0.45, 1)} then held = 3 + pre(decay); end when;
  when integer(time/0.07) > pre(laps) then laps = pre(laps) + 1; lapStart = time; end when;
  der(duty) = if (time - lapStart)/0.07 < 0.4 then 1 else 0;
  der(blip) = if time >= 0.25 and time < 0.25 + 2^(-30) then 2^30 else 0;
  when time >= 0.3 then first = 1; elsewhen time >= 0.1 + 0.2 then first = 2; end when;
  when change(heating) then changes = pre(changes) + 1; end when;
  when edge(heating) then edges = pre(edges) + 1; end when;
  when time >= 0 then atStart = 1; end when;
  when time > 0 then after = 1; end when;
  a = time > 0.6; b = pre(a); c = pre(b);
  when {a, b, c} then chain = 10*pre(chain) + (if c then 3 elseif b then 2 else 1); end when;
  connect(wave.p, diode.p); connect(diode.n, leak.p); connect(leak.n, g.p); connect(wave.n, g.p);
  der(charge) = diode.i;
  connect(supply.p, chop.p); connect(chop.n, wheel.n); connect(chop.n, coil.p);
  connect(supply.n, k.p); connect(wheel.p, k.p); connect(coil.n, k.p);
  up = max(-1, min(1, 1000*(0.5*up - ramp))); der(ramp) = 10*up;
  down = noEvent(if 1000*(0.5*down - fall) > 1 then 1 elseif 1000*(0.5*down - fall) < -1 then -1
    else 1000*(0.5*down - fall)); der(fall) = 10*down;
  chosen = homotopy(max(-1, min(1, 10*chosen)), -1);
  der(decay) = -decay; der(lateStep) = delay(if time > 0.2 then 1 else 0, 0.3);
  der(echo) = -delay(echo, 0.4);
"""
AT_ONE = {
    "h": 0.2,  # it lands at 0.5 s, and leaves at 2.4 m/s
    "bounces": 1,
    "temperature": 0.4,  # it peaks at 0.15 s, and then every 0.3 s
    "tripTime": 0.125,
    "sum": 0.03 * 33 * 34 / 2,
    "samples": 34,
    "late": 3,
    "held": 3 + exp(-0.45),
    "laps": 14,
    "duty": 14 * 0.028 + 0.02,
    "blip": 1,
    "first": 1,
    "changes": 6,
    "edges": 3,
    "atStart": 0,
    "after": 1,
    "chain": 123,
    "charge": (4 + 1 - cos(15)) / 15 / 2,
    "coil.i": 1 + 3 * 7 * 0.05,
    "ramp": 0.02,
    "fall": -0.02,
    "chosen": -1,
    "pastDecay": exp(-0.75),
    "pastWave": sin(36),
    "lateStep": 0.5,
    "moving": exp(-0.65),
    "echo": 0.6**2 / 2 - 0.2**3 / 6,
}


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    return build(tmp_path_factory.mktemp("events"), model(EVENTFUL, PARTS + SWITCHES))


@pytest.mark.parametrize(
    "crest", ["sin(w*time) > 0.999", "sin(phase) > 0.999", "noEvent(sin(phase) > 0.999)"]
)
def test_each_crest_of_a_wave_is_found_in_long_steps(tmp_path, crest):
    body = f"""parameter Real w = 1; Real phase(start = 0), y(start = 0);
      equation der(phase) = w; der(y) = if {crest} then 1 else 0;"""
    with opened(build(tmp_path, model(body))) as fmu:
        for waves, steps in product(range(5, 100, 7), (1, 4, 30)):
            fmu.fmu.reset()
            # Without an event, each jump costs about one tolerance.
            fmu.start({"w": 2 * pi * waves}, tolerance=1e-12).step(1 / steps, steps)
            assert fmu["y"] == pytest.approx(acos(0.999) / pi, rel=1e-6), (waves, steps)


@pytest.mark.parametrize("steps", [1, 10, 700])
def test_events_are_exact_at_any_step(eventful, steps):
    with opened(eventful) as fmu:
        fmu.start().step(1 / steps, steps)
        assert {name: fmu[name] for name in AT_ONE} == pytest.approx(AT_ONE, abs=2e-7)


def test_events_are_exact_under_an_importers_solver(eventful):
    options = {"relative_tolerance": 1e-9, "output": list(AT_ONE), "output_interval": 0.25}
    last = fmpy.simulate_fmu(str(eventful), stop_time=1, fmi_type="ModelExchange", **options)[-1]
    assert {name: last[name] for name in AT_ONE} == pytest.approx(AT_ONE, abs=5e-6)


def test_a_model_with_events_validates(eventful):
    assert validate_fmu(str(eventful)) == []


def test_time_events_are_announced_and_follow_their_parameters(eventful):
    options = {"output": ["samples"], "output_interval": 1, "start_values": {"period": 0.11}}
    rows = fmpy.simulate_fmu(str(eventful), stop_time=0.3, fmi_type="ModelExchange", **options)
    instants = [rows["time"][rows["samples"] == count][0] for count in (2, 3)]
    assert instants == pytest.approx([0.11, 0.22], rel=1e-15)


def test_a_run_may_start_late(eventful):
    with opened(eventful) as fmu:
        fmu.start(time=0.21).step(0.1)
        assert (fmu["samples"], fmu["laps"]) == (4, 4)
        assert fmu["sum"] == pytest.approx(0.21 + 0.24 + 0.27 + 0.3)


def test_a_saved_state_holds_the_discrete_values_and_the_delays(eventful):
    with opened(eventful) as fmu, opened(eventful) as other:
        saved = fmu.start().step(0.15, 3).fmu.getFMUstate()
        data, time = fmu.fmu.serializeFMUstate(saved), fmu.time
        fmu.step(0.11, 5)
        later = [fmu[name] for name in AT_ONE]
        fmu.fmu.setFMUstate(saved)
        other.start().fmu.setFMUstate(other.fmu.deSerializeFMUstate(data))
        for each in (fmu, other):
            each.time = time
            each.step(0.11, 5)
            assert [each[name] for name in AT_ONE] == later


DRIVEN = """
  input Real u; input Boolean button; input Real gain = 2; input Integer fault(start = 0);
  output Real sampled(start = 0), late = delay(u, 0.25); output Integer presses(start = 0);
  Real x(start = 0, fixed = true), area(start = 0, fixed = true), slide(start = 1, fixed = true);
  Real upper(start = 0, fixed = true), lower;
  Boolean flip; discrete Real total(start = 0);
equation
  when sample(0, 0.1) then sampled = gain*u; total = pre(total) + u; end when;
  when button then presses = pre(presses) + 1; reinit(x, 0); end when;
  der(x) = 1; der(area) = late;
  when x > 0.75 then terminate("x is " + String(x)); end when;
  when x > 0.2 then assert(fault <> 1, "in a when"); end when;
  when terminal() then assert(fault <> 2, "at the end"); end when;
  flip = fault == 3 and time > 0.2 and not pre(flip);
  der(slide) = if fault <> 4 then 0 elseif slide > 0.8 then -1 else 1;
  upper + lower = if fault == 5 and time > 0.1 then 1 else 0; der(upper) = der(lower);
"""


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    return build(tmp_path_factory.mktemp("driven"), model(DRIVEN))


@pytest.mark.parametrize("reads", [False, True])
def test_a_sample_between_two_steps_sees_the_new_input_once(driven, reads):
    with opened(driven) as fmu:
        fmu.start({"u": 1})
        for k in range(1, 7):
            for u in (-5, k) if reads else (k,):
                fmu.set({"u": u})
                assert not reads or fmu["sampled"] == 2 * u
            fmu.fmu.doStep((k - 1) * 0.1, 0.1)
        fmu.set({"u": 0})
        assert fmu["total"] == 21
        assert fmu["area"] == pytest.approx(0.25 + 0.1 * (1 + 2 + 3) + 0.05 * 4, abs=1e-12)


def test_a_boolean_input_makes_events(driven):
    with opened(driven) as fmu:
        fmu.start()
        for pressed in (False, True, True, False, True):
            fmu.set({"button": pressed})
            fmu.step(0.13)
        assert (fmu["presses"], fmu["x"]) == (2, pytest.approx(0.13))


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_terminate_ends_the_run(driven, interface):
    log = []
    options = {"output": ["x"], "logger": lambda *parts: log.append(parts[-1])}
    last = fmpy.simulate_fmu(str(driven), stop_time=2, fmi_type=interface, **options)[-1]
    assert (last["time"], last["x"]) == pytest.approx((0.75, 0.75))
    assert b"ended the run: x is 0.75" in log[0]


@pytest.mark.parametrize(
    ("fault", "message"),
    [(1, "in a when"), (2, "at the end"), (3, "keep changing"), (4, "M.mo:16 chatters")],
)
def test_what_goes_wrong_at_an_event_is_an_error(driven, fault, message):
    with opened(driven) as fmu:
        with pytest.raises(FMICallException):
            fmu.start({"fault": fault}).step(0.5).fmu.terminate()
        assert message in fmu.log[-1]


@pytest.mark.parametrize("fault", [0, 5])
def test_a_jump_that_needs_an_impulse_is_remarked(driven, fault):
    with opened(driven) as fmu:
        fmu.start({"fault": fault}).step(0.5)
        assert any("'lower' jumps" in text for text in fmu.log) == (fault == 5)
