"""The signals of a stepped loop by name: which can be read and set, and with what values."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kpcosim.base.keys import counted
from kpcosim.base.signals import Layout, Limits, Vector, signal_of
from kpcosim.errors import InputError, suggestion
from kpcosim.laws.links import ENABLED, LINK_LOST, LINK_UP
from kpcosim.plants.grid import BREAKERS
from kpcosim.scenario.profiles.tracks import LEAST
from kpcosim.scenario.schema import SWITCHES
from kpcosim.simulation.experiment import Experiment
from kpcosim.simulation.loop import Loop
from kpcosim.simulation.stepping.panel import ControlPanel


class _Settable(NamedTuple):
    targets: tuple[Vector, ...]
    """Views into the panel, all of one size."""

    signal: str
    is_command: bool
    is_restricted: bool
    """Whether some finite values are wrong for it."""


class LoopSignals:
    """A name is a signal's, as `V`, or a column's, as `V[2]`."""

    def __init__(self, experiment: Experiment, loop: Loop, panel: ControlPanel) -> None:
        self._experiment = experiment
        self._loop = loop
        self._panel = panel
        self.outputs: dict[str, Vector] = panel.outputs.split(panel.part("outputs"))
        self.measured = self.outputs
        if loop.has_sensors:
            self.measured = panel.outputs.split(panel.part("measured"))
        self._values: dict[str, Vector] = panel.channels.split(panel.part("values"))
        self.readable = self._readable()
        self._settings = self._settable()
        self.settable = {name: len(each.targets[0]) for name, each in self._settings.items()}

    def read(self, name: str) -> Vector | float:
        if name in self.readable:
            return self.readable[name].copy()
        signal = signal_of(str(name))
        if signal not in self.readable:
            hint = suggestion(signal, self.readable) or f" There are {', '.join(self.readable)}."
            raise InputError(f"There is no signal {name!r}.{hint}")
        values = self.readable[signal]
        return float(values[_element(name, len(values))])

    def write(self, values: Mapping[str, Any]) -> None:
        """All of them, or none if one is wrong."""
        writes = []
        for name, value in values.items():
            setting = self._settings.get(name) or self._element_setting(name)
            writes.append((setting.targets, _checked(name, value, setting)))
        for targets, numbers in writes:
            for target in targets:
                target[...] = numbers

    def command_limits(self) -> Limits:
        """For each channel, those in which its controller keeps it."""
        channels = self._panel.channels
        upper = np.full(channels.size, np.inf)
        lower = -upper
        for each in self._experiment.controller.controllers:
            if each.design.limits:
                places = channels.indices([each.signal])[list(each.nodes)]
                lower[places] = each.design.limits.lower
                upper[places] = each.design.limits.upper
        return Limits(lower, upper)

    def _readable(self) -> dict[str, Vector]:
        panel = self._panel
        experiment = self._experiment
        found = dict(self.outputs)
        for name, start in experiment.timeline.start.items():
            if name in self._values and name not in (ENABLED, LINK_LOST):
                found[name] = self._values[name]
            elif name in experiment.references and name not in experiment.timeline.moved:
                found[name] = start
        found |= {name: self._values[name] for name in experiment.memory_signals}
        found["u_command"] = panel.part("commands")[panel.channels["u"]]
        found["u_mean"] = panel.part("means")[panel.channels["u"]]
        found |= {f"{name}_measured": values for name, values in self.measured.items()}
        found["lost"] = panel.part("measured")[-1:]
        return found

    def _settable(self) -> dict[str, _Settable]:
        panel = self._panel
        tasks = self._loop.tasks
        manual = panel.channels.split(panel.manual)
        driven = dict.fromkeys(["u", *(task.target.signal for task in tasks)])
        found = {name: _Settable((manual[name],), name, True, False) for name in driven}
        read = {name for task in tasks for name in task.channels}
        references = [name for name in (*self._experiment.references, LINK_UP) if name in read]
        for name in (*self._experiment.plant.inputs, *references):
            if name in driven or name not in self._values or name in self._profiled:
                continue
            targets = [self._values[name]]
            if name == "converter_on" and ENABLED in self._values:  # the controllers' copy
                targets.append(self._values[ENABLED])
            is_restricted = name in LEAST or name in SWITCHES
            found[name] = _Settable(tuple(targets), name, False, is_restricted)
        return found

    @property
    def _profiled(self) -> set[str]:
        events = self._experiment.scenario.get("events", ())
        return self._experiment.timeline.moved - {name for event in events for name in event}

    def _element_setting(self, name: str) -> _Settable:
        signal = signal_of(str(name))
        if signal not in self.settable:
            raise InputError(f"{name!r} cannot be set{self._why_not_settable(signal)}")
        whole = self._settings[signal]
        i = _element(name, self.settable[signal])
        setting = whole._replace(targets=tuple(target[i : i + 1] for target in whole.targets))
        self._settings[name] = setting
        return setting

    def _why_not_settable(self, signal: str) -> str:
        experiment = self._experiment
        choices = f"You can set {', '.join(self.settable)}."
        if signal in self._profiled:
            return ", since a profile drives it. Remove that profile."
        if signal in self.outputs:
            return f", since the plant puts it out. {choices}"
        if signal in experiment.references:
            return f", since no controller reads it. {choices}"
        is_our_grid = experiment.plant.grid and not experiment.plant.foreign
        if is_our_grid and signal in (*BREAKERS, "source_voltage", LINK_UP):
            return (
                ", since this scenario never changes it. Add an event at time 0 that sets it to "
                "its first value."
            )
        return f".{suggestion(signal, self.settable)} {choices}"


def _element(column: str, size: int) -> int:
    """Its place in its signal, from 0."""
    signal = signal_of(column)
    columns = Layout({signal: size}).columns()
    if column not in columns:
        raise InputError(f"There is no {column!r}. {signal} has {columns[0]} to {columns[-1]}.")
    return columns.index(column)


def _checked(name: str, value: Any, setting: _Settable) -> Any:
    if value is None and setting.is_command:
        return np.nan
    try:
        numbers = np.asarray(value)
    except ValueError:  # rows of different lengths
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "fiub":
        raise InputError(f"{name} takes numbers in SI units, not {reprlib.repr(value)}.")
    wanted = setting.targets[0].shape
    if numbers.shape != wanted and numbers.ndim:
        raise InputError(
            f"{name} takes {counted(wanted[0], 'value')} or one number, not the shape "
            f"{numbers.shape}."
        )
    if not all(map(math.isfinite, numbers.ravel().tolist())):  # sooner than NumPy, for a few
        raise InputError(f"{name} takes finite numbers, not {numbers.tolist()}.")
    if setting.is_restricted:
        _check_range(name, setting.signal, numbers)
    return numbers


def _check_range(name: str, signal: str, numbers: Vector) -> None:
    values = numbers.ravel().tolist()
    if signal in SWITCHES and not set(values) <= {0, 1}:
        raise InputError(f"{name} is a switch, and takes 0 or 1, not {numbers.tolist()}.")
    least, wanted = LEAST.get(signal, (-np.inf, ""))
    if min(values) < least:
        raise InputError(f"{name} takes values of {wanted}, not {min(values):g}.")
