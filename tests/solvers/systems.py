"""Small systems for the tests, as the solvers in C take them."""

import ctypes
from ctypes import CFUNCTYPE, POINTER, c_double, c_int, c_void_p

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from kpcosim.base.signals import Layout
from kpcosim.errors import SimulationError
from kpcosim.host.abi import FailureStruct, KernelStruct, SystemStruct
from kpcosim.host.compiler import load_library
from tests.tracing.kernels import kernel_of

_CALLS = ("derivatives", "observe", "output_rates", "indicators", "complete_step", "update")
_Doubles = POINTER(c_double)


class Scripted:
    """Subclasses override what they need. The C face calls back into Python."""

    inputs = Layout({"u": 1})
    start_state = np.zeros(1)
    start_inputs = np.zeros(1)
    indicator_count = 0

    def __init__(self):
        self.events = []

    @property
    def outputs(self):
        return Layout({"x": len(self.start_state)})

    @property
    def nominals(self):
        return np.ones(len(self.start_state))

    def patterns(self):
        n, m, p = len(self.start_state), self.inputs.size, self.outputs.size
        return tuple(csr_array(np.ones(s, dtype=bool)) for s in [(n, n), (n, m), (p, n), (p, m)])

    def derivatives(self, t, x, v):
        return np.zeros(len(x))

    def observe(self, t, x, v):
        return x

    def output_rates(self, t, x, v, dx, dv):
        return dx

    def indicators(self, t, x, v):
        return np.zeros(0)

    def complete_step(self, t, x, v):
        return False

    def react(self, t, x, v):
        return x, np.inf

    def update(self, t, x, before, after):
        self.events.append(t)
        return self.react(t, x.copy(), after)

    def explain(self, failure):
        return failure

    def native(self):
        n, m = len(self.start_state), self.inputs.size
        struct = SystemStruct(None, n, m, self.outputs.size, self.indicator_count)
        struct.failure, self._callbacks = ctypes.pointer(FailureStruct()), []

        def attach(name, sizes, result=_Doubles):
            def call(_, t, *pointers):
                vectors = [np.array(p[:k]) if p else None for p, k in zip(pointers, sizes)]  # noqa: B905
                try:
                    value = getattr(self, name)(t, *vectors)
                except SimulationError as error:
                    self._words = str(error).encode()
                    struct.failure[0] = FailureStruct(kind=1, detail=self._words)
                    return 1
                if name == "update":
                    state, value = value
                    for i in range(n):
                        pointers[0][i] = state[i]
                for i, element in enumerate(np.atleast_1d(value).tolist()):
                    pointers[-1][i] = element
                return 0

            kind = CFUNCTYPE(c_int, c_void_p, c_double, *[_Doubles] * len(sizes), result)
            self._callbacks.append(kind(call))
            setattr(struct, name, ctypes.cast(self._callbacks[-1], c_void_p))

        for name in ("derivatives", "observe", "indicators"):
            attach(name, (n, m))
        attach("output_rates", (n, m, n, m))
        attach("complete_step", (n, m), POINTER(c_int))
        attach("update", (n, m, m))
        return struct


def scripted(start, derivatives, **attributes):
    """A `Scripted` system from plain functions."""
    system = Scripted()
    vars(system).update(attributes, start_state=np.array(start, dtype=float))
    system.derivatives = lambda t, x, v: np.array(derivatives(t, x, v), dtype=float)
    return system


_TRACED = """
#include <math.h>
#include <string.h>
#include "kp_native.h"
typedef struct { kp_kernel f; size_t states; long calls; } model;
#define HEAD void *self, double t, const double *x, const double *v
KP_EXPORT int derivatives(HEAD, double *dx) {
    model *m = self;
    const double *in[] = {x, v, m->f.coefficients};
    m->f.evaluate(in, &dx, m->f.work);
    m->calls++;
    return 0;
}
KP_EXPORT int observe(HEAD, double *y) {
    memcpy(y, x, ((model *)self)->states * sizeof *y);
    return 0;
}
KP_EXPORT int output_rates(HEAD, const double *dx, const double *dv, double *dy) {
    return observe(self, t, dx, v, dy);
}
KP_EXPORT int indicators(HEAD, double *z) { return 0; }
KP_EXPORT int complete_step(HEAD, int *event) { return *event = 0; }
KP_EXPORT int update(HEAD, const double *after, double *next) { *next = INFINITY; return 0; }
"""


class _Model(ctypes.Structure):
    _fields_ = (("f", KernelStruct), ("states", ctypes.c_size_t), ("calls", ctypes.c_long))


class Traced(Scripted):
    """ẋ = f(x, v) and y = x, with a C face that is compiled."""

    outputs = nominals = None

    def __init__(self, f, inputs, outputs, start_state, start_inputs):
        super().__init__()
        self.inputs, self.outputs = inputs, outputs
        self.start_state, self.start_inputs = start_state, start_inputs
        self.nominals = np.ones(outputs.size)
        self.kernel = kernel_of(lambda x, v: [f(x, v)], [outputs.size, inputs.size])
        self.model = _Model(states=outputs.size)

    @property
    def calls(self):
        return self.model.calls

    def patterns(self):
        n = self.outputs.size
        y = csr_array((np.ones(n, dtype=bool), (range(n), range(n))))
        none = csr_array((n, self.inputs.size), dtype=bool)
        return self.kernel.pattern(0, 0), self.kernel.pattern(0, 1), y, none

    def derivatives(self, t, x, v):
        self.model.calls += 1
        return self.kernel(x, v)[0]

    def native(self):
        self.model.f = self.kernel.native()
        library = load_library({"traced.c": _TRACED})
        calls = [ctypes.cast(library[name], c_void_p) for name in _CALLS]
        n = self.outputs.size
        failure = ctypes.pointer(FailureStruct())
        return SystemStruct(
            ctypes.addressof(self.model), n, self.inputs.size, n, 0, *calls, failure
        )


def kernel(definition, *sizes):
    return kernel_of(lambda *vectors: [ca.vertcat(definition(*vectors))], sizes)
