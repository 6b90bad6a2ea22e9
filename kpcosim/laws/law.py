"""The class on which every control law is written, ours and the user's."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from kpcosim.base.signals import Limits, Vector, limited
from kpcosim.errors import InputError, suggestion
from kpcosim.laws.links import ENABLED, Exchange
from kpcosim.laws.stated_state import StatedEntry, with_entries
from kpcosim.plants.graphs import Edges
from kpcosim.tracing.methods import Array, Arrays, Parametric

ALL_NODES = "all_"
"""Before a signal's name: the whole of it, for a controller that has only some of the nodes."""


class Samples(dict[str, Array]):
    """The plant's outputs and the references by name, with `time` and `period` in seconds."""

    slopes: Arrays | None = None
    asked_converter_on = False

    def get(self, name: str, default: Any = None) -> Array:
        if name == "converter_on" and name in self:
            return self[name]
        return super().get(name, default)

    def __contains__(self, name: object) -> bool:
        has = super().__contains__
        return has(name) or (name == "converter_on" and (has(ENABLED) or has("I")))

    def rate(self, name: str) -> Array:
        """An output's derivative. Sampled, it is the change since the last sample over δ."""
        if self.slopes is None:
            raise InputError("A signal's rate can be read in a law's `rates` alone.")
        return self.slopes[name]

    def __missing__(self, name: str) -> Array:
        if name in self:  # converter_on
            self.asked_converter_on = True
            return self[ENABLED] if ENABLED in self else np.ones(len(self["I"]))
        hint = suggestion(str(name), self) or f" There are {', '.join(self)}."
        raise UnknownSignal(name, f"there is no signal {name!r}.{hint}")


class WatchedSamples(Samples):
    """Notes which signals are read."""

    def __init__(self, samples: Arrays) -> None:
        super().__init__(samples)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Array:
        self.read.add(name)
        return super().get(name, default)


class UnknownSignal(KeyError):
    def __str__(self) -> str:
        return str(self.args[1])


