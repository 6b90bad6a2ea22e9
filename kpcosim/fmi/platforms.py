"""Which of an FMU's libraries is for this machine."""

from collections.abc import Iterable

_ELF = b"\x7fELF"
_MACH_O = b"\xcf\xfa\xed\xfe"
_ELF_MACHINES = {3: "x86", 40: "aarch32", 62: "x86_64", 183: "aarch64"}
_MACH_O_MACHINES = {7: "x86_64", 12: "aarch64"}
_SYSTEMS = {"win": "Windows", "linux": "Linux", "darwin": "macOS"}

HEAD_BYTES = 20


def own_tuple() -> str:
    """Such as `x86_64-linux`."""
    import fmpy

    return str(fmpy.platform_tuple)


def own_folders(version: int) -> list[str]:
    """Under `binaries/`, the right one first.

    In FMI 2, `linux64` means x86-64, and ARM has a folder as in FMI 3 (2.0.5, section 2.3). But
    FMPy takes the first name on ARM too, and so do the tools that follow it.
    """
    import fmpy

    if version == 3:
        return [own_tuple()]
    folders = [str(fmpy.platform), own_tuple()]
    return folders[::-1] if own_tuple().startswith("aarch") else folders


def other_processor(head: bytes) -> str | None:
    """The processor that a library's first bytes name, if it is not this machine's."""
    found = None
    if head.startswith(_ELF) and len(head) == HEAD_BYTES:
        found = _ELF_MACHINES.get(head[18])
    elif head.startswith(_MACH_O) and len(head) == HEAD_BYTES:
        found = _MACH_O_MACHINES.get(head[4])
    return None if found == own_tuple().partition("-")[0] else found


def systems_of(folders: Iterable[str]) -> list[str]:
    """The operating systems that these folders of `binaries/` are for."""
    names = [folder.rpartition("-")[2] for folder in folders]
    return [title for key, title in _SYSTEMS.items() if any(n.startswith(key) for n in names)]


def other_systems(folders: Iterable[str]) -> list[str]:
    """The operating systems, other than this one, on which a 64-bit Python can load a library."""
    here = systems_of([own_tuple()])
    wide = [folder for folder in folders if "64" in folder]
    return [system for system in systems_of(wide) if system not in here]
