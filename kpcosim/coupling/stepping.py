"""Parts with co-simulation beside one system of the others. This opens `stepping.c` on them."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import c_double, c_int, c_void_p
from dataclasses import replace

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.signals import Vector
from kpcosim.coupling.loops import names_of_loops
from kpcosim.coupling.network import Network
from kpcosim.coupling.sources import Shared, library
from kpcosim.coupling.system import coupled_system, opened
from kpcosim.host.abi import FailureStruct, NativePlant, PlantStruct, fields
from kpcosim.solvers.integration import integrated


class _SteppedPartStruct(ctypes.Structure):
    _fields_ = fields((c_void_p, "plant"), (c_int, "first_source first_sink"))


class _LoopsStruct(ctypes.Structure):
    _fields_ = fields(
        (c_void_p, "sinks matrix sizes held slopes expected residuals"),
        (c_double, "record"),
        (c_int, "count doublings"),
    )


class _SteppedPartsStruct(ctypes.Structure):
    _fields_ = fields(
        (PlantStruct, "plant"),
        (FailureStruct, "failure"),
        (_LoopsStruct, "loops"),
        (c_void_p, "system parts is_smooth running reached fresh values slopes sinks"),
        (c_int, "part_count input_count output_count source_count substeps"),
        (c_int, "failed_part failed_source loops_diverge"),
    )


@contextmanager
def stepped_plant(
    network: Network, inputs: Vector, tolerance: float, substeps: int
) -> Iterator[NativePlant]:
    """Fresh instances at time 0. Each step of the plant is `substeps` coupling steps."""
    stepped = network.parts[: network.stepped]
    with ExitStack() as stack:
        plants = []
        for index, part in enumerate(stepped):
            plant = opened(stack, network, index, part.fmu.open_co_simulation(part.substeps))
            assert isinstance(plant, NativePlant)
            plants.append(plant)
        sources = np.concatenate([inputs, *(part.fmu.first_look.outputs for part in stepped)])
        system = stack.enter_context(coupled_system(network, sources, len(stepped)))
        solved = stack.enter_context(integrated(system, tolerance=tolerance))

        is_smooth = np.zeros(network.gains.shape[1], dtype=bool)
        for source, pin in network.source_pins.items():
            is_smooth[source] = pin.variable.is_continuous
        shared = Shared()
        parts = [
            _SteppedPartStruct(ctypes.addressof(plant.struct), outputs.start, fed.start)
            for plant, outputs, fed in zip(plants, network.sources, network.sinks, strict=False)
        ]
        struct = _SteppedPartsStruct(
            loops=_loops_struct(network, shared),
            system=ctypes.addressof(solved.struct),
            parts=shared.structs(_SteppedPartStruct, parts),
            is_smooth=shared.integers(is_smooth),
            running=shared.reals(network.running.array),
            reached=shared.reals(sources),
            fresh=shared.zeros(len(sources)),
            values=shared.zeros(len(sources)),
            slopes=shared.zeros(len(sources)),
            sinks=shared.zeros(len(network.offsets)),
            part_count=len(parts),
            input_count=network.inputs.size,
            output_count=network.outputs.size,
            source_count=len(sources),
            substeps=substeps,
        )
        library().kp_stepping_open(ctypes.byref(struct))

        def explain(failure: Failure) -> Failure:
            if struct.loops_diverge:
                return replace(failure, detail=_diverging_loops(network))
            if struct.failed_source >= 0:
                name = network.source_pins[struct.failed_source].name
                return replace(failure, detail=f"the output '{name}' is not finite.")
            if struct.failed_part < 0:
                return solved.failure().failure
            index = int(struct.failed_part)
            return replace(
                plants[index].failure().failure, part=stepped[index].name, last_values={}
            )

        yield NativePlant(
            struct.plant, network.inputs, network.outputs, explain=explain, owner=(struct, shared)
        )


def _loops_struct(network: Network, shared: Shared) -> _LoopsStruct:
    if network.loop_correction is None:
        return _LoopsStruct()
    sinks, matrix = network.loop_correction
    start = network.part_inputs[sinks - network.outputs.size]
    nominals = np.array([network.sink_pins[sink].nominal for sink in sinks])
    return _LoopsStruct(
        sinks=shared.integers(sinks),
        matrix=shared.reals(matrix),
        sizes=shared.reals(nominals + abs(start)),
        held=shared.reals(start),
        slopes=shared.zeros(len(sinks)),
        expected=shared.zeros(len(sinks)),
        residuals=shared.zeros(len(sinks)),
        count=len(sinks),
    )


def _diverging_loops(network: Network) -> str:
    return (
        f"the algebraic loop through {names_of_loops(network)} diverges. It passes through a part "
        "with co-simulation, and its gain is too far from that at the start. That is no effect of "
        "sampling. Export these parts for model exchange, or give one of them a state, such as a "
        "cable's inductance."
    )
