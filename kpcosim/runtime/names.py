"""Any name, text or number as C takes it."""

import math
import re
import uuid
from collections.abc import Iterable

from kpcosim.host.cache import digest

_PLAIN_C = frozenset(range(0x20, 0x7F)) - frozenset(b'"\\?')


def identifier(name: str) -> str:
    """A model identifier, which is a file name and a C name, from any name."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "_", name).strip("_")[:60]
    return plain if plain[:1].isalpha() else f"Model{plain}"


def guid(content: Iterable[str | bytes]) -> str:
    return f"{{{uuid.UUID(digest(content)[:32])}}}"


def c_string(text: str) -> str:
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if b in _PLAIN_C else f"\\{b:03o}" for b in data) + '"'


def c_number(value: float) -> str:
    """It may need `math.h`."""
    if math.isfinite(value):
        return repr(float(value))
    if math.isnan(value):
        return "NAN"
    return "-INFINITY" if value < 0 else "INFINITY"
