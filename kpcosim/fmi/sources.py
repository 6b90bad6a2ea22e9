"""The C files of this package, and the structs of `fmu.h`."""

import ctypes
from ctypes import c_char_p, c_double, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path

from kpcosim.numerics.abi import FailureStruct, fields
from kpcosim.numerics.compiler import load_library, read_sources


@cache
def library() -> ctypes.CDLL:
    """All of this package's C, compiled."""
    return load_library(read_sources(*Path(__file__).parent.glob("*.[ch]")))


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
