import pickle
import re
from pathlib import Path

from kpcosim import host
from kpcosim.base.failures import Failure, FailureKind
from kpcosim.errors import KeyProblem, SimulationError


def test_c_numbers_the_kinds_as_python_does():
    header = Path(host.__file__).with_name("kp_native.h").read_text(encoding="utf-8")
    in_c = re.findall(r"KP_(\w+)", header.split("enum {")[1].split("}")[0])
    assert in_c == [kind.name for kind in FailureKind][: len(in_c)]


def test_errors_keep_their_values_through_a_pickle():
    failure = Failure(FailureKind.NOT_FINITE, 6, 0.0, time=0.5, signal="V[3]", log=("{odd}",))
    error = pickle.loads(pickle.dumps(SimulationError(failure)))
    assert error.failure == failure
    assert str(error).startswith("At t = 0.5 s, the rate of state 7 (V[3]) is not finite.")
    assert pickle.loads(pickle.dumps(KeyProblem("a.b", "is: wrong"))).problem == "is: wrong"
