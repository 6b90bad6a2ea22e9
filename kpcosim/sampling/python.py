"""A controller that is not traced: as the Python loop calls it, and as kernels for the analyses."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from operator import mul
from typing import Any

import numpy as np

from kpcosim.base.signals import Layout, Vector
from kpcosim.errors import InputError, SimulationError
from kpcosim.laws.faults import answering, described, place
from kpcosim.laws.law import Law, Samples, UnknownSignal, WatchedSamples, defines, first_state
from kpcosim.sampling.controller import Wiring
from kpcosim.sampling.discretization import in_memory
from kpcosim.sampling.stopping import held_rates, is_pair
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.differences import NumericKernel
from kpcosim.tracing.kernel import Kernel
from kpcosim.tracing.nests import Nest, leaves

_SAMPLES_TRIED = 64  # on which `vectorize` checks its work, so that a slower inner task shows
_SPREAD = (0.999, 1.001)  # of trial samples about typical ones: they differ, and meet no new limit


class PythonController:
    """An object with `init` and `step`, whose memory may be anything."""

    def __init__(self, controller: Any, wiring: Wiring) -> None:
        self.measured = wiring.outputs
        self.references = wiring.references
        self.size = len(wiring.start_input)
        self._controller = controller
        self._wiring = wiring
        self._of_measured = list(self.measured.items())
        self._of_references = list(self.references.items())
        self.time_of: Callable[[int], float] = partial(mul, wiring.period)
        """The time of a sample, by its number. A task puts its own clock here."""

    def start(self, measured: Vector, references: Vector) -> tuple[tuple[int, Any]]:
        """The memory is the number of the next sample, and the object's own."""
        samples = self._samples(0, measured, references)
        samples["u"] = self._wiring.start_input.copy()
        try:
            return ((0, self._controller.init(samples)),)
        except Exception as error:
            raise self._fault(0, error) from error

    def step(self, memory: Any, measured: Vector, references: Vector) -> tuple[Any, Vector]:
        k, state = memory
        samples = self._samples(k, measured, references)
        try:
            answer = self._controller.step(state, samples)
        except Exception as error:
            raise self._fault(k, error) from error
        if not is_pair(answer):
            raise self._refusal(k, f"must return (memory, u), not {answer!r:.60}")
        state, u = answer
        try:
            command = np.array(u, float, ndmin=1)
        except (TypeError, ValueError):
            command = None
        if u is None or command is None or command.shape != (self.size,):
            names = ", ".join(Layout({"u": self.size}).columns()[:4])
            wanted = f"{self.size} input values ({names})"
            raise self._refusal(k, f"must return {wanted}, not {u!r:.60}")
        return (k + 1, state), command

    def entry(self, memory: Any, name: str, size: int) -> Vector:
        """An array of the object's memory, row by row. One number stands for all of it."""
        k, state = memory
        arrays = leaves(state)
        values = np.ravel(arrays.get(in_memory(name, arrays), ()))
        if len(values) not in (1, size):
            problem = f"{name} had {size} values in its memory and now has {len(values)}"
            cause = f"{problem}, so it cannot be recorded."
            raise self._ending(max(k - 1, 0), cause, is_misuse=False)
        return np.full(size, values, dtype=float)

    def blame(self, memory: Any, measured: Vector, references: Vector) -> str:
        """The line at which the step from this memory has made a value that is not finite."""
        k, state = memory
        return origin_of_nan(self._controller, state, self._samples(k, measured, references))

    def _samples(self, k: int, measured: Vector, references: Vector) -> Samples:
        """Of copies, which the object may keep or change."""
        measured = measured.copy()
        references = references.copy()
        samples = Samples(time=self.time_of(k), period=self._wiring.period)
        for name, where in self._of_measured:
            samples[name] = measured[where]
        for name, where in self._of_references:
            samples[name] = references[where]
        return samples

    def _fault(self, k: int, error: Exception) -> Exception:
        if place(error) is None:  # found out by the code around it, as a state of a wrong shape is
            line = _answering(self._controller, "rates")
            return self._ending(k, f"{line}: {error}.", is_misuse=True)
        return self._ending(k, described(error), is_misuse=isinstance(error, UnknownSignal))

    def _refusal(self, k: int, problem: str) -> Exception:
        line = _answering(self._controller, "output")
        return self._ending(k, f"{line}: It {problem}.", is_misuse=True)

    def _ending(self, k: int, cause: str, *, is_misuse: bool) -> Exception:
        """What is wrong from the first sample on is bad input, and costs no rows."""
        text = f"The controller failed at sample {k} (t = {self.time_of(k):.6g} s): {cause}"
        return InputError(text) if is_misuse and k == 0 else SimulationError(text)


