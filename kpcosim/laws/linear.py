"""A compensator as it is designed on paper: out = C(s) (reference − measures), by Tustin's rule.

With C = N/D in observer form, and w what the limits cut off the output:

    ẋ = A x + B e − L w,    out = x₁ + d e,    e = reference − measures

While a limit holds, the state moves by the roots that L gives, and so does not wind up (Åström and
Wittenmark, Computer-Controlled Systems, on the observer approach to anti-windup).
"""

import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ValidationInfo

from kpcosim.base.keys import OneOrList, Values, number_or_list, vector
from kpcosim.base.quantities import in_unit_of_signal, split_quantity
from kpcosim.base.signals import Layout, Limits, Matrix, Vector, limited
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import KeyProblem, suggestion
from kpcosim.laws.law import ALL_NODES, Law, Samples
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP
from kpcosim.laws.table import OpenControllerTable
from kpcosim.plants.model import PlantModel
from kpcosim.tracing.methods import Array, Arrays

_MOST_POLES = 12  # beyond that, a polynomial's coefficients no longer tell its roots
_ELEMENT = re.compile(r"\s*([^\[\]\s]+)\s*(?:\[\s*(\d+)\s*\])?\s*")


@dataclass(frozen=True)
class Elements:
    """Those of a signal that the instances read, one for each."""

    signal: str
    places: tuple[int, ...]

    def __call__(self, samples: Arrays) -> Array:
        return samples[self.signal][list(self.places)]


class Linear(Law):
    """The state has a row for each pole and a column for each instance, in the output's unit."""

    numerator: Vector
    denominator: Vector
    measures: Elements
    reference: Elements | Vector

    limits_itself = True

    def prepare(self, grid: Any) -> None:
        self.order = len(self.denominator) - 1
        self.instances = len(self.measures.places)
        self.holds_when_stopped = self.instances == self.size  # one for all nodes goes on
        self.instance_limits = self.limits
        if self.limits and self.instances < self.size:
            lower = self.limits.lower.max(keepdims=True)
            self.instance_limits = Limits(lower, self.limits.upper.min(keepdims=True))

        # In the time of its fastest root, all coefficients and all states are of a like size.
        poles = np.roots(self.denominator)
        zeros = abs(np.roots(self.numerator)).clip(max=1 / self.period)  # a faster one hardly acts
        speed = np.append(abs(poles), zeros).max(initial=0.0) or 1.0
        powers = speed ** -np.arange(self.order + 1.0) / self.denominator[0]
        a = self.denominator * powers
        b = np.append(np.zeros(self.order + 1 - len(self.numerator)), self.numerator) * powers
        self.direct = float(b[0])
        self.A = speed * (np.eye(self.order, k=1) - np.outer(a[1:], np.eye(1, self.order)))
        self.B = speed * (b[1:] - b[0] * a[1:])

        # At rest a[-1] out = b[-1] e. The scale keeps that equation from vanishing.
        scale = float(np.hypot(a[-1], b[-1]))
        self.rest_output_weight = float(a[-1] / scale)
        self.rest_error_weight = float(b[-1] / scale)
        self.blocks_constants = bool(b[-1] == 0)
        self.state_per_output = a[:-1]
        self.state_per_error = b[:-1]

        one = np.eye(self.order)
        self.tustin = self.period * np.linalg.inv(one - self.period / 2 * self.A)
        if self.limits and self.order:
            roots = self._unwinding_roots(poles, zeros)
            sampled_roots = roots / (1 - roots * self.period / 2)
            self.unwinding = _observer_gain(self.A, roots, speed)
            self.sampled_unwinding = _observer_gain(
                self.tustin @ self.A / self.period, sampled_roots, speed
            )

    def _unwinding_roots(self, poles: Array, zeros: Vector) -> Array:
        """A pole that is slower than the slowest zero moves to it: ki/kp for a PI controller."""
        rate = zeros[zeros > 0].min(initial=1 / self.period)
        return np.minimum(poles.real, -rate) + 1j * poles.imag

    def init(self, samples: Samples) -> Arrays:
        """At rest with the output that it starts with, and the error that holds that output."""
        if not self.order:
            return {}
        if self.blocks_constants:
            e = self._error(samples)
            out = 0 * e
        else:
            out = samples["u"][: self.instances]
            e = out * self.rest_output_weight / self.rest_error_weight
        state = {"x": np.outer(self.state_per_output, out) - np.outer(self.state_per_error, e)}
        if self.discrete:
            state["e"] = e
        if self.discrete and self.limits:
            state["excess"] = 0 * e
        return state

    def output(self, state: Arrays, samples: Samples) -> Array:
        return self._for_each_node(self._output(state, self._error(samples))[0])

    def rates(self, state: Arrays, samples: Samples) -> Arrays:
        if not self.order:
            return {}
        e = self._error(samples)
        rate = self.A @ state["x"] + np.outer(self.B, e)
        if self.limits:
            rate = rate - np.outer(self.unwinding, self._output(state, e)[1])
        return {"x": rate}

    def step(self, memory: Arrays, samples: Samples) -> tuple[Arrays, Array]:
        e = self._error(samples)
        later = {}
        if self.order:
            # As a change to x, so that round-off does not move the rest point.
            x = memory["x"]
            change = self.tustin @ (self.A @ x + np.outer(self.B, (e + memory["e"]) / 2))
            if self.limits:
                change = change - np.outer(self.period * self.sampled_unwinding, memory["excess"])
            later = {"x": x + change, "e": e}
        out, excess = self._output(later, e)
        if self.order and self.limits:
            later["excess"] = excess
        return later, self._for_each_node(out)

    def rest(self, samples: Samples) -> Array:
        out = samples["u"][: self.instances]
        balance = self.rest_error_weight * self._error(samples) - self.rest_output_weight * out
        return np.concatenate([balance, samples["u"][self.instances :] - out[0]])

    def nominals(self, u: Vector) -> Arrays:
        return {"x": max(1.0, abs(u).max())} if self.order else {}

    def _error(self, samples: Arrays) -> Array:
        if isinstance(self.reference, Elements):
            return self.reference(samples) - self.measures(samples)
        return self.reference - self.measures(samples)

    def _output(self, state: Arrays, e: Array) -> tuple[Array, Array]:
        """Of each instance, and what its limits have cut off."""
        wanted = self.direct * e
        if self.order:
            wanted = wanted + state["x"][0]
        out = limited(wanted, self.instance_limits)
        return out, wanted - out

    def _for_each_node(self, out: Array) -> Array:
        return out if self.instances == self.size else np.repeat(out, self.size)


