"""The exported C in the place of the simulated controller, for either loop."""

import ctypes
from collections.abc import Mapping
from ctypes import c_void_p
from dataclasses import replace
from typing import Any

import numpy as np

from kpcosim.base.signals import Vector
from kpcosim.exporter.c_source import render
from kpcosim.exporter.definition import Definition
from kpcosim.host.abi import KernelStruct
from kpcosim.host.compiler import load_library
from kpcosim.tracing.controller import TracedController
from kpcosim.tracing.kernel import Kernel


def linked_controller(definition: Definition, sources: Mapping[str, str]) -> TracedController:
    """The definition's controller, whose kernels call the C."""
    files = {**sources, "linked.c": render("linked.c", definition)}
    traced = definition.controller
    return replace(
        traced,
        start=_LinkedKernel(traced.start, files, "kp_start"),
        step=_LinkedKernel(traced.step, files, "kp_step"),
    )


class _LinkedKernel(Kernel):
    """Has the shape of a traced kernel, and calls a C function instead."""

    def __init__(self, traced: Kernel, files: Mapping[str, str], symbol: str) -> None:
        super().__init__(traced.function, traced.coefficients)
        self._origin = (traced, files, symbol)
        self._evaluate = getattr(load_library(files), symbol)
        self._struct = KernelStruct(ctypes.cast(self._evaluate, c_void_p), None, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _LinkedKernel, self._origin

    def __call__(self, *vectors: Vector) -> list[Vector]:
        inputs = [np.ascontiguousarray(vector, dtype=float) for vector in vectors]
        outputs = [np.empty(size) for size in self.output_sizes]
        self._evaluate(_addresses(inputs), _addresses(outputs), None)
        return outputs

    def native(self) -> KernelStruct:
        return self._struct


def _addresses(arrays: list[Vector]) -> Any:
    return (c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
