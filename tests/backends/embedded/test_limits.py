"""A model that is too large is refused with the limit, before it takes the time or the memory."""

import pytest

from kpcosim.backends.embedded import limits
from kpcosim.errors import InputError, NotCoveredError
from tests.backends.embedded.driving import build, model

RATE = "Real x; equation der(x) ="


def _calling(statements, local=""):
    head = f"function f input Integer n; output Real y = 0; protected {local}"
    return f"{head} algorithm {statements} end f; {RATE} f(100000);"


def _doubling(first, step, count=40):
    return first + "".join(step.format(i=i, next=i + 1) for i in range(count))


TOO_LARGE = {
    "arrays in an array of components": "model A Real x[5000]; end A; A a[5000];",
    "components in components": "model B end B; model A B b[5000]; end A; A a[5000];",
    "base classes that double": _doubling(
        "C40 c; model C0 end C0;", "model C{next} extends C{i}; extends C{i}; end C{next};"
    ),
    "a variable": "Real x[1000000000];",
    "a matrix of variables": "Real x[900, 900];",
    "an infinite size": "Real x[integer(1e400)];",
    "a loop": f"{RATE} 1; for i in 1:1000000000 loop end for;",
    "nested loops": f"{RATE} 1; for i in 1:1000, j in 1:1000, k in 1:1000 loop end for;",
    "equations that all hold every state": "Real x[5000]; equation der(x) = -sum(x)*x;",
    "a tiny step": f"{RATE} sum(0:1e-300:1);",
    "linspace": f"{RATE} sum(linspace(0, 1, 1000000000));",
    "zeros": f"{RATE} sum(zeros(100000, 100000));",
    "identity": f"{RATE} sum(identity(100000));",
    "an outer product": f"{RATE} sum(outerProduct(1:10000, 1:10000));",
    "a product of matrices": f"{RATE} sum(ones(1000, 1000)*ones(1000, 1000));",
    "a power of a matrix": f"{RATE} sum([1, 2; 3, 4]^1000000000);",
    "subscripts": f"{RATE} sum((ones(2, 2))[fill(1, 10000), fill(1, 10000)]);",
    "an Integer": "parameter Integer n = integer(10^(10^9));",
    "a function's array": _calling("", "Real a[n, n];"),
    "a string that doubles": _calling("for i in 1:n loop s := s + s; end for;", 'String s = "a";'),
    "a padded string": "parameter String s = String(1, minimumLength = 2000000000);",
    "signals on a bus": "expandable connector B end B; connector R = input Real; B b; R r;"
    " equation connect(b.x[1:10000, 1:10000], r);",
}
ENDLESS = {
    "a while loop": _calling("while true loop y := y + 1; end while;"),
    "loops in a function": _calling("for i in 1:n, j in 1:n loop y := y + 1; end for;"),
    "a recursion that forks": _calling("y := if n < 99970 then 1 else f(n - 1) + f(n - 1);"),
    "constants that double": _doubling(
        "package P constant Real c0 = 1;", "constant Real c{next} = c{i} + c{i};", 25
    )
    + f"end P; {RATE} P.c25;",
    "derivatives of derivatives": f"{RATE} {'der(' * 30}sin(x*x){')' * 30};",
}


def _is_refused_with_a_limit(folder, body):
    with pytest.raises(InputError, match=r"M\.mo:2: .*limit (is|of) [\d,]+") as caught:
        build(folder, model(body))
    return not isinstance(caught.value, NotCoveredError)  # omc would take all of the memory too


@pytest.mark.parametrize("case", TOO_LARGE)
def test_too_large(tmp_path, case):
    assert _is_refused_with_a_limit(tmp_path, TOO_LARGE[case])


@pytest.mark.parametrize("case", ENDLESS)
def test_too_much_work(tmp_path, monkeypatch, case):
    monkeypatch.setattr(limits, "_STEPS", 10_000)
    assert _is_refused_with_a_limit(tmp_path, ENDLESS[case])
