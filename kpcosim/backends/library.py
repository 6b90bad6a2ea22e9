"""Whether the Microgrid library is as it was shipped. A user may edit it, and a run follows."""

from kpcosim.base.resources import MODELICA_LIBRARY
from kpcosim.host.cache import digest

# A test keeps this in step with the library.
SHIPPED_FINGERPRINT = "141203c64f9e1749"


def fingerprint() -> str:
    """Of the library's words, so that line ends and indentation do not count."""
    files = sorted(MODELICA_LIBRARY.rglob("*.mo"), key=lambda file: file.as_posix())
    return digest(b" ".join(file.read_bytes().split()) for file in files)[:16]


def library_is_edited() -> bool:
    return fingerprint() != SHIPPED_FINGERPRINT
