"""An SSP archive as one description, for `inspect` and `init`."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kpcosim.coupling.building import whole_description
from kpcosim.coupling.connections import wires_of
from kpcosim.coupling.parts import FmuPart
from kpcosim.coupling.ports import Ports
from kpcosim.coupling.ssp.reading import SspSystem, read_ssp
from kpcosim.errors import InputError
from kpcosim.fmi.description import Description, Structure, file_hash
from kpcosim.fmi.variables import Variable


class Overview(NamedTuple):
    description: Description
    """Its inputs are those that no connection feeds."""

    system: SspSystem
    ports: Ports


def is_ssp(path: Path) -> bool:
    return path.suffix.lower() == ".ssp"


def overview(path: Path) -> Overview:
    """Also of parts that cannot run on this machine. Raises InputError."""
    system = read_ssp(path)
    parts = {
        name: FmuPart.of(name, each.description, each.description.interfaces[0], each.parameters)
        for name, each in system.components.items()
    }
    wires, warnings = wires_of(system.connections, parts)
    ports = Ports.of(system.ports, parts)
    fed = {wire.target.identity[:2] for wire in (*wires, *ports.wires)}
    variables = list(ports.variables)
    states = []
    for part in parts.values():
        named: dict[str, Variable] = {}
        for variable in part.variables:
            setting = part.fmu.binding.settings.get(variable.key)
            start = variable.start
            if setting:
                start = setting.values if variable.shape else setting.values[0]
            is_fed = (part.name, variable.key) in fed
            named[variable.name] = replace(
                variable,
                name=f"{part.name}.{variable.name}",
                reference=len(variables) + len(named),
                causality="local" if is_fed else variable.causality,
                start=start,
                sized_by=(),
            )
        variables += named.values()
        states += [(named[x.name], named[dx.name]) for x, dx in part.fmu.binding.states]
    own = [each.description for each in system.components.values()]
    description = replace(
        whole_description(list(parts.values()), variables),
        path=path,
        sha256=file_hash(path),
        model_name=system.name or path.stem,
        tool=system.tool,
        interfaces=tuple(sorted({face for each in own for face in each.interfaces})),
        platforms=tuple(sorted(set.intersection(*(set(each.platforms) for each in own)))),
        has_sources=all(each.has_sources for each in own),
        warnings=(*dict.fromkeys(system.warnings), *warnings),
        structure=Structure(tuple(states), {}, (), 0),
    )
    return Overview(description, system, ports)


def description_to_control(path: Path) -> Description:
    """For a guess at the signals. A system with inputs and outputs of its own offers only those.

    Raises InputError if a part cannot run here.
    """
    description, system, ports = overview(path)
    for name, component in system.components.items():
        if obstacle := component.description.obstacle():
            raise InputError(f"{path}: in the part '{name}': {obstacle}")
    variables = description.variables
    if {each.causality for each in ports.variables} == {"input", "output"}:
        parameters = (each for each in variables if each.causality == "parameter")
        variables = (*ports.variables, *parameters)
    structure = Structure((), {}, (), 0)
    return replace(description, variables=variables, structure=structure, interfaces=("me",))