def _observer_gain(A: Matrix, roots: Array, speed: float) -> Vector:
    """L that gives A − L [1 0 … 0] these eigenvalues: Ackermann's formula, in the time 1/speed."""
    scaled = A / speed
    order = len(A)
    powers = [np.linalg.matrix_power(scaled, k) for k in range(order + 1)]
    coefficients = np.real(np.poly(roots / speed))[::-1]
    polynomial = sum(c * power for c, power in zip(coefficients, powers, strict=True))
    observability = np.array([power[0] for power in powers[:order]])
    return np.asarray(speed * polynomial @ np.linalg.solve(observability, np.eye(order)[-1]))


def _reference(value: Any, info: ValidationInfo) -> Any:
    """A number with a unit is in that of the measured signal. Any other text names a signal."""
    if isinstance(value, str) and split_quantity(value) is None:
        return value
    measured = (info.data.get("measures") or "V").partition("[")[0].strip()
    return number_or_list(in_unit_of_signal(value, measured, info))


def _one_polynomial(value: Any) -> Any:
    if isinstance(value, list) and any(isinstance(entry, list) for entry in value):
        raise ValueError(
            "is a list of lists, and a linear controller has one transfer function for all its "
            "nodes. Write one list of coefficients, or a [controllers.NAME] table for each node."
        )
    return value


