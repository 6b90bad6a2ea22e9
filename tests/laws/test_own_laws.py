"""A user's law gets all that ours get, whichever way it comes in."""

import math
import re
from collections import deque
from pathlib import Path
from types import SimpleNamespace

import control
import numpy as np
import pandas as pd
import pytest

import kpcosim
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario

SHORT = {"simulation.stop_time": 0.02, "events[1].time": 0.002, "simulation.record_interval": None}
pytestmark = pytest.mark.usefixtures("runs_only")


class Stabilizing(kpcosim.Law):
    """The paper's continuous law, as a user would write it."""

    K1, K2 = 1e6, 4e7

    def init(self, samples):
        return samples["u"]

    def rates(self, u, samples):
        z = samples.rate("I") * samples["V"] - samples["I"] * samples.rate("V")
        return -(self.K2 * (u - (1 - 280 / samples["voltage_reference"])) + z) / self.K1

    def output(self, u, samples):
        return u


class LeadLag(kpcosim.Law):
    """(s + 300)/(s + 900) of the voltage error, on top of the start input."""

    gain = 0.2

    def init(self, samples):
        return {"x": 0, "u0": samples["u"]}

    def rates(self, state, samples):
        return {"x": -900 * state["x"] + self.error(samples), "u0": 0}

    def output(self, state, samples):
        return state["u0"] + self.gain * (self.error(samples) - 600 * state["x"])

    def error(self, samples):
        return samples["voltage_reference"] - samples["V"]


class Branching(LeadLag):
    def error(self, samples):
        if samples["V"][0] < 0:  # a decision
            return 0 * samples["V"]
        return super().error(samples)


def line_of(text):
    lines = Path(__file__).read_text(encoding="utf-8").splitlines()
    return f"{__file__}:{next(i for i, line in enumerate(lines, 1) if line.endswith(text))}"


def test_the_papers_law_written_by_a_user_has_the_same_baseline():
    own, ours = (kpcosim.run("boost", SHORT, controller=law) for law in (Stabilizing(), None))
    pd.testing.assert_frame_equal(own.continuous, ours.continuous, rtol=1e-7, atol=1e-5)
    assert {run["engine"] for run in own.summary["runs"].values()} == {"compiled"}
    assert own.gaps.loc["V", "continuous"] < 0.05


@pytest.mark.parametrize(
    ("rule", "method"),
    [("midpoint", "tustin"), ("backward", "backward_diff"), ("forward", "euler")],
)
def test_a_continuous_law_is_sampled_as_python_control_does_it(rule, method):
    changes = SHORT | {"controller.discretization": rule, "simulation.engine": "python"}
    rows = kpcosim.run("buck", changes, controller=LeadLag(), runs="surrogate").surrogate
    sampled = control.sample_system(0.2 * control.tf([1, 300], [1, 900]), 1e-4, method)
    wanted = control.forced_response(sampled, U=380 - rows["V[2]"].to_numpy()).outputs
    assert np.ptp(wanted) > 0.1
    np.testing.assert_allclose(rows["u[2]"] - rows["u[2]"][0], wanted, atol=1e-9)
    np.testing.assert_allclose(rows.filter(like="V[").iloc[0], 380.0)


@pytest.mark.slow
def test_a_law_that_cannot_be_traced_runs_in_python_and_says_where():
    changes = SHORT | {"simulation.stop_time": 0.003}
    slow, fast = (kpcosim.run("buck", changes, controller=k()) for k in (Branching, LeadLag))
    reason = slow.summary["python_loop_reason"]
    assert line_of("# a decision") in reason
    assert "np.where" in reason
    for name in ("sampled", "continuous", "surrogate"):
        pd.testing.assert_frame_equal(slow.tables[name], fast.tables[name], rtol=1e-6, atol=1e-4)


class Discrete(kpcosim.Law):
    k = 0.1

    def init(self, samples):
        return samples["u"]

    def step(self, u, samples):
        return u, u + self.k * self.term(samples["voltage_reference"] - samples["V"])


def by_attribute(self, e):
    self.total = getattr(self, "total", 0.0) + e
    return self.total


def through_a_slice(self, e):
    first = e[:2]
    first *= 2
    return e


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda self, e: np.array([math.tanh(x) for x in e]), "np.sqrt, np.exp"),
        (by_attribute, "changes self.total"),
        (through_a_slice, "other values when it is traced"),
        (lambda self, e: np.sort(e), "np.sort cannot be traced"),
        (lambda self, e: e * math.exp(-self.period) if self.k > 0 else e, None),
    ],
)
def test_what_tracing_would_get_wrong_is_not_traced(term, reason):
    law = type("Mine", (Discrete,), {"term": term})()
    found = assemble(read_scenario("buck", None, law)).controller.why_not_traced
    assert found is None if reason is None else reason in found


class Faulty(Discrete):
    fault = ""

    def step(self, u, samples):
        late = samples["time"] > 0.00495
        if self.fault == "nan":
            u = u * np.sqrt(np.where(late, -1.0, 1.0))  # the root
        elif late and self.fault == "exception":
            u = {}["gain"]  # the lookup
        return u, u[:3] if self.fault == "shape" and late else u  # the answer


@pytest.mark.parametrize(
    ("fault", "engine", "line"),
    [
        ("nan", "compiled", "# the root"),
        ("nan", "python", "# the root"),
        ("exception", "auto", "# the lookup"),
        ("shape", "auto", "# the answer"),
    ],
)
def test_a_fault_names_file_line_and_sample_and_keeps_the_rows(fault, engine, line):
    changes = SHORT | {"simulation.engine": engine}
    with pytest.warns(RuntimeWarning):
        result = kpcosim.run("buck", changes, controller=Faulty(fault=fault), runs="sampled")
    assert line_of(line) in result.message
    assert "sample 50" in result.message
    assert len(result.sampled) == 50


