"""A co-simulation FMU as a plant. This opens `cosimulation.c` on an instance."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator, Mapping
from ctypes import byref, c_double, c_int, c_size_t, c_void_p
from dataclasses import replace

import numpy as np

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.instance import FmuInstance, InstanceSetup, initialized
from kpcosim.fmi.log import DISCARD, ERROR
from kpcosim.fmi.sources import CallStruct, FmuStruct, library
from kpcosim.host.abi import NativePlant, PlantStruct, fields

# Of fmi2StatusKind.
_LAST_SUCCESSFUL_TIME = 2
_TERMINATED = 3

Diagnosis = Callable[[Failure, Mapping[str, Vector]], Failure]
"""Gives a failure its cause, from the inputs of the step and the outputs that were read last."""


class _StepperStruct(ctypes.Structure):
    _fields_ = fields(
        (PlantStruct, "plant"),
        (ctypes.POINTER(FmuStruct), "fmu"),
        (CallStruct, "do_step set_slopes"),
        (c_void_p, "slope_references slope_places orders slope_factors leads slopes values"),
        (c_void_p, "first_outputs"),
        (ctypes.POINTER(c_double), "last_outputs"),
        (c_size_t, "slope_count"),
        (c_double, "time only_step"),
        (c_int, "input_count output_count substeps variable_step sloped"),
    )


@contextlib.contextmanager
def co_simulation(
    setup: InstanceSetup,
    substeps: int = 1,
    first_outputs: Vector | None = None,
    diagnose: Diagnosis | None = None,
) -> Iterator[NativePlant]:
    """A fresh instance at time 0, which takes each step in `substeps` equal parts.

    `first_outputs` stand in for those of an FMU that has none before its first step.
    """
    with initialized(setup, "cs") as instance:
        yield _stepper(instance, substeps, first_outputs, diagnose)


def _stepper(
    instance: FmuInstance, substeps: int, first_outputs: Vector | None, diagnose: Diagnosis | None
) -> NativePlant:
    binding = instance.binding
    ramped = {
        place: channel
        for place, channel in enumerate(binding.input_channels)
        if binding.interpolates_inputs and channel.variable.is_continuous
    }
    # An input that the FMU does not ramp itself is held at its mean over the step.
    leads = np.full(binding.inputs.size, 0.5)
    leads[list(ramped)] = 0.0
    arrays = {
        "slope_references": np.array([c.variable.reference for c in ramped.values()], np.uint32),
        "slope_places": np.array(list(ramped), dtype=np.intc),
        "orders": np.ones(len(ramped), dtype=np.intc),
        "slope_factors": np.array([channel.factor for channel in ramped.values()]),
        "leads": leads,
        "slopes": np.zeros(len(ramped)),
        "values": np.zeros(binding.inputs.size),
    }
    if first_outputs is not None:
        arrays["first_outputs"] = np.array(first_outputs, dtype=float)
    struct = _StepperStruct(
        fmu=ctypes.pointer(instance.struct),
        do_step=instance.call_struct("DoStep"),
        **{name: array.ctypes.data for name, array in arrays.items()},
        slope_count=len(ramped),
        input_count=binding.inputs.size,
        output_count=binding.outputs.size,
        substeps=substeps,
        variable_step=instance.capabilities.variable_step,
    )
    if ramped:
        struct.set_slopes = instance.call_struct("SetRealInputDerivatives")
    library().kp_cosimulation_open(byref(struct))

    def explain(failure: Failure) -> Failure:
        failure = _explain(instance, failure)
        if diagnose is None or not struct.last_outputs:
            return failure
        outputs = np.array(struct.last_outputs[: binding.outputs.size])
        inputs = binding.inputs.split(_last_inputs(instance))
        return diagnose(failure, inputs | binding.outputs.split(outputs))

    return NativePlant(
        struct.plant,
        binding.inputs,
        binding.outputs,
        explain=explain,
        owner=(struct, arrays),
    )


def _explain(instance: FmuInstance, failure: Failure) -> Failure:
    """A discarded step is never tried again. In FMI 2 it may be the FMU's way to terminate."""
    failure = instance.explain(failure)  # first, since an FMU may log that it cannot answer
    if failure.kind is not FailureKind.REFUSED or failure.detail != instance.spelt("DoStep"):
        return failure
    if failure.index == ERROR and instance.binding.description.is_ours:
        return _where_it_stopped(instance, failure)
    if failure.index != DISCARD:
        return failure
    terminated = c_int()
    if instance.version == 2:
        with contextlib.suppress(SimulationError):
            instance.call("GetBooleanStatus", c_int(_TERMINATED), byref(terminated))
    kind = FailureKind.TERMINATED if terminated else FailureKind.STEP_DISCARDED
    return replace(failure, kind=kind)


def _last_inputs(instance: FmuInstance) -> Vector:
    inputs = np.zeros(instance.binding.inputs.size)
    for port in instance.input_ports:
        inputs[port.places] = port.last
    return inputs


def _where_it_stopped(instance: FmuInstance, failure: Failure) -> Failure:
    """After an error, our own FMUs still tell the last point that their solver accepted."""
    binding = instance.binding
    reached = c_double()
    inputs = _last_inputs(instance)
    instance.struct.broken = 0
    with contextlib.suppress(SimulationError):
        instance.call("GetRealStatus", c_int(_LAST_SUCCESSFUL_TIME), byref(reached))
        signals = binding.inputs.split(inputs) | binding.outputs.split(instance.read())
        failure = replace(failure.seen(signals), time=reached.value - instance.start_time)
    instance.struct.broken = ERROR
    return failure