class LinearTable(OpenControllerTable):
    numerator: Annotated[Values, BeforeValidator(_one_polynomial)]
    denominator: Annotated[Values, BeforeValidator(_one_polynomial)]
    measures: str | None = None
    reference: Annotated[OneOrList | str, BeforeValidator(_reference)] | None = None

    def gains(self) -> dict[str, Any]:
        """Each coefficient of the numerator, as kp and ki are. The poles stay."""
        if not isinstance(self.numerator, list):
            return {"numerator": self.numerator}
        return {f"numerator[{i}]": value for i, value in enumerate(self.numerator, 1) if value}

    def fixed_reference(self, output: str) -> tuple[OneOrList, bool] | None:
        signal, element = _parsed("measures", self.measures or "V")
        if signal != output or self.reference is None or isinstance(self.reference, str):
            return None
        return self.reference, element is None

    def likely_mistakes(self, driven: Container[str]) -> Iterator[KeyProblem]:
        if self.measures is not None or not isinstance(self.reference, str):
            return
        if _parsed("reference", self.reference)[0] in driven:
            yield KeyProblem(
                "controller.measures",
                f"is missing, so V is made to follow {self.reference}. Write the signal that is "
                'to follow it, as measures = "I", or "V" to confirm.',
            )

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Linear:
        numerator, denominator = self._polynomials()
        no_references = {*plant.inputs, *plant.outputs, ENABLED, LINK_UP, LINK_LOST}
        references = [name for name in start if name.removeprefix(ALL_NODES) not in no_references]
        readable = plant.outputs + Layout({name: len(start[name]) for name in references})
        size = plant.port.size
        measures = _elements("measures", self.measures or "V", readable, size)
        is_current = SIGNAL_UNITS.get(measures.signal.removeprefix(ALL_NODES)) == "A"
        if is_current and self.reference is None and self.voltage_reference is None:
            raise KeyProblem(
                "controller.reference",
                f"is missing, so the current {self.measures} would follow voltage_reference. "
                "Write a number, or the signal that an outer controller drives.",
            )
        instances = len(measures.places)
        reference: Elements | Vector
        if self.reference is None or isinstance(self.reference, str):
            named = _elements("reference", self.reference or "voltage_reference", readable, size)
            places = np.resize(named.places, instances)  # one instance takes its first node's
            reference = Elements(named.signal, tuple(places.tolist()))
        else:
            reference = vector("controller.reference", self.reference, instances)
        return Linear(
            numerator=numerator, denominator=denominator, measures=measures, reference=reference
        )

    def _polynomials(self) -> tuple[Vector, Vector]:
        """With no leading zeros, and no factor s that they share."""
        numerator = np.trim_zeros(np.atleast_1d(self.numerator), "f")
        denominator = np.trim_zeros(np.atleast_1d(self.denominator), "f")
        for key, polynomial in (("numerator", numerator), ("denominator", denominator)):
            if not len(polynomial):
                raise KeyProblem(
                    f"controller.{key}",
                    "is zero. Write its coefficients with the highest power of s first, as "
                    "[1.0, 0.0] for s.",
                )
        if len(numerator) > len(denominator):
            raise KeyProblem(
                "controller.numerator",
                f"has the degree {len(numerator) - 1}, and the denominator {len(denominator) - 1}. "
                "Such a transfer function is improper, and no controller can compute it. Add a "
                "pole to the denominator, as a derivative has its filter.",
            )
        if len(denominator) > _MOST_POLES + 1:
            raise KeyProblem(
                "controller.denominator",
                f"has {len(denominator) - 1} poles, over the limit of {_MOST_POLES}. Write it as "
                "two controllers, of which one drives the other.",
            )
        while numerator[-1] == 0 and denominator[-1] == 0:
            numerator = numerator[:-1]
            denominator = denominator[:-1]
        return numerator, denominator


def _parsed(key: str, text: str) -> tuple[str, int | None]:
    """A signal's name, and the number of its element if it has one."""
    found = _ELEMENT.fullmatch(text)
    if found is None:
        raise KeyProblem(f"controller.{key}", f'is {text!r}. Write a signal, as "V" or "V[4]".')
    return found[1], None if found[2] is None else int(found[2])


def _elements(key: str, text: str, readable: Layout, size: int) -> Elements:
    """A bare signal has an element for each node. An element's number is that of the whole loop."""
    signal, element = _parsed(key, text)
    known = [name for name in readable if not name.startswith(ALL_NODES)]
    if signal not in known:
        remedy = f'Write drives = "{signal}" in the controller that sets it.'
        if signal in ("voltage_reference", "input_reference"):
            remedy = f"Write {signal} = ... in this table, or a number as the reference."
        raise KeyProblem(
            f"controller.{key}",
            f"nobody writes the signal '{signal}'.{suggestion(signal, known)} The loop has "
            f"{', '.join(known)}. {remedy}",
        )
    if element is None:
        count = readable.sizes[signal]
        if count != size and not (signal == "V" and count > size):
            raise KeyProblem(
                f"controller.{key}",
                f"'{signal}' has {count} elements, and this controller {size} nodes. Write one "
                f'element, as "{signal}[1]".',
            )
        return Elements(signal, tuple(range(size)))
    whole = ALL_NODES + signal if ALL_NODES + signal in readable else signal
    if not 1 <= element <= readable.sizes[whole]:
        raise KeyProblem(
            f"controller.{key}",
            f"there is no {signal}[{element}]. Write one from 1 to {readable.sizes[whole]}.",
        )
    return Elements(whole, (element - 1,))