class Misshapen(kpcosim.Law):
    wrong = ""

    def init(self, samples):
        return {"x": samples["u"]}

    def rates(self, state, samples):
        return {"x": np.zeros(3 if self.wrong == "rates" else 4)}  # the rates

    def output(self, state, samples):
        return state["x"][: 3 if self.wrong == "output" else 4]  # the output


class MisshapenStep(Misshapen):
    def step(self, memory, samples):
        return memory, memory["x"][0]  # the step


class MisshapenImplicit(Misshapen):
    def implicit_step(self, memory, a, b, c, now):
        return memory, np.zeros((4, 1))  # the implicit step


class MisshapenObject:
    def init(self, samples):
        return None

    def step(self, memory, samples):
        return samples["V"]  # the bare u


@pytest.mark.parametrize(
    ("law", "line"),
    [
        (Misshapen(wrong="rates"), "# the rates"),
        (Misshapen(wrong="output"), "# the output"),
        (MisshapenStep(), "# the step"),
        (MisshapenImplicit(), "# the implicit step"),
        (MisshapenObject(), "# the bare u"),
    ],
)
def test_a_wrong_shape_at_the_first_sample_is_bad_input_with_its_line(law, line):
    with pytest.raises(kpcosim.InputError, match=f"sample 0 .*{re.escape(line_of(line))}: "):
        kpcosim.run("buck", SHORT, controller=law)


def fails(self, *arguments):
    return {}["gain"]  # in an optional method


def gives_three(self, *arguments):
    return np.zeros(3)  # a wrong answer


@pytest.mark.parametrize("method", ["rest", "rest_input", "storage", "errors", "nominals"])
@pytest.mark.parametrize(
    ("body", "line"), [(fails, "# in an optional method"), (gives_three, "# a wrong answer")]
)
def test_a_fault_in_an_optional_method_names_its_line(method, body, line):
    law, said = (
        type("Mine", (LeadLag,), {method: body})(),
        f"Mine.{method} fails: {line_of(line)}: ",
    )
    if method == "errors":
        result = kpcosim.run("buck", SHORT, controller=law, runs="surrogate")
        assert result.status == "completed"
        assert said in result.summary["runs"]["surrogate"]["notes"][0]
    else:
        with pytest.raises(kpcosim.InputError, match=re.escape(said)):
            study = kpcosim.run if method == "nominals" else kpcosim.check
            study("buck", SHORT, controller=law)


def test_a_misspelt_signal_or_parameter_is_bad_input():
    misspelt = type("Mine", (LeadLag,), {"error": lambda self, samples: samples["v"]})
    with pytest.raises(kpcosim.InputError, match=r"test_own_laws.py:\d+.*Did you mean 'V'"):
        kpcosim.run("buck", SHORT, controller=misspelt())
    with pytest.raises(
        kpcosim.InputError, match=r"no parameter 'gian'\. Did you mean 'gain'.*declare"
    ):
        LeadLag(gian=1.0)


class Plain:
    """A PI law with a two-sample filter, in an untidy memory."""

    def init(self, samples):
        return SimpleNamespace(x=[samples["u"]], last=None, count=0, log=[], past=deque(maxlen=1))

    def step(self, memory, samples):
        e = samples["voltage_reference"] - samples["V"]
        mean = e if memory.last is None else (e + memory.last) / 2
        memory.x[0], memory.last = memory.x[0] + 5 * samples["period"] * mean, e
        memory.count += 1
        memory.log.append(float(e[0]))
        return memory, memory.x[0] + 0.3 * e


class EveryTenth(Plain):
    def step(self, memory, samples):
        memory, u = super().step(memory, samples)
        if memory.count % 10 == 1:
            memory.past.append(u)
        return memory, memory.past[0]


def test_a_plain_object_has_a_jacobian_whatever_its_memory():
    kernels = assemble(read_scenario("buck", None, Plain())).controller.vectorized
    given = np.full(12, 380.0), np.r_[np.full(4, 380.0), 0.0]
    jacobian = kernels.step.jacobian(*kernels.start(*given), *given)
    V = kernels.memory.size + kernels.measured["V"].start
    assert jacobian[-4, V] == pytest.approx(-0.3 - 5e-4 / 2)
    assert assemble(read_scenario("buck", None, EveryTenth())).controller.vectorized is None


def test_a_saved_scenario_says_that_its_controller_is_missing():
    first = kpcosim.run("buck", SHORT, controller=Plain(), runs="surrogate")
    with pytest.raises(kpcosim.InputError, match=r"the controller is missing.*Plain"):
        kpcosim.run(first.summary["scenario"])
    again = kpcosim.run(first.summary["scenario"], controller=Plain(), runs="surrogate")
    assert again.surrogate.equals(first.surrogate)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("class=RestoredDrop", "controller.class: .*Did you mean 'RestoredDroop'"),
        ("parameters.k_i=1", "parameters.k_i: is no parameter.*Did you mean 'ki'"),
        ("parameters.ki=high", "parameters.ki: .*Write a number"),
        ("file=none.py", "controller.file: .*cannot be read"),
        ("file=broken.py", r"controller.file: .*broken.py:2: ZeroDivisionError"),
        ("realization=predictive", "is for the paper's two laws"),
    ],
)
def test_a_wrong_python_table_exits_2(shell, tmp_path, change, cause):
    (tmp_path / "broken.py").write_text("x = 1\nx / 0\n")
    (tmp_path / "mine.toml").write_text('extends = "buck-python"')
    code, _, errors = shell("run", "mine.toml", "--set", f"controller.{change}")
    assert code == 2
    assert re.search(cause, errors)