def origin_of_nan(controller: Any, memory: Any, samples: Samples) -> str:
    """The user's line that makes it, found by the same step with NumPy's warnings as errors."""
    try:
        with np.errstate(invalid="raise", divide="raise", over="raise"):
            controller.step(memory, samples)
    except Exception as error:
        return place(error) or _answering(controller, "output")
    return _answering(controller, "output")


def _answering(controller: Any, continuous: str) -> str:
    """The line at which the user's step returns, or else this method of a continuous law."""
    law = controller.law
    if defines(law, "implicit_step"):
        return answering(law, "implicit_step")
    is_continuous = defines(law, "output") and not defines(law, "step")
    return answering(law, continuous if is_continuous else "step")


def signals_asked_for(controller: Any, wiring: Wiring, typical: Mapping[str, Vector]) -> set[str]:
    """In a first step on typical signals, as far as it gets."""
    trial = copy.deepcopy(controller)
    samples = WatchedSamples(wiring.first_samples({**typical, "time": np.zeros(1)}))
    with suppress(Exception), np.errstate(all="ignore"):  # the run says what is wrong with it
        trial.step(trial.init(samples), samples)
    return samples.read


def memory_after_a_step(controller: Any, wiring: Wiring, typical: Mapping[str, Vector]) -> Any:
    """On typical signals. Only a step shows the size of an array that starts as one number."""
    trial = copy.deepcopy(controller)
    signals = {**typical, "time": np.zeros(1)}
    with np.errstate(all="ignore"):
        return trial.step(trial.init(wiring.first_samples(signals)), wiring.samples(signals))[0]


def agrees(
    kernels: TracedController,
    controller: Any,
    wiring: Wiring,
    typical: Mapping[str, Vector],
    count: int,
) -> bool:
    """Whether the kernels give what the object does, on samples that stray from typical ones."""
    python = PythonController(copy.deepcopy(controller), wiring)
    random = np.random.default_rng(0)
    memories: list[Any] = [None, None]
    both: list[Any] = [kernels, python]
    with np.errstate(all="ignore"):
        for k in range(count):
            signals = {n: x * random.uniform(*_SPREAD, len(x)) for n, x in typical.items()}
            signals["time"] = np.array([k * wiring.period])
            inputs = []
            for i, each in enumerate(both):
                measured = each.measured.join(signals)
                references = each.references.join(signals)
                if k == 0:
                    (memories[i],) = each.start(measured, references)
                memories[i], u = each.step(memories[i], measured, references)
                inputs.append(u)
            if not np.allclose(inputs[0], inputs[1], rtol=1e-7, atol=1e-10, equal_nan=True):
                return False
    return True


