"""A scenario's plant: a nominal model, a user's FMU, or both."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from kpcosim.backends.choice import BuiltFmu
from kpcosim.base.signals import Layout, Vector
from kpcosim.base.units import SIGNAL_UNITS
from kpcosim.errors import KeyProblem
from kpcosim.plants.fmu import FmuPlant, PlantTable
from kpcosim.plants.grid import Grid
from kpcosim.plants.nominal import NominalModel
from kpcosim.plants.ports import Port
from kpcosim.plants.state_model import StateModel
from kpcosim.plants.verification import verify


@dataclass(frozen=True)
class PlantModel:
    table: PlantTable
    port: Port
    inputs: Layout
    outputs: Layout
    nominal: NominalModel | None
    loaded: FmuPlant | None
    """The user's FMU, or the nominal model's once that is built."""

    built: BuiltFmu | None = None
    """The nominal model's FMU, if it was built elsewhere."""

    state: Mapping[str, Vector] = field(default_factory=dict)
    """Where the nominal model starts."""

    starts_from_zero: bool = False
    """True for a grid that does not start at rest."""

    first_outputs: Mapping[str, Vector] = field(default_factory=dict)
    """Of a user's FMU, these are known once it has been tried."""

    grid_part: Grid | None = None
    """A grid that is one of several parts. A law may be designed on it, but it is no surrogate."""

    state_model: StateModel | None = None
    """What was read from the FMU for a controller with a metric. It is no surrogate either."""

    @property
    def foreign(self) -> bool:
        return self.table.foreign

    @property
    def grid(self) -> Grid | None:
        return self.nominal if isinstance(self.nominal, Grid) else self.grid_part

    @property
    def design_model(self) -> NominalModel | None:
        """What a controller may know of the plant."""
        return self.nominal or self.grid_part or self.state_model

    @property
    def fmu(self) -> FmuPlant:
        assert self.loaded is not None, "this needs an experiment that is opened with its FMU"
        return self.loaded

    @property
    def signal_units(self) -> dict[str, str]:
        """Those that are known, besides `SIGNAL_UNITS`. Such a signal is in its FMU's own unit."""
        units = {}
        if self.loaded and self.foreign:
            binding = self.loaded.binding
            channels = iter((*binding.input_channels, *binding.output_channels))
            for name, size in (*binding.inputs.sizes.items(), *binding.outputs.sizes.items()):
                declared = {channel.variable.unit for channel in islice(channels, size)}
                if name not in SIGNAL_UNITS and len(declared) == 1:
                    units[name] = declared.pop()
        units["input_reference"] = units["u"] = self.port.input_unit or units.get("u")
        return {name: unit for name, unit in units.items() if unit}

    def require(self, names: Iterable[str], sizes: Layout | None = None, advice: str = "") -> None:
        """Outputs that a law measures. By default each has a value for each input."""
        known = dict(self.grid.outputs.sizes) if self.grid else {}
        if sizes:
            known |= sizes.sizes
        for name in names:
            key = f"plant.signals.{name}"
            size = known.get(name, self.port.size)
            if name not in self.outputs:
                raise KeyProblem(
                    key, f"is missing, and the controller measures it. Map it{advice}."
                )
            count = self.outputs.sizes[name]
            if count != size:
                raise KeyProblem(
                    key, f"has {count} variables. Write {size}: one for each input in u."
                )

    def starting(self, state: Mapping[str, Vector]) -> "PlantModel":
        assert self.nominal is not None
        outputs = self.nominal.observe({name: state[name] for name in self.nominal.states})
        return replace(self, state=state, first_outputs={} if self.foreign else outputs)

    def with_fmu(self) -> "PlantModel":
        """Builds the nominal model's, unless there is one."""
        if self.loaded is not None or self.nominal is None:
            return self
        fmu = FmuPlant.nominal(self.table, self.nominal, self.state, self.built)
        return replace(self, loaded=fmu)

    def tried(
        self,
        folder: Path,
        start: Mapping[str, Vector],
        stop_time: float,
        period: float,
        tolerance: float,
    ) -> tuple["PlantModel", list[str]]:
        """With its FMU, unpacked in `folder`, ready to run. Also gives what a first look shows."""
        first = self.fmu.binding.inputs.join(start)
        # A discrete map on its derivatives finishes the period that a run stops in.
        stop_time += period
        fmu = replace(
            self.fmu, folder=folder, start_inputs=first, stop_time=stop_time, tolerance=tolerance
        )
        warnings = [*fmu.description.warnings, *fmu.binding.warnings]
        if not self.foreign:
            assert self.nominal is not None
            return replace(self, loaded=fmu), warnings + verify(fmu, self.nominal)
        fmu = fmu.probed(period)
        first_outputs = self.outputs.split(fmu.first_look.outputs)
        return replace(self, loaded=fmu, first_outputs=first_outputs), warnings + fmu.notes(period)
