"""From a firmware's sources to a shared library, which is cached."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from kpcosim.errors import BuildError, KeyProblem, SimulationError
from kpcosim.firmware import access, definitions, linking, loading
from kpcosim.firmware.access import Access, Interface, Named
from kpcosim.firmware.definitions import definitions_in
from kpcosim.firmware.linking import LINK_FLAGS, link
from kpcosim.firmware.loading import FirmwareVariable, LoadedFirmware
from kpcosim.firmware.project import CompileError, CProject
from kpcosim.host import releases
from kpcosim.host.cache import cached
from kpcosim.host.compiler import LIBRARY_SUFFIX
from kpcosim.host.isolation import SharedArray, isolated
from kpcosim.host.scratch import Scratch

_LIBRARY = f"firmware{LIBRARY_SUFFIX}"
_VARIABLES = "variables.json"
_LOAD_SECONDS = 60.0  # to load it and to try its variables, which takes milliseconds
_ERROR_IN_KEY = re.compile(r"<((?:controller|initial|simulation)\.[^>\n]+)>:[\d:]* error: (.*)")

_Examined = tuple[dict[str, FirmwareVariable], list[bool]]


@dataclass(frozen=True)
class Firmware:
    code: bytes
    """The shared library."""

    variables: Mapping[str, FirmwareVariable]
    """Those that can be set, by name."""

    whole_outputs: Sequence[bool]


def build_firmware(project: CProject, interface: Interface) -> Firmware:
    """Raises KeyProblem, with the user's file and line or with the key that is at fault."""
    fingerprint = project.fingerprint()

    def fill(folder: Path) -> None:
        code, settable = _compiled(project, interface)
        if project.fingerprint() != fingerprint:
            raise BuildError("The firmware's files changed while they were compiled. Try again.")
        found = _variables(code, settable, len(interface.outputs))
        (folder / _LIBRARY).write_bytes(code)
        (folder / _VARIABLES).write_text(json.dumps(found), encoding="utf-8")

    modules = (access, definitions, linking, loading)
    our_code = [Path(str(module.__file__)).read_bytes() for module in modules]
    entry = cached("firmware", [fingerprint, repr(interface), *LINK_FLAGS, *our_code], fill)
    variables, whole_outputs = json.loads((entry / _VARIABLES).read_text(encoding="utf-8"))
    return Firmware(
        code=(entry / _LIBRARY).read_bytes(),
        variables={name: FirmwareVariable(*values) for name, values in variables.items()},
        whole_outputs=whole_outputs,
    )


def _compiled(project: CProject, interface: Interface) -> tuple[bytes, list[Named]]:
    defined = [definitions_in(project.preprocessed(source)) for source in project.sources]
    with_all_variables = Access(project, defined, interface)
    with_all_variables.add_plain_variables()
    # Odd C may pass for a variable's definition. So only an error without those is the user's.
    with suppress(CompileError):
        return _linked(project, with_all_variables), with_all_variables.settable
    with_named_variables = Access(project, defined, interface)
    try:
        return _linked(project, with_named_variables), with_named_variables.settable
    except CompileError as error:
        if found := _ERROR_IN_KEY.match(error.messages):
            raise KeyProblem(found[1], _advice(found[1], found[2])) from None
        raise


def _advice(key: str, complaint: str) -> str:
    wanted = "a variable, a field or an array's element that holds one number"
    if key in ("controller.init", "controller.step"):
        wanted = "a function that takes no arguments"
    elif key != "controller.signals.u":
        wanted += ", and is not const"
    return f"the compiler says: {complaint}. Name {wanted}."


def _linked(project: CProject, access: Access) -> bytes:
    with Scratch() as folder:
        objects = []
        for name, text, included in access.files():
            file = folder / name
            file.write_text(text, encoding="utf-8")
            objects.append(file.with_suffix(".o"))
            # By option, since C text cannot spell each path: it has no escapes and no encoding.
            includes = [word for path in included for word in ("-include", str(path))]
            project.compile([*includes, "-c", file, "-o", objects[-1]])
        return link(objects, folder)


def _variables(code: bytes, settable: Sequence[Named], outputs: int) -> _Examined:
    begun = SharedArray((1,))
    with Scratch() as folder:
        examine = partial(_examined, code, folder / _LIBRARY, settable, outputs, begun)
        try:
            return isolated(examine, _LOAD_SECONDS)
        except SimulationError:
            count = int(begun.array[0])
    if not count:
        raise KeyProblem("controller.sources", "the firmware fails as it is loaded, before init.")
    key, name = settable[count - 1]
    raise KeyProblem(
        key or "controller.sources",
        f"{name} cannot be written before init. If it is a register at a fixed address, or lies "
        "behind a pointer, write a stub header that makes it a variable.",
    )


def _examined(
    code: bytes, file: Path, settable: Sequence[Named], outputs: int, begun: SharedArray
) -> _Examined:
    """In a child process. `begun` counts the variables, and so tells which one it died of."""
    firmware = LoadedFirmware(code, file)
    releases.release(firmware.unload)
    found = {}
    for number, named in enumerate(settable):
        begun.array[0] = number + 1
        if variable := firmware.examine(number):
            found[named.name] = variable
    return found, firmware.whole_outputs(outputs)
