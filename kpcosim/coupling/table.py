"""The keys of `[plant]` that make it of parts."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from kpcosim.base.keys import Names, shown
from kpcosim.errors import KeyProblem
from kpcosim.plants.fmu import PlantTable

GRID = "grid"
"""The name of `[grid]` as a part."""


def _pairs(value: Any) -> Any:
    example = 'Write pairs of an output and an input, as in [["battery.v", "drive.v"]].'
    if not isinstance(value, list):
        raise ValueError(f"is {shown(value)}. {example}")
    for number, pair in enumerate(value, 1):
        if not isinstance(pair, list | tuple) or [type(end) for end in pair] != [str, str]:
            raise ValueError(f"entry {number} is {shown(pair)}. {example}")
    return [tuple(pair) for pair in value]


class PartsTable(PlantTable):
    parts: dict[str, PlantTable] | None = None
    connections: Annotated[list[tuple[str, str]], BeforeValidator(_pairs)] | None = None
    ssp: str | None = None

    @property
    def is_coupled(self) -> bool:
        return bool(self.parts) or self.ssp is not None

    @property
    def foreign(self) -> bool:
        return super().foreign or self.is_coupled

    @property
    def all_signals(self) -> dict[str, Names]:
        """Those of the plant, and those that a part's table maps without the part's name."""
        signals = dict(self.signals or {})
        for part, table in (self.parts or {}).items():
            for signal, names in (table.signals or {}).items():
                if signal in signals:
                    key = f"plant.parts.{part}.signals.{signal}"
                    raise KeyProblem(key, "is mapped twice. List its variables in plant.signals.")
                if isinstance(names, str):
                    signals[signal] = f"{part}.{names}"
                else:
                    signals[signal] = [f"{part}.{name}" for name in names]
        return signals

    @property
    def takes_in_grid(self) -> bool:
        """Whether a `[grid]` is a part. Else it is the nominal model of the parts as a whole."""
        signals = self.all_signals
        names = [end for pair in self.connections or () for end in pair]
        for mapped in signals.values():
            names += [mapped] if isinstance(mapped, str) else mapped
        is_named = any(name.startswith(f"{GRID}.") for name in names)
        return self.is_coupled and (is_named or "u" not in signals)

    def check(self, has_grid: bool = False) -> None:
        if not self.is_coupled:
            if self.connections:
                raise KeyProblem("plant.connections", "needs [plant.parts]. Add the parts.")
            super().check()
            return
        for key in ("fmu", "modelica", "model"):
            if getattr(self, key) is not None:
                raise KeyProblem(
                    f"plant.{key}", "cannot stand beside parts. Move it to [plant.parts.NAME]."
                )
        for name, table in (self.parts or {}).items():
            key = f"plant.parts.{name}"
            if not name:
                raise KeyProblem("plant.parts", "has a part with no name. Give it one.")
            if name == GRID and has_grid:
                raise KeyProblem(key, "is the name of [grid] as a part. Choose another name.")
            table.check_source(key)
            if not table.foreign and self.ssp is None:
                raise KeyProblem(f"{key}.fmu", "is missing. Write fmu, or modelica and model.")
        signals = self.all_signals
        if has_grid and self.takes_in_grid:
            signals.setdefault("u", f"{GRID}.u")
        PlantTable(fmu="", signals=signals).check()
