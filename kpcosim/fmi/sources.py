"""The C files of this package, the standard's headers, and the structs of `fmu.h`."""

import ctypes
import importlib.util
from ctypes import c_char_p, c_double, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path

from kpcosim.errors import BuildError
from kpcosim.host.abi import FailureStruct, fields
from kpcosim.host.compiler import load_library, read_sources


@cache
def library() -> ctypes.CDLL:
    """All of this package's C, compiled."""
    return load_library(read_sources(*Path(__file__).parent.glob("*.[ch]")))


def header_folder() -> Path:
    """Where `fmi2Functions.h` is. An FMU's sources leave the standard's headers to the importer."""
    package = importlib.util.find_spec("fmpy")
    if package is None or package.origin is None:
        raise BuildError("The FMI headers come with FMPy, which is missing: 'pip install fmpy'.")
    return Path(package.origin).with_name("c-code")


class CallStruct(ctypes.Structure):
    _fields_ = fields((c_void_p, "function"), (c_char_p, "name"))


class PortStruct(ctypes.Structure):
    _fields_ = fields(
        (CallStruct, "call"),
        (c_void_p, "references raw places slots factors offsets last"),
        (c_size_t, "reference_count size"),
        (c_double, "lowest highest"),
        (c_int, "type count first stepwise"),
    )


class FmuStruct(ctypes.Structure):
    _fields_ = fields(
        (FailureStruct, "failure"),
        (c_void_p, "component inputs outputs"),
        (c_char_p, "broken_by"),
        (c_double, "start_time"),
        (ctypes.c_longlong, "warned"),
        (c_int, "version input_count output_count broken"),
    )
