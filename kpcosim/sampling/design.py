"""A scenario's controller: a law, and how it is to run."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from kpcosim.base.protocols import Controller
from kpcosim.base.signals import Layout, Limits, Matrix, Vector
from kpcosim.errors import InputError, KpcosimError
from kpcosim.laws.faults import described, failure, place
from kpcosim.laws.law import (
    ALL_NODES,
    Law,
    Samples,
    defines,
    first_state,
    parameter_names,
    prepared,
)
from kpcosim.laws.links import Exchange
from kpcosim.laws.stated_state import StatedEntry
from kpcosim.numerics.matrices import SMALL, Mask
from kpcosim.plants.nominal import NominalModel
from kpcosim.sampling.controller import Wiring, trace_continuous, trace_sampled
from kpcosim.sampling.discretization import Plain, in_memory
from kpcosim.sampling.links import Links
from kpcosim.sampling.python import (
    PythonController,
    agrees,
    memory_after_a_step,
    numeric_continuous,
    origin_of_nan,
    signals_asked_for,
    vectorize,
)
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.forms import same_form, with_coefficients
from kpcosim.tracing.methods import form_and_coefficients
from kpcosim.tracing.nests import Nest
from kpcosim.tracing.traced import TracingError

T = TypeVar("T")

_SAMPLES_TRIED = 4  # on which a trace must agree with a user's code: enough to pass its memory on
_PERIODS_KEPT = 500  # variants of one design, which bounds the memory that a scan takes
_FAR = 1e30  # beyond any input, and its square is still a number


@dataclass(frozen=True)
class ControllerDesign:
    """Change it with `dataclasses.replace`, and all that follows from it is made anew."""

    written: Law
    """With its parameters alone."""

    realize: Callable[[Any], Any]
    """From the law to an object with `init` and `step`."""

    wiring: Wiring
    limits: Limits | None
    model: NominalModel | None
    first_rest: Mapping[str, Vector] | None = None
    """The signals at which a grid starts."""

    first_signals: Mapping[str, Vector] = field(default_factory=dict)
    """Those that are known of another plant's start."""

    plain: Controller | None = None
    """A user's object with `init` and `step`. It runs in place of the law, which sets the start."""

    is_users_code: bool = False
    """True for a user's code, of which nothing is taken on trust."""

    compensated_delay: float = 0.0
    """The periods after its sample from which the realization expects its u to act."""

    exchange: Exchange = field(default_factory=Exchange)
    links: Links | None = None
    """The exchange knows their rate and delay. Their losses are drawn in `sampled` alone."""

    traced_like: "ControllerDesign | None" = None
    """A design that this is a variant of. Its trace serves, if only the numbers differ."""

    stated_entries: tuple[StatedEntry, ...] = ()
    """Of its first memory, in a run from the scenario's `[initial]`."""

    audited_entries: tuple[StatedEntry, ...] = ()
    """The same where they start nothing: `storage` must know them to judge such a run."""

    @cached_property
    def law(self) -> Law:
        try:
            law = prepared(
                self.written,
                self.model,
                period=float(self.wiring.period),
                limits=self.limits,
                size=len(self.wiring.start_input),
                link_exchange=self.exchange,
            )
            if self.stated_entries and self.runs_its_law:
                law.stated_entries = self.stated_entries
            if self.first_rest is not None:
                law.start_at(Samples(self.first_rest))
        except self.faults as error:
            raise InputError(f"{self.name} cannot be prepared: {described(error)}") from error
        return law

    def started(
        self, u: Vector, signals: Mapping[str, Vector], rest: Mapping[str, Vector] | None
    ) -> "ControllerDesign":
        """Told how its plant starts. What does not depend on that is kept, for a sweep's speed."""
        wiring = replace(self.wiring, start_input=u)
        twin = replace(self, wiring=wiring, first_signals=signals, first_rest=rest)
        may_depend_on_start = self.is_users_code or defines(self.written, "start_at")
        if "law" in vars(self) and not may_depend_on_start:
            vars(twin)["law"] = self.law
        return twin

    def starting_from(
        self, signals: Mapping[str, Vector], entries: tuple[StatedEntry, ...]
    ) -> "ControllerDesign":
        """Once it is opened: for a run with other first signals, and these in its first memory."""
        return replace(self, stated_entries=entries, traced_like=None) if entries else self

    @cached_property
    def memory_shapes(self) -> dict[str, tuple[int, ...]]:
        """The entries of its own memory, without the past samples that its realization keeps."""
        wiring = self.wiring
        samples = wiring.first_samples({**self._typical, "time": np.zeros(1)})
        with self._answering("init"), np.errstate(all="ignore"):
            own = Nest(copy.deepcopy(self.plain or self.law).init(samples))
            nest = None if self.why_not_traced else self.traced.nest
            whole = nest or Nest(memory_after_a_step(self._in_python(), wiring, self._typical))
        shapes = {name: whole.shapes.get(in_memory(name, whole.shapes)) for name in own.shapes}
        return {name: shape for name, shape in shapes.items() if shape is not None and all(shape)}

    @property
    def why_memory_is_hidden(self) -> str | None:
        """Why `memory_shapes` can be neither stated nor recorded, as only opening it has shown."""
        return None

    def exposing(self, keys: Mapping[str, str]) -> "ControllerDesign":
        """With access to the entries of these names, if it has them. A key is for a message."""
        return self

    def check_memory(self, key: str, entry: str, values: Vector) -> None:
        """Raises KeyProblem if the entry cannot hold them. NaN stands for no value."""

    def with_gains_of(self, other: "ControllerDesign") -> "ControllerDesign":
        return self._variant(written=other.written, plain=other.plain)

    def for_outputs(self, outputs: tuple[int, ...]) -> "ControllerDesign":
        """For a task of which only these outputs are used. It may leave out the others."""
        return self

    def unlimited(self) -> "ControllerDesign":
        """With limits all the same, far away, so that its trace stays as it is."""
        far = np.full(len(self.wiring.start_input), _FAR)
        return self._variant(limits=Limits(-far, far) if self.limits else None)

    def _variant(self, **changes: Any) -> "ControllerDesign":
        return replace(self, traced_like=self.traced_like or self, **changes)

    def at_period(self, period: float) -> "ControllerDesign":
        """A small one of ours is kept, since each set of loads asks for the same periods."""
        kept = self._at_periods
        if period in kept:
            return kept[period]
        variant = self._variant(wiring=replace(self.wiring, period=period))
        is_small = self.wiring.outputs.size <= SMALL
        if is_small and not self.is_users_code and len(kept) < _PERIODS_KEPT:
            kept[period] = variant
        return variant

    @cached_property
    def _at_periods(self) -> dict[float, "ControllerDesign"]:
        return {}

    @property
    def name(self) -> str:
        return type(self.plain or self.written).__name__

    @property
    def description(self) -> str | None:
        """What a report calls a user's controller."""
        return f"{self.name}, in Python" if self.is_users_code else None

    @property
    def parameters(self) -> dict[str, Any]:
        """A user's controller's real ones, as `controller.parameters` would have them."""
        if not self.is_users_code:
            return {}
        controller = self.plain or self.written
        parameters = {}
        for name in parameter_names(controller):
            value = getattr(controller, name)
            if isinstance(value, float | list | np.ndarray):
                array = np.asarray(value)
                if array.dtype.kind == "f" and array.size:
                    parameters[name] = array.tolist()
        return parameters

    @property
    def usual_gains(self) -> list[str]:
        """The parameters that `tune` moves unless it is told which."""
        # In Modelica's libraries, a name such as y_start is a first value, and no gain.
        values = self.parameters.items()
        return [name for name, value in values if np.any(value) and not name.endswith("_start")]

    @property
    def resolutions(self) -> Mapping[str, float] | None:
        """For code that may round: what one count is worth, of each signal where that is known."""
        return None

    @property
    def runs_its_law(self) -> bool:
        """False where the law only sets the start."""
        return self.plain is None

    def defines(self, method: str) -> bool:
        """Whether what runs is a law with this optional method."""
        return self.runs_its_law and defines(self.written, method)

    @property
    def is_discretized(self) -> bool:
        """Whether `controller.discretization` has a say."""
        return self.defines("output") and not any(map(self.defines, ("step", "implicit_step")))

    @property
    def cycle(self) -> int:
        """The number of samples after which its step repeats itself."""
        return self.links.every if self.links else 1

    @property
    def runs_in_child(self) -> bool:
        """Whether an analysis must ask another process for each step."""
        return False

    @property
    def why_no_implicit_loop(self) -> str | None:
        """Why its implicit step cannot be solved for together with a nominal model's, if so."""
        if not self.defines("implicit_step"):
            return "The law has no implicit_step, as the paper's two laws have."
        if not self.is_users_code:
            return None
        if self.why_not_traced:
            return f"The implicit loop needs a law that can be traced, and {self.why_not_traced}."
        if "time" in self.traced.references or not len(self.traced.step.coefficients):
            return "The implicit loop needs a law that reads no time, and has no if on a parameter."
        return None

    @property
    def timeout(self) -> float | None:
        """For foreign code, which runs in a child process: how long one step may take."""
        return None

    @property
    def can_be_refined(self) -> bool:
        """Whether ever faster sampling leads to a continuous law."""
        return self.continuous is not None

    def opened(
        self, signals: Mapping[str, Vector], stop_time: float, tolerance: float
    ) -> AbstractContextManager["ControllerDesign"]:
        """Ready to run, from these first signals."""
        return nullcontext(self)

    @property
    def traced(self) -> TracedController:
        """Raises InputError where there is none."""
        if isinstance(self._traced, str):
            advice = "" if self.plain is None else " Derive its class from kpcosim.Law."
            raise InputError(f"This needs a law that can be traced, and {self._traced}.{advice}")
        return self._traced

    @property
    def why_not_traced(self) -> str | None:
        return self._traced if isinstance(self._traced, str) else None

    def used_references(self, surely: bool) -> tuple[Layout, Mask]:
        """Its references, and the elements that its step may read, or `surely` does.

        Of code that is not traced, only the signals that it asks for in a first step are known.
        """
        if self.why_not_traced is None:
            step = self.traced.step
            uses = step.pattern(0, 2).sum(axis=0) + step.pattern(1, 2).sum(axis=0)
            return self.traced.references, np.ravel(uses) > 0
        references = self.wiring.references
        asked = signals_asked_for(self._in_python(), self.wiring, self._typical)
        if surely:  # of a whole signal, it may read any part
            asked = {name for name in asked if not str(name).startswith(ALL_NODES)}
        used = {name: name in asked for name in references}
        return references, references.join(used) > 0

    @property
    def coefficients(self) -> Vector:
        """At less cost than `traced`. They fit its kernels only where the counts agree."""
        return self._form_and_coefficients[1]

    @cached_property
    def _form_and_coefficients(self) -> tuple[object, Vector]:
        return form_and_coefficients((self.realize(self.law), self.wiring))

    def sampled(self, outputs: Layout) -> TracedController | PythonController:
        """For a plant with these outputs."""
        if self.links and self.links.loss_probability:
            lossy = partial(self.links.around, self.realize)
            return replace(self, realize=lossy, links=None).sampled(outputs)
        if self.why_not_traced is None:
            return self.traced
        return PythonController(self._in_python(), replace(self.wiring, outputs=outputs))

    @cached_property
    def vectorized(self) -> TracedController | None:
        """The sampled controller on vectors, with Jacobians. None where there is no such form."""
        if retuned := self._retuned():
            return retuned
        if self.why_not_traced is None:
            return self.traced
        return vectorize(self._in_python(), self.wiring, self._typical)

    def _retuned(self) -> TracedController | None:
        """The trace of `traced_like` with this design's numbers, if they are all that differs."""
        original = self.traced_like
        if original is None or not self.runs_its_law or original.why_not_traced:
            return None
        numbers = self.coefficients
        if len(numbers) != len(original.traced.step.coefficients):
            return None
        if not same_form(self._form_and_coefficients[0], original._form_and_coefficients[0]):
            return None
        return with_coefficients(original.traced, numbers)

    @cached_property
    def continuous(self) -> ContinuousLaw | None:
        """None for a controller that has only a discrete form."""
        if not self.defines("output"):
            return None
        law = copy.copy(self.law)
        vars(law)["discrete"] = False
        found = None
        if self.why_not_traced is None:
            with suppress(*self.faults):
                found = self._tried(partial(trace_continuous, law, self.wiring))
        if found:
            traced, nest = found
            if not self.defines("nominals"):
                return traced
            with self._answering("nominals"):
                nominals = nest.flatten(law.nominals(self.wiring.start_input))
                return replace(traced, nominals=nominals)
        try:
            return numeric_continuous(law, self.wiring, self._typical)
        except Exception as error:
            raise InputError(
                f"{self.name} fails in its continuous form: {described(error)}"
            ) from error

    def first_input(self, signals: Mapping[str, Vector]) -> Vector:
        """What the law gives at the start, and so has given before it."""
        law = self.law
        u = self.wiring.start_input
        if not defines(law, "output"):
            return u
        samples = Samples(
            {name: x.copy() for name, x in signals.items()}, time=0.0, period=law.period, u=u.copy()
        )
        # The run itself says what is wrong with a user's law.
        with suppress(*self.faults), np.errstate(all="ignore"):
            first = law.limited(law.output(first_state(law, samples), samples)) + 0 * u
            return np.where(np.isfinite(first), first, u).reshape(u.shape)
        return u

    def rest_input(self, references: Mapping[str, Vector]) -> Vector | None:
        """u*, for a law that holds one whatever the plant does."""
        with self._answering("rest_input"):
            u = self.law.rest_input(references)
            return None if u is None else np.full(self.law.size, u, dtype=float)

    def errors(self, samples: Samples) -> dict[str, float]:
        """The law's own figures of merit."""
        with self._answering("errors"):
            return {str(name): float(value) for name, value in self.law.errors(samples).items()}

    def storage(self, run: Mapping[str, Matrix]) -> Vector:
        """The law's part of a Lyapunov function, at each row."""
        with self._answering("storage"):
            law = copy.copy(self.law)
            law.stated_entries = self.audited_entries
            return np.reshape(law.storage(run), len(run["time"])).astype(float)

    @contextmanager
    def _answering(self, method: str) -> Iterator[None]:
        """Raises InputError, with the line, where a user's method fails or gives a wrong shape."""
        law = self.law
        try:
            yield
        except self.faults as error:
            raise failure(law, method, error) from error

    @property
    def faults(self) -> tuple[type[Exception], ...]:
        """What to catch of the law's code: of our own, nothing."""
        return (Exception,) if self.is_users_code else ()

    def _in_python(self) -> Any:
        """With a fresh copy of the law, which may keep something in its attributes."""
        if self.plain:
            return Plain(self.plain, self.stated_entries)
        return self.realize(replace(self).law)

    @cached_property
    def _typical(self) -> dict[str, Vector]:
        """Signals on which to try a user's code."""
        signals = self.wiring.outputs + self.wiring.references
        known = self.first_rest or self.first_signals
        return {n: np.array(known.get(n, np.ones(size))) for n, size in signals.sizes.items()}

    @cached_property
    def _traced(self) -> TracedController | str:
        """Or else why there is none."""
        if self.plain:
            return "the controller is a Python object"
        controller = self.realize(self.law)
        if not self.is_users_code:
            return trace_sampled(controller, self.wiring)
        try:
            traced = self._tried(partial(trace_sampled, controller, self.wiring))
        except Exception as error:
            cause = error.__cause__ if isinstance(error.__cause__, TracingError) else error
            problem = str(cause) if isinstance(cause, TracingError) else f"it raises {cause!r}"
            line = place(error)
            where = f" at {line}" if line else ""
            return f"{self.name} cannot be traced{where}: {problem.rstrip('.')}"
        with suppress(KpcosimError):  # on these samples the law fails, and so tells nothing
            if not agrees(traced, self._in_python(), self.wiring, self._typical, _SAMPLES_TRIED):
                return (
                    f"{self.name} gives other values when it is traced. Draw no random numbers, "
                    "keep nothing outside the state, and change no array through a slice of it"
                )
        return replace(traced, blame=partial(_blame, controller, self.wiring, traced))

    def _tried(self, tracer: Callable[..., T]) -> T:
        """A law that decides on a parameter's value is traced with the numbers put in."""
        with suppress(*self.faults):
            return tracer()
        return tracer(constant=True)


def _blame(controller: Any, wiring: Wiring, traced: TracedController, *vectors: Vector) -> str:
    """The user's line at which the step on these vectors makes a value that is not finite."""
    memory, measured, references = vectors
    signals = wiring.outputs + wiring.timed
    seen = signals.split(np.ones(signals.size))
    seen |= traced.measured.split(measured) | traced.references.split(references)
    assert traced.nest is not None
    return origin_of_nan(controller, traced.nest.unflatten(memory.copy()), wiring.samples(seen))