class Law(Parametric):
    """A control law, written once in NumPy. kpcosim traces it, and so compiles and linearizes it.

    The class's own attributes are the law's parameters, with their defaults. A continuous law
    ẋ = f(x, y), u = g(x, y) defines `init`, `rates` and `output`. A discrete law defines `init`
    and `step`. A law may define both forms. All other methods are optional, and a study that
    needs one that is not there says so.

    `samples` maps the name of each output and reference to an array with a value for each node,
    and holds `time` and `period` in seconds. `V` goes on with the buses, if a grid has any, so the
    converters' own voltages are `samples["V"][: self.size]`. A state is an array, or any nest of
    arrays.

    A controller with `nodes` has those alone in each such array. `samples["all_V"]` and so on are
    the whole signals. What other controllers drive is there too, under its name.

    `samples["converter_on"]` is 0 for a converter that is stopped, and else 1. Unless a law reads
    it, a stopped converter's entries of the state stand still, so that they do not wind up.

    Args:
        **parameters: Values in place of the defaults. A list becomes an array.

    Raises:
        InputError: The law has no parameter of that name.

    Example:
        >>> class VoltagePI(kpcosim.Law):
        ...     kp = 0.1  # V/V
        ...     ki = 20.0  # 1/s
        ...
        ...     def error(self, samples):
        ...         V = samples["V"]
        ...         return samples["voltage_reference"] - V[: self.size]
        ...
        ...     def init(self, samples):
        ...         return samples["u"]
        ...
        ...     def rates(self, x, samples):
        ...         return self.ki * self.error(samples)
        ...
        ...     def output(self, x, samples):
        ...         return x + self.kp * self.error(samples)
        >>> result = kpcosim.run("buck", controller=VoltagePI(ki=5.0))
    """

    period: Array = 0.0
    """The sampling period in seconds."""

    discrete: bool = True
    """False in the continuous run, for a law with both forms whose `init` differs between them."""

    size: int = 0
    """The number of inputs that the law sets."""

    limits: Limits | None = None
    """The lowest and highest u, as `limits.lower` and `limits.upper`. u is always kept inside."""

    limits_itself: bool = False
    """True for a law whose step keeps u inside `limits`, which spares doing that twice."""

    holds_when_stopped: bool = True
    """False for a law whose state may go on while its converter is stopped."""

    link_exchange: Exchange = Exchange()
    """Carries one value from each node over the links of `linked_nodes`."""

    implicit_signals: tuple[str, ...] = ()
    """The outputs of which `implicit_step` takes three samples."""

    idle_modes: int = 0
    """How many modes of the state of `implicit_step` never reach u."""

    stated_entries: tuple[StatedEntry, ...] = ()
    """Those of the scenario's `[initial]`, which replace what `init` gives."""

    def __init__(self, **parameters: Any) -> None:
        known = parameter_names(self)
        unknown = [name for name in parameters if name not in known]
        if unknown:
            name = unknown[0]
            listed = f" Its parameters are {', '.join(known)}." if known else ""
            hint = suggestion(name, known) or listed
            raise InputError(
                f"{type(self).__name__} has no parameter '{name}'.{hint} To add one, declare it "
                f"in the class with its default, as in '{name} = 1.0'."
            )
        vars(self).update(parameters)

    def prepare(self, grid: Any) -> None:
        """Work out attributes from the parameters and `period`. This is not traced.

        `grid` is None for a plant that has no `[grid]` or `[port_hamiltonian]`. Else it has that
        table's values under the table's keys, and a grid's `incidence` matrix.
        """

    def init(self, samples: Samples) -> Any:
        """The first state. Here `samples["u"]` is the input with which the plant starts."""
        return {}

    def rates(self, state: Any, samples: Samples) -> Any:
        """The state's derivative, in the state's form. It may use `samples.rate(name)`."""
        return {}

    def output(self, state: Any, samples: Samples) -> Array:
        """u of the continuous law."""
        raise NotImplementedError

    def step(self, memory: Any, samples: Samples) -> tuple[Any, Array]:
        """The discrete law: the new memory, and the u to hold until the next sample."""
        raise NotImplementedError

    def implicit_step(
        self, memory: Arrays, a: Arrays, b: Arrays, c: Arrays, now: Samples
    ) -> tuple[dict[str, Array], Array]:
        """In place of `step`: the new memory and u, from three consecutive samples, oldest first.

        The last of them is yet to come, so `controller.realization` says how to do without it.
        `now` holds the references, and what a feed-forward takes as the present.
        """
        raise NotImplementedError

    def linked_nodes(self) -> Edges:
        """The pairs of nodes, from 1, that a communication link joins. This is not traced."""
        return ()

    def limited(self, u: Array) -> Array:
        """u within `limits`. What this cuts off serves to keep an integrator from winding up."""
        return limited(u, self.limits)

    def project(self, state: Any) -> Any:
        """The nearest state that the law allows."""
        return state

    def rest(self, samples: Samples) -> Array:
        """A value for each input, which is zero where the loop rests. `samples` holds `u` too.

        A `[grid]` starts at that point. Without this method it starts with V = V*.
        """
        if "voltage_reference" in samples:
            return samples["V"][: self.size] - samples["voltage_reference"]
        return samples["u"] - samples["input_reference"]

    def rest_input(self, references: Arrays) -> Vector | None:
        """u*, for a law that holds one whatever the plant does."""
        return None

    def start_at(self, rest: Samples) -> None:
        """Is told the outputs and the u at which a `[grid]` starts. This is not traced."""

    def errors(self, samples: Samples) -> dict[str, float]:
        """The law's own figures of merit at the end of a run, such as `sharing_error`."""
        return {}

    def storage(self, run: Arrays) -> Vector:
        """The law's part of a Lyapunov function. `run` has a row of each signal for each sample."""
        raise NotImplementedError

    def nominals(self, u: Vector) -> Any:
        """The size of the state, in its form, by which a solver judges its errors."""
        raise NotImplementedError

    def well_posedness(self, step: Array, B: Array, C: Array) -> Array:
        """The matrix of an implicit step's unknowns, around a plant whose own block is `step`."""
        raise NotImplementedError


def first_state(law: Law, samples: Samples) -> Any:
    return with_entries(law.init(samples), law.stated_entries)


def defines(law: object, method: str) -> bool:
    """Whether a law has this optional method. A plain controller has none that counts."""
    return isinstance(law, Law) and getattr(type(law), method) is not getattr(Law, method)


def parameter_names(law: object) -> list[str]:
    """The public data attributes of its classes, the base first, and then its own."""
    names: list[str] = []
    for kind in reversed(type(law).__mro__):
        if kind not in Law.__mro__:
            names += vars(kind).get("__annotations__", ())
            names += vars(kind)
    names += vars(law)

    set_by_kpcosim = vars(Law) if isinstance(law, Law) else ()

    def is_parameter(name: str) -> bool:
        if name.startswith("_") or name in set_by_kpcosim:
            return False
        return not hasattr(getattr(type(law), name, None), "__get__")  # a method or a property

    return [name for name in dict.fromkeys(names) if is_parameter(name)]


def prepared(law: Law, model: object, **told: Any) -> Law:
    """A copy that is ready to run, with each parameter and all that it is `told` an attribute."""
    twin = copy.copy(law)
    parameters = {name: getattr(law, name) for name in parameter_names(law) if hasattr(law, name)}
    vars(twin).update(_as_arrays(parameters), **told)
    twin.prepare(model)
    return twin


def _as_arrays(parameters: Mapping[str, Any]) -> dict[str, Any]:
    def converted(value: Any) -> Any:
        if not isinstance(value, list | np.ndarray) or not len(value):
            return value
        try:
            array = np.array(value)
        except ValueError:  # rows of different lengths
            return value
        return array if array.dtype.kind in "bif" else value

    return {name: converted(value) for name, value in parameters.items()}
