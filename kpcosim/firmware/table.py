"""`kind = "c"`: its keys, and from them the firmware compiled and wired."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from kpcosim.base.keys import Positive, counted, shown
from kpcosim.base.quantities import unit
from kpcosim.base.signals import TIME, Vector
from kpcosim.errors import KeyProblem
from kpcosim.firmware.access import Interface
from kpcosim.firmware.build import Firmware, build_firmware
from kpcosim.firmware.design import FirmwareDesign
from kpcosim.firmware.project import CProject
from kpcosim.firmware.signals import MappedVariable, c_name, variables_of, wired_copies
from kpcosim.firmware.wiring import FirmwareCopy, FirmwareSetting
from kpcosim.laws.law import Law
from kpcosim.laws.links import LINK_LOST, LINK_UP
from kpcosim.laws.table import OwnControllerTable
from kpcosim.plants.model import PlantModel
from kpcosim.sampling.design import ControllerDesign

_USUAL_TIMEOUT = 10.0  # seconds, for a step that takes microseconds on its own board
_MACRO = re.compile(r"[A-Za-z_]\w*(\([\w, .]*\))?", re.ASCII)


def _paths(value: Any) -> Any:
    paths = [value] if isinstance(value, str) else value
    if not isinstance(paths, list) or not all(isinstance(path, str) for path in paths):
        raise ValueError(f"is {shown(value)}. Write a list of paths, each in quotes.")
    return paths


def _defines(value: Any) -> Any:
    """A table, also from a list of `NAME` and `NAME=TEXT` as a compiler takes them."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        parts = [item.partition("=") for item in value]
        value = {name: text if equals else 1 for name, equals, text in parts}
    if not isinstance(value, dict):
        raise ValueError(f"is {shown(value)}. Write a table, as in {{ SIMULATION = 1 }}.")
    for name, text in value.items():
        if not _MACRO.fullmatch(name):
            raise ValueError(f"has '{name}', which is no name for a macro.")
        if not isinstance(text, str | int | float) or not str(text).isprintable():
            raise ValueError(f"gives {name} {shown(text)}. Write a number or one line of text.")
    return value


_Paths = Annotated[list[str], BeforeValidator(_paths)]


class FirmwareTable(OwnControllerTable):
    sources: _Paths
    headers: _Paths | None = None
    include_folders: _Paths | None = None
    defines: Annotated[dict[str, Any], BeforeValidator(_defines)] | None = None
    init: str | None = None
    step: str
    signals: dict[str, MappedVariable]
    timeout: Annotated[Positive, unit("s")] | None = None

    def law(self, plant: PlantModel, start: Mapping[str, Vector]) -> Law:
        """The bare one, for the start."""
        return Law()

    def completed(
        self, design: ControllerDesign, plant: PlantModel, start: Mapping[str, Vector]
    ) -> FirmwareDesign:
        references = design.wiring.references.without(LINK_UP, LINK_LOST) + TIME
        readable = plant.outputs + references
        copies = wired_copies(self.signals, readable, self.nodes or (), plant.port.size)
        interface = Interface(
            inputs=variables_of(self.signals, outputs=False),
            outputs=variables_of(self.signals, outputs=True),
            init=None if self.init is None else c_name("controller.init", self.init),
            step=c_name("controller.step", self.step),
        )
        values = self._parameter_values(interface, len(copies))
        firmware, interface = self._built(interface)
        read = {wire.signal for wire in copies[0].inputs}
        return FirmwareDesign(
            firmware=firmware,
            interface=interface,
            copies=tuple(_with_settings(copies, firmware, values)),
            measured=plant.outputs.only(name for name in plant.outputs if name in read),
            references=references.only(name for name in references if name in read),
            project=self._project(),
            step_timeout=self.timeout or min(plant.table.timeout, _USUAL_TIMEOUT),
            **{field.name: getattr(design, field.name) for field in fields(design)},
        )

    def _built(self, interface: Interface) -> tuple[Firmware, Interface]:
        """Plain variables need not be named to the compiler. Fields and elements must be."""
        project = self._project()
        firmware = build_firmware(project, interface)
        others = sorted((self.parameters or {}).keys() - firmware.variables.keys())
        if not others:
            return firmware, interface
        named = tuple(c_name(f"controller.parameters.{name}", name) for name in others)
        interface = replace(interface, parameters=named)
        return build_firmware(project, interface), interface

    def _project(self) -> CProject:
        if not self.sources:
            raise KeyProblem("controller.sources", "is empty. Write the firmware's C files.")
        defines = []
        for name, text in (self.defines or {}).items():
            value = int(text) if isinstance(text, bool) else text
            defines.append(f"{name}={value}")
        return CProject(
            sources=self._existing("sources", "file"),
            headers=self._existing("headers", "file"),
            include_folders=self._existing("include_folders", "folder"),
            defines=tuple(defines),
        )

    def _existing(self, key: str, kind: str) -> tuple[Path, ...]:
        paths = [Path(written).absolute() for written in getattr(self, key) or ()]
        exists = Path.is_file if kind == "file" else Path.is_dir
        for path in paths:
            try:
                problem = "" if exists(path) else f"there is no {kind} {path}."
            except OSError as error:
                problem = f"{path} cannot be read: {error.strerror}."
            if problem:
                raise KeyProblem(f"controller.{key}", problem)
        return tuple(dict.fromkeys(paths))

    def _parameter_values(self, interface: Interface, copies: int) -> dict[str, list[float]]:
        """One for each copy."""
        inputs = {named.name for named in interface.inputs}
        found = {}
        for name, value in (self.parameters or {}).items():
            key = f"controller.parameters.{name}"
            values = value if isinstance(value, list) else [value] * copies
            if name in inputs:
                raise KeyProblem(key, "gets a signal at each sample, so this would do nothing.")
            if not all(isinstance(each, int | float) for each in values):
                raise KeyProblem(key, f"is {shown(value)}. Write a number, with no unit.")
            if len(values) != copies:
                raise KeyProblem(
                    key,
                    f"has {counted(len(values), 'value')}, and the firmware runs in "
                    f"{counted(copies, 'copy', 'copies')}. Write one value, or one for each copy. "
                    f'Set an array\'s elements one by one, as in "{name}[0]" = 1.',
                )
            found[name] = values
        return found


def _with_settings(
    copies: Sequence[FirmwareCopy], firmware: Firmware, values: Mapping[str, list[float]]
) -> Iterator[FirmwareCopy]:
    for number, copy in enumerate(copies):
        settings = (_setting(firmware, name, each[number]) for name, each in values.items())
        yield copy._replace(settings=tuple(settings))


def _setting(firmware: Firmware, name: str, value: float) -> FirmwareSetting:
    variable = firmware.variables[name]
    is_fraction = isinstance(value, float) and math.isfinite(value)
    nearest = round(value) if variable.is_whole and is_fraction else value
    key = f"controller.parameters.{name}"
    if not variable.lowest <= nearest <= variable.highest:
        raise KeyProblem(
            key, f"is {shown(value)}, which does not fit. The variable holds {variable.range}."
        )
    if variable.is_whole and float(nearest) != nearest:
        raise KeyProblem(key, f"is {value}, which cannot be set exactly. Stay within ±2^53.")
    return FirmwareSetting(name, variable, float(nearest), value)
