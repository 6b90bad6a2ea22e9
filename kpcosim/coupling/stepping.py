"""Parts with co-simulation beside one system of the others. This opens `stepping.c` on them."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import c_int, c_void_p
from dataclasses import replace

import numpy as np

from kpcosim.base.failures import Failure
from kpcosim.base.signals import Vector
from kpcosim.coupling import ordering
from kpcosim.coupling.network import Network
from kpcosim.coupling.sources import Shared, library
from kpcosim.coupling.system import coupled_system, opened
from kpcosim.host.abi import FailureStruct, NativePlant, PlantStruct, fields
from kpcosim.solvers.integration import integrated

_MOST_GAIN_WITH_SLOPES = 0.2  # of an algebraic loop. With them it diverges from 1/2 on


class _SteppedPartStruct(ctypes.Structure):
    _fields_ = fields((c_void_p, "plant"), (c_int, "first_source first_sink"))


class _SteppedPartsStruct(ctypes.Structure):
    _fields_ = fields(
        (PlantStruct, "plant"),
        (FailureStruct, "failure"),
        (c_void_p, "system parts is_smooth running reached fresh values slopes sinks"),
        (c_int, "part_count input_count output_count source_count substeps"),
        (c_int, "failed_part failed_source"),
    )


def stepped_loops(network: Network) -> list[list[int]]:
    """The sources of each algebraic loop that passes through a part with co-simulation.

    FMI forbids reading an output after setting an input with no step between. So such a loop
    cannot be solved, and goes round once in each coupling step.
    """
    stages = ordering.stages(network, ordering.dependencies(network, 0), list(network.source_pins))
    end = network.sources[network.stepped - 1].stop if network.stepped else 0
    return [stage.sources for stage in stages if stage.is_loop and min(stage.sources) < end]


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
        if network.loop_gain > _MOST_GAIN_WITH_SLOPES:
            is_smooth[np.concatenate(stepped_loops(network))] = False
        shared = Shared()
        parts = [
            _SteppedPartStruct(ctypes.addressof(plant.struct), outputs.start, fed.start)
            for plant, outputs, fed in zip(plants, network.sources, network.sinks, strict=False)
        ]
        struct = _SteppedPartsStruct(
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
