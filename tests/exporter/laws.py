"""Small controllers that are none of ours, for the exporter alone."""

import casadi as ca
import numpy as np

from kpcosim.base.signals import Layout
from kpcosim.exporter.definition import Definition, vector_signals
from kpcosim.tracing.controller import TracedController
from tests.tracing.kernels import kernel_of


def define(measured, references, memory, start, step, period=1e-3, real="double", labels=None):
    """Each signal has one element, and is 1 at the start. u is 1 then too."""
    measured, references, memory = (
        Layout(dict.fromkeys(names, 1), names) for names in (measured, references, memory)
    )

    def column(values):
        return ca.vertcat(ca.SX(0, 1), *values)

    def stepped(*vectors):
        kept, u = step(*vectors)
        return [column(kept), u]

    given = [measured.size, references.size]
    controller = TracedController(
        measured=measured,
        references=references,
        memory=memory,
        size=1,
        start=kernel_of(lambda *vectors: [column(start(*vectors))], given),
        step=kernel_of(stepped, [memory.size, *given]),
    )
    starts = dict.fromkeys(vector_signals(controller), np.ones(1))
    return Definition("own", "Own", [], controller, period, real, starts, labels or {})


def integrator(**options):
    """x gains 1/y at each sample, from the reference on. u is x, up to 10."""
    return define(
        ["y"],
        ["r"],
        ["x"],
        lambda y, r: [r[0]],
        lambda x, y, r: ([x[0] + 1 / y[0]], ca.fmin(x[0] + 1 / y[0], 10)),
        **options,
    )
