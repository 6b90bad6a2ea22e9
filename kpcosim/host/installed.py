"""What is installed here, as against the user's own code."""

import os
import site
import sys
import sysconfig
from functools import cache
from pathlib import Path

import kpcosim
from kpcosim.host.cache import digest

_CODE = (".py", ".c", ".h")


@cache
def is_installed(path: str) -> bool:
    """Whether a file or folder is part of Python, of kpcosim or of an installed package."""
    resolved = Path(path).resolve()
    if "site-packages" in resolved.parts:
        return True
    if any(resolved.is_relative_to(folder) for folder in _library_folders()):
        return True
    return any(each.name in _installed_names(each.parent) for each in (resolved, *resolved.parents))


def is_users_module(module: object) -> bool:
    """True for Python source that is not installed, and for a folder of such without a file."""
    attributes = getattr(module, "__dict__", {})  # a lazy module would import on `getattr`
    file = attributes.get("__file__")
    if isinstance(file, str):
        return file.endswith(".py") and not is_installed(file)
    folders = attributes.get("__path__") or ()
    return any(not is_installed(folder) for folder in folders)


def users_import_path() -> list[str]:
    folders = map(os.path.abspath, sys.path)
    return [folder for folder in folders if Path(folder).is_dir() and not is_installed(folder)]


@cache
def kpcosim_version() -> str:
    """With a hash of the code, since many commits share a version. Line ends do not count."""
    files = (file for file in Path(kpcosim.__file__).parent.rglob("*") if file.suffix in _CODE)
    texts = (file.read_bytes().replace(b"\r\n", b"\n") for file in sorted(files, key=Path.as_posix))
    return f"{kpcosim.__version__}+{digest(texts)[:8]}"


def package_versions() -> list[str]:
    """Python's, and the name and version of each installed package."""
    records = (record for folder in sys.path for record in Path(folder).glob("*.dist-info"))
    return [sys.version, *sorted({record.stem for record in records})]


@cache
def _library_folders() -> list[Path]:
    of_python = [sysconfig.get_path("stdlib"), str(Path(sys.base_prefix, "DLLs"))]
    folders = [*of_python, *site.getsitepackages(), *kpcosim.__path__]
    return [Path(folder).resolve() for folder in folders]


@cache
def _installed_names(folder: Path) -> set[str]:
    """The top-level files and packages that `pip install --target` has put in a folder."""
    if str(folder) not in map(os.path.realpath, sys.path):
        return set()
    records = (file.read_text("utf-8") for file in folder.glob("*.dist-info/RECORD"))
    files = (line.partition(",")[0] for record in records for line in record.splitlines())
    return {file.partition("/")[0] for file in files}
