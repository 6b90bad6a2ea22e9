"""All controllers of a loop. The paper's case is the smallest: one controller, on one clock."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from operator import methodcaller

import numpy as np

from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import InputError
from kpcosim.laws.law import Samples
from kpcosim.numerics.matrices import SMALL
from kpcosim.plants.grid import Grid
from kpcosim.sampling.clocks import SampleClock
from kpcosim.sampling.design import ControllerDesign
from kpcosim.sampling.driven import DrivenSignals
from kpcosim.sampling.hardware import Hardware, HardwareInLoop
from kpcosim.sampling.joined import Interconnection, in_continuous_time, in_lockstep
from kpcosim.sampling.placed import PlacedController
from kpcosim.sampling.rest import GridRest
from kpcosim.sampling.task import Task
from kpcosim.sampling.view import Tap, View
from kpcosim.solvers.closed_loop import ContinuousLaw
from kpcosim.tracing.controller import TracedController

_PERIODS_KEPT = 500  # variants of one system, which bounds the memory that a scan takes


@dataclass(frozen=True)
class ControlSystem:
    """Change it with `dataclasses.replace`, and all that follows from it is made anew."""

    controllers: tuple[PlacedController, ...]
    """In the order in which they run: one that drives a signal with no delay before its readers."""

    size: int
    """The number of the plant's inputs in u."""

    outputs: Layout
    references: Layout
    """Those of the scenario, and the switches that controllers are told of."""

    grid: Grid | None = None

    # What it is made of

    @property
    def designs(self) -> list[ControllerDesign]:
        return [each.design for each in self.controllers]

    @property
    def is_one_law(self) -> bool:
        """Whether one controller sees the loop's signals as they are, on whatever clocks."""
        return len(self.controllers) == 1 and self.controllers[0].view == View()

    @property
    def is_one_task(self) -> bool:
        """Whether that controller samples at 0, δ, 2δ and so on, as in the paper."""
        return self.is_one_law and self.clocks == [SampleClock(self.period)]

    @property
    def only(self) -> PlacedController:
        """For what is defined for one task alone. Raises InputError if there are more."""
        if not self.is_one_task:
            raise InputError(
                "This needs one controller on one clock, with no offset, drift or jitter. Write "
                "a scenario with one [controller] and one sampling.period."
            )
        return self.controllers[0]

    @cached_property
    def clocks(self) -> list[SampleClock]:
        every = (clock for each in self.controllers for clock in each.outputs_by_clock)
        return list(dict.fromkeys(every))

    @cached_property
    def period(self) -> float:
        """The shortest nominal one, in seconds."""
        return min(clock.period for clock in self.clocks)

    @property
    def keeps_step(self) -> bool:
        """Whether every sample is at a multiple of the shortest period."""
        return all(clock.keeps_step_with(self.period) for clock in self.clocks)

    @cached_property
    def driven(self) -> DrivenSignals:
        targets = tuple(Tap(each.signal, each.nodes) for each in self.controllers)
        return DrivenSignals(self.size, targets)

    @cached_property
    def drivers(self) -> dict[str, list[str]]:
        """For each controller by name, those whose outputs it reads."""
        between = self.driven.between_controllers
        writer = {
            (each.signal, node): each.name for each in self.controllers for node in each.nodes
        }
        found = {}
        for each in self.controllers:
            read = each.reads(between) if between else []
            found[each.name] = list(dict.fromkeys(writer[e] for e in read if e in writer))
        return found

    @cached_property
    def acting(self) -> set[str]:
        """The names of the controllers whose outputs reach the plant, at once or through others."""
        found = {each.name for each in self.controllers if each.drives == "u"}
        for _ in self.controllers:
            found |= {driver for name in found for driver in self.drivers[name]}
        return found

    @cached_property
    def hardware(self) -> HardwareInLoop:
        return HardwareInLoop(self.driven, tuple(each.hardware for each in self.controllers))

    @cached_property
    def limits(self) -> Limits | None:
        """Those that the laws keep u in."""
        return self.driven.input_limits([design.limits for design in self.designs])

    # What holds for its laws as a whole

    @property
    def has_users_code(self) -> bool:
        """True if it has a user's code, of which nothing is taken on trust."""
        return any(design.is_users_code for design in self.designs)

    @property
    def runs_its_law(self) -> bool:
        """False if it has a law that only sets the start."""
        return all(design.runs_its_law for design in self.designs)

    @property
    def rests_as_its_laws_say(self) -> bool:
        """The two copies of a link's state part on different clocks, which moves the rest."""
        parts = any(each.exchanges_between_clocks for each in self.controllers)
        return self.runs_its_law and self.hardware.keeps_the_rest and not parts

    @property
    def description(self) -> str | None:
        """What a report calls a user's only controller."""
        return self.designs[0].description if len(self.controllers) == 1 else None

    @property
    def why_not_traced(self) -> str | None:
        return next(filter(None, (design.why_not_traced for design in self.designs)), None)

    @property
    def why_no_implicit_loop(self) -> str | None:
        if not self.is_one_task:
            return "The paper's implicit loop has one controller on one clock."
        return self.designs[0].why_no_implicit_loop

    @property
    def timeout(self) -> float | None:
        return max(filter(None, (design.timeout for design in self.designs)), default=None)

    @property
    def can_be_refined(self) -> bool:
        return all(design.can_be_refined for design in self.designs)

    @property
    def cycle(self) -> int:
        """The number of steps after which `vectorized` repeats itself."""
        return int(np.lcm.reduce([design.cycle for design in self.designs]))

    @property
    def loss_probabilities(self) -> tuple[float, float]:
        """The largest of a sample, and of an exchange on a link."""
        on_links = [design.links.loss_probability for design in self.designs if design.links]
        return self.hardware.loss_probability, max(on_links, default=0.0)

    @property
    def jitter(self) -> float:
        """The largest of its clocks, in seconds."""
        return max(clock.jitter_bound for clock in self.clocks)

    @property
    def random_effects(self) -> tuple[str, ...]:
        """The names of what makes its timing random."""
        of_samples, of_exchanges = self.loss_probabilities
        effects = {
            "jitter": self.jitter,
            "lost samples": of_samples,
            "lost exchanges": of_exchanges,
        }
        return tuple(name for name, present in effects.items() if present)

    # Variants

    def at_period(self, period: float) -> "ControlSystem":
        """With all periods and offsets scaled, so that this is the shortest.

        A small one of ours is kept, since each set of loads asks for the same periods.
        """
        kept = self._at_periods
        if period in kept:
            return kept[period]
        variant = self._with(lambda each: each.rescaled(self.period, period))
        if self.outputs.size <= SMALL and not self.has_users_code and len(kept) < _PERIODS_KEPT:
            kept[period] = variant
        return variant

    @cached_property
    def _at_periods(self) -> dict[float, "ControlSystem"]:
        return {}

    def with_gains_of(self, others: Iterable[PlacedController]) -> "ControlSystem":
        designs = {each.name: each.design for each in others}
        return self._with(
            lambda each: replace(each, design=each.design.with_gains_of(designs[each.name]))
        )

    def without_input_limits(self) -> "ControlSystem":
        def freed(each: PlacedController) -> PlacedController:
            return replace(each, design=each.design.unlimited()) if each.drives == "u" else each

        return self._with(freed)

    def without_jitter(self) -> "ControlSystem":
        def on_time(each: PlacedController) -> PlacedController:
            return replace(each, clocks=tuple(replace(clock, jitter=None) for clock in each.clocks))

        return self._with(on_time) if self.jitter else self

    def with_delays_alone(self) -> "ControlSystem":
        on_time = self.without_jitter()
        return on_time._with(lambda each: replace(each, hardware=each.hardware.linear()))

    def with_ideal_hardware(self) -> "ControlSystem":
        return self.without_jitter()._with(lambda each: replace(each, hardware=Hardware()))

    def started(
        self, signals: Mapping[str, Vector], rest: Mapping[str, Vector] | None
    ) -> "ControlSystem":
        """Told the first value of each signal, and the rest at which a grid starts."""

        def told(each: PlacedController) -> PlacedController:
            seen = each.seen(signals)
            seen_rest = None if rest is None else each.seen(rest)
            return replace(each, design=each.design.started(seen["u"], seen, seen_rest))

        twin = self._with(told)
        if "_grid_rest" in vars(self) and not self.has_users_code:  # the start has no say in it
            vars(twin)["_grid_rest"] = self._grid_rest
        return twin

    @contextmanager
    def opened(
        self, signals: Mapping[str, Vector], stop_time: float, tolerance: float
    ) -> Iterator["ControlSystem"]:
        """Ready to run, from these first signals."""
        with ExitStack() as stack:

            def ready(each: PlacedController) -> PlacedController:
                opening = each.design.opened(each.seen(signals), stop_time, tolerance)
                design = stack.enter_context(opening)
                return each if design is each.design else replace(each, design=design)

            yield self._with(ready)

    def _with(self, change: Callable[[PlacedController], PlacedController]) -> "ControlSystem":
        changed = tuple(map(change, self.controllers))
        if all(new is old for new, old in zip(changed, self.controllers, strict=True)):
            return self
        twin = replace(self, controllers=changed)
        if "drivers" in vars(self):  # no variant changes who reads whom
            vars(twin)["drivers"] = self.drivers
        return twin

    # The forms in which it runs

    def tasks(self, outputs: Layout) -> list[Task]:
        """For a plant with these outputs, in the order in which they run."""
        found = []
        for each in self.controllers:
            found += each.tasks(methodcaller("sampled", each.view.layout(outputs)))
        return found

    @cached_property
    def continuous(self) -> ContinuousLaw | None:
        """None if a controller has only a discrete form."""
        laws = [design.continuous for design in self.designs]
        if self.is_one_law:
            return laws[0]
        if None in laws:
            return None
        return in_continuous_time(self._connections, [law for law in laws if law])

    @cached_property
    def vectorized(self) -> TracedController | None:
        """On vectors and with Jacobians, as if all shared a clock. None if one has no such form."""
        controllers = [design.vectorized for design in self.designs]
        if self.is_one_law:
            return controllers[0]
        if None in controllers:
            return None
        return in_lockstep(self._connections, [each for each in controllers if each])

    @property
    def _connections(self) -> Interconnection:
        views = tuple(each.view for each in self.controllers)
        return Interconnection(views, self.driven, self.outputs, self.references)

    # Where it starts and rests

    def first_commands(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """u and the signals between controllers at the start, and so before their first samples."""
        outputs = self.driven.outputs(signals)
        for number, each in enumerate(self.controllers):
            seen = each.seen({**signals, **self.driven.assembled(outputs)})
            outputs[number] = each.design.first_input(seen)
        return self.driven.assembled(outputs)

    def held_inputs(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """The driven signals with u* of each law that holds one, and else as they are."""
        outputs = self.driven.outputs(signals)
        for number, each in enumerate(self.controllers):
            held = each.design.rest_input(each.seen(signals))
            if held is not None:
                outputs[number] = held
        return self.driven.assembled(outputs)

    def rest(self, signals: Mapping[str, Vector]) -> dict[str, Vector]:
        """A grid's state and the driven signals at rest under these loads, limits aside.

        Raises NoEquilibrium.
        """
        return self._grid_rest(signals)

    @cached_property
    def _grid_rest(self) -> GridRest:
        assert self.grid is not None
        return GridRest(self.controllers, self.driven, self.grid, self.references)

    def errors(self, samples: Samples) -> dict[str, float]:
        """The laws' own figures of merit. Of several with one name it is the largest."""
        found: dict[str, float] = {}
        for each in self.controllers:
            seen = Samples(each.seen(samples), period=each.design.wiring.period)
            for name, value in each.design.errors(seen).items():
                found[name] = max(value, found[name]) if name in found else value
        return found
