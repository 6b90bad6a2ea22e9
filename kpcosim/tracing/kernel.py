"""One traced definition, to call from Python, to differentiate and to compile."""

import ctypes
import json
import threading
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from kpcosim.base.signals import Matrix, Vector
from kpcosim.host.abi import KernelStruct
from kpcosim.host.cache import cached
from kpcosim.host.compiler import load_library, read_sources
from kpcosim.numerics.matrices import SMALL, AnyMatrix
from kpcosim.tracing.codegen import QUICK_MATH, CFunction, generate

Places = tuple[NDArray[np.intp], NDArray[np.intp]]
Entries = tuple[Vector, Places]
"""A matrix's values, with their rows and columns."""

_ENTRY = """
KP_EXPORT void kp_evaluate(const double *const *in, double *const *out, double *work) {
    kernel(in, out, work);
}
"""


def sparse(matrix: Any) -> ca.DM:
    """A NumPy or SciPy matrix without its zeros, so that they cost no operations."""
    dense = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
    columns, rows = np.nonzero(dense.T)
    starts = np.searchsorted(columns, np.arange(dense.shape[1] + 1))
    pattern = ca.Sparsity(*dense.shape, starts.tolist(), rows.tolist())
    return ca.DM(pattern, dense[rows, columns].tolist()) if len(rows) else ca.DM(pattern)


def _generated(function: ca.Function) -> CFunction:
    """Its C, by way of the build cache: that of a large grid takes long to write."""

    def build(folder: Path) -> None:
        code = generate(function, "kernel")
        (folder / "kernel.json").write_text(json.dumps(asdict(code)), encoding="utf-8")

    generator = read_sources(*map(Path(__file__).with_name, ("codegen.py", "blocks.py")))
    folder = cached("kernel", [function.serialize(), ca.__version__, *generator.values()], build)
    return CFunction(**json.loads((folder / "kernel.json").read_text(encoding="utf-8")))


class _Caller(threading.local):
    """Calls a function on arrays. Each thread has buffers of its own."""

    def __init__(self, function: ca.Function) -> None:
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self._evaluate = function.buffer()
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self._outputs):
            self._buffer.set_res(i, array.data)

    def __call__(self, *vectors: Vector) -> list[Vector]:
        for buffer, vector in zip(self._inputs, vectors, strict=True):
            buffer[:] = vector
        self._evaluate()
        return [output.copy() for output in self._outputs]


class Kernel:
    """A pure function of vectors.

    Its numbers are the function's last input and not part of its code, so that another gain or
    circuit value compiles nothing. Its compiled form serves one thread.
    """

    _twin_of: "Kernel | None" = None

    @property
    def _original(self) -> "Kernel":
        """The kernel that keeps the derivative and the compiled code for all its twins."""
        return self._twin_of or self

    def __init__(self, function: ca.Function, coefficients: Vector) -> None:
        self.function = function
        self.coefficients = coefficients
        self.input_sizes: list[int] = [function.nnz_in(i) for i in range(function.n_in() - 1)]
        self.output_sizes: list[int] = [function.nnz_out(i) for i in range(function.n_out())]

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, (self.function, self.coefficients)

    def with_coefficients(self, coefficients: Vector) -> "Kernel":
        """The same function of other numbers. It is differentiated and compiled once for both."""
        twin = object.__new__(Kernel)
        twin.function = self.function
        twin.coefficients = coefficients
        twin.input_sizes = self.input_sizes
        twin.output_sizes = self.output_sizes
        twin._twin_of = self._original
        return twin

    def __call__(self, *vectors: Vector) -> list[Vector]:
        """The outputs as new arrays, from CasADi's interpreter."""
        return self._original._caller(*vectors, self.coefficients)

    def symbolic(self, *vectors: Any) -> list[Any]:
        """The outputs as CasADi expressions of the given ones, with the numbers put in."""
        return list(self.function.call([*vectors, ca.DM(self.coefficients)]))

    def pattern(self, output: int, argument: int) -> csr_array:
        """Where an output's Jacobian in an argument may be nonzero. Do not change it."""
        known = self._original._patterns
        if (output, argument) not in known:
            known[output, argument] = self._pattern(output, argument)
        return known[output, argument]

    @cached_property
    def _patterns(self) -> dict[tuple[int, int], csr_array]:
        return {}

    def _pattern(self, output: int, argument: int) -> csr_array:
        rows, columns = self.function.jac_sparsity(output, argument).get_triplet()
        shape = (self.output_sizes[output], self.input_sizes[argument])
        return csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)

    def jacobian(self, *vectors: Vector, coefficients: Vector | None = None) -> Matrix:
        """All outputs by all arguments, each stacked, under these or the kernel's own numbers."""
        values, places = self._slopes(vectors, coefficients)
        whole = np.zeros(self._jacobian_shape)
        whole[places] = values
        return whole

    def sparse_jacobian(self, *vectors: Vector, coefficients: Vector | None = None) -> csc_array:
        return csc_array(self._slopes(vectors, coefficients), shape=self._jacobian_shape)

    def compact_jacobian(self, *vectors: Vector) -> AnyMatrix:
        """Dense where it is small."""
        small = max(self._jacobian_shape) <= SMALL
        return self.jacobian(*vectors) if small else csr_array(self.sparse_jacobian(*vectors))

    @property
    def _jacobian_shape(self) -> tuple[int, int]:
        return sum(self.output_sizes), sum(self.input_sizes)

    def _slopes(self, vectors: Sequence[Vector], coefficients: Vector | None) -> Entries:
        entries, places = self._original._jacobian
        numbers = self.coefficients if coefficients is None else coefficients
        return entries(*vectors, numbers)[0], places

    def native(self) -> KernelStruct:
        """The compiled kernel, valid while this object lives."""
        return self._compiled[0]

    @cached_property
    def _caller(self) -> _Caller:
        return _Caller(self.function)

    @cached_property
    def _jacobian(self) -> tuple[_Caller, Places]:
        arguments = self.function.sx_in()
        outputs = ca.vertcat(*self.function.call(arguments))
        derivative = ca.jacobian(outputs, ca.vertcat(*arguments[:-1]))
        entries = _Caller(ca.Function("jacobian", arguments, [derivative]))
        rows, columns = derivative.sparsity().get_triplet()
        return entries, (np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp))

    @cached_property
    def _compiled(self) -> tuple[KernelStruct, Vector]:
        entry, work_size = self._original._entry
        work = np.zeros(work_size)
        return KernelStruct(entry, self.coefficients.ctypes.data, work.ctypes.data), work

    @cached_property
    def _entry(self) -> tuple[ctypes.c_void_p, int]:
        code = _generated(self.function)
        source = f'{QUICK_MATH}\n#include "kp_native.h"\n\n{code.source}{_ENTRY}'
        entry = ctypes.cast(load_library({"kernel.c": source}).kp_evaluate, ctypes.c_void_p)
        return entry, code.work_size