def vectorize(
    controller: Any, wiring: Wiring, typical: Mapping[str, Vector]
) -> TracedController | None:
    """The object on vectors, or None where its step is no fixed function of a fixed nest of reals.

    Whole numbers in its memory, such as a count of the samples, are held. So are its attributes.
    """
    held = copy.deepcopy(controller)
    measured = wiring.outputs
    references = wiring.timed

    def samples(m: Vector, r: Vector) -> Samples:
        return wiring.samples(wiring.split(m, r))

    def first(m: Vector, r: Vector) -> Any:
        return held.init(wiring.first_samples(wiring.split(m, r)))

    def start(m: Vector, r: Vector) -> list[Vector]:
        memory = first(m, r)
        if not nest.shapes.keys() <= leaves(memory).keys():  # as where a last sample is None
            memory = held.step(memory, samples(m, r))[0]
        return [nest.flatten(memory, strictly=False)]

    def step(memory: Vector, m: Vector, r: Vector) -> list[Vector]:
        nested = copy.deepcopy(nest.unflatten(memory))
        kept, u = copy.deepcopy(held).step(nested, samples(m, r))
        return [nest.flatten(kept, strictly=False), u]

    m = measured.join(typical)
    r = references.join({**typical, "time": 0.0})
    size = len(wiring.start_input)
    try:
        with np.errstate(all="ignore"):
            nest = Nest(held.step(first(m, r), samples(m, r))[0], reals_only=True)
            held = copy.deepcopy(controller)
            (vector,) = start(m, r)
            random = np.random.default_rng(0)
            # From that memory on, `step` and the object itself must give the same inputs.
            twin = copy.deepcopy(held)
            memory = copy.deepcopy(nest.unflatten(vector.copy()))
            for _ in range(_SAMPLES_TRIED):
                near = m * random.uniform(*_SPREAD, len(m))
                vector, u = step(vector, near, r)
                memory, wanted = twin.step(memory, samples(near, r))
                if np.size(u) != size or not np.allclose(u, wanted, rtol=1e-12, atol=1e-15):
                    return None
    except Exception:  # the run itself says what is wrong with it
        return None
    kept = nest.layout.size
    return TracedController(
        measured=measured,
        references=references,
        memory=nest.layout,
        size=size,
        start=NumericKernel(start, [len(m), len(r)], [kept]),
        step=NumericKernel(step, [kept, len(m), len(r)], [kept, size]),
    )


class NumericLaw(ContinuousLaw):
    @cached_property
    def output_rate(self) -> Kernel:
        def rate(*vectors: Vector) -> list[Vector]:
            return [self.output.jacobian(*vectors[:3]) @ np.concatenate(vectors[3:])]

        return NumericKernel(rate, 2 * self.output.input_sizes, self.output.output_sizes)


def numeric_continuous(law: Law, wiring: Wiring, typical: Mapping[str, Vector]) -> ContinuousLaw:
    """For a solver in Python. Its functions take the state c, the measured m and references r."""
    measured = wiring.outputs
    references = wiring.timed

    def samples(m: Vector, r: Vector, slopes: Vector | None = None) -> Samples:
        seen = wiring.samples(wiring.split(m, r))
        seen.slopes = None if slopes is None else measured.split(slopes)
        return seen

    def init(m: Vector, r: Vector) -> Any:
        return first_state(law, wiring.first_samples(wiring.split(m, r)))

    def kernel(function: Any, inputs: list[int], size: int) -> NumericKernel:
        def guarded(*vectors: Vector) -> list[Vector]:
            try:
                return [np.reshape(function(*vectors), size)]
            except Exception as error:
                raise SimulationError(f"the controller failed: {described(error)}") from error

        return NumericKernel(guarded, inputs, [size])

    m = measured.join(typical)
    r = references.join({**typical, "time": 0.0})
    with np.errstate(all="ignore"):
        nest = Nest(init(m, r)).widened(law.rates(init(m, r), samples(m, r, 0 * m)))
    n = nest.layout.size

    def start(m: Vector, r: Vector) -> Any:
        return nest.flatten(init(m, r))

    def output(c: Vector, m: Vector, r: Vector) -> Any:
        return law.limited(law.output(nest.unflatten(c), samples(m, r)))

    def rates(c: Vector, m: Vector, slopes: Vector, r: Vector) -> Any:
        return nest.flatten(held_rates(law, nest.unflatten(c), samples(m, r, slopes)))

    def project(c: Vector) -> Any:
        return nest.flatten(law.project(nest.unflatten(c)))

    return NumericLaw(
        measured=measured,
        references=references,
        start=kernel(start, [len(m), len(r)], n),
        output=kernel(output, [n, len(m), len(r)], law.size),
        rates=kernel(rates, [n, len(m), len(m), len(r)], n),
        project=kernel(project, [n], n),
        nominals=np.ones(n),
        state=nest.layout,
    )
