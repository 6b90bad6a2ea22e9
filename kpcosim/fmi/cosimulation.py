"""A co-simulation FMU as a plant. `cosimulation.c` is the same in C."""

import contextlib
import ctypes
from collections.abc import Iterator
from ctypes import byref, c_bool, c_double, c_int, c_size_t, c_void_p
from dataclasses import replace

import numpy as np

from kpcosim.base.failures import Failure, FailureKind
from kpcosim.base.protocols import Plant
from kpcosim.base.signals import Vector
from kpcosim.errors import SimulationError
from kpcosim.fmi.instance import FmuInstance, InstanceSetup, initialized
from kpcosim.fmi.log import DISCARD, ERROR
from kpcosim.fmi.ports import pointer
from kpcosim.fmi.sources import CallStruct, FmuStruct, library
from kpcosim.host.abi import NativePlant, PlantStruct, fields

_SAME_STEP = 1e-9
_ROUND_OFF = 1e-14
_MOST_EARLY_RETURNS = 100_000
_MOST_IDLE_RETURNS = 100
_FMI2_LAST_SUCCESSFUL_TIME = 2
_FMI2_TERMINATED = 3
_ARRAYS = "slope_references slope_places orders slope_factors leads slopes values"


class _StepperStruct(ctypes.Structure):
    _fields_ = fields(
        (PlantStruct, "plant"),
        (ctypes.POINTER(FmuStruct), "fmu"),
        (CallStruct, "do_step set_slopes"),
        (c_void_p, f"{_ARRAYS} first_outputs"),
        (c_size_t, "slope_count"),
        (c_double, "time only_step"),
        (c_int, "input_count output_count substeps variable_step sloped"),
    )


@contextlib.contextmanager
def co_simulation(
    setup: InstanceSetup,
    substeps: int = 1,
    compiled: bool = False,
    first_outputs: Vector | None = None,
) -> Iterator[Plant]:
    """A fresh instance at time 0, which takes each step in `substeps` equal parts.

    `first_outputs` stand in for those of an FMU that has none before its first step.
    """
    with initialized(setup, "cs") as instance:
        plant = _Stepper(instance, substeps, first_outputs)
        yield plant.native() if compiled else plant


class _Stepper:
    whole_steps = False

    def __init__(self, instance: FmuInstance, substeps: int, first_outputs: Vector | None) -> None:
        binding = instance.binding
        self.inputs = binding.inputs
        self.outputs = binding.outputs
        self._instance = instance
        self._substeps = substeps
        self._first_outputs = None if first_outputs is None else np.array(first_outputs, float)
        self._values = np.zeros(self.inputs.size)
        self._variable_step = instance.capabilities.variable_step
        self._only_step = 0.0

        ramped = {
            place: channel
            for place, channel in enumerate(binding.input_channels)
            if binding.interpolates_inputs and channel.variable.is_continuous
        }
        self._slope_places = np.array(list(ramped), dtype=np.intc)
        self._slope_references = np.array([c.variable.reference for c in ramped.values()], "u4")
        self._slope_factors = np.array([channel.factor for channel in ramped.values()])
        self._slopes = np.zeros(len(ramped))
        self._orders = np.ones(len(ramped), dtype=np.intc)
        self._sloped = False
        # An input that the FMU does not ramp itself is held at its mean over the step.
        self._leads = np.full(self.inputs.size, 0.5)
        self._leads[self._slope_places] = 0.0
        if ramped:
            self._send_slopes = instance.bound(
                "SetRealInputDerivatives",
                pointer(self._slope_references),
                c_size_t(len(ramped)),
                pointer(self._orders),
                pointer(self._slopes),
            )

        self._time = 0.0
        self._clock = c_double()
        self._step = c_double()
        self._reached = c_double()
        self._terminate = c_bool()
        self._early = c_bool()
        if instance.version == 2:
            self._do_step = instance.bound("DoStep", self._clock, self._step, c_int(1))
        else:
            answers = [*map(byref, (c_bool(), self._terminate, self._early)), byref(self._reached)]
            self._try_step = instance.bound("DoStep", self._clock, self._step, c_bool(1), *answers)
            self._do_step = self._step_fmi3

    def read(self) -> Vector:
        if self._first_outputs is not None:
            return self._first_outputs
        try:
            return self._instance.read()
        except SimulationError as error:
            raise self._failure(error) from None

    def advance(self, time: float, step: float, inputs: Vector, slopes: Vector | None) -> None:
        h = step / self._substeps
        self._first_outputs = None
        try:
            if not self._variable_step:
                self._time = time
                self._only_step = self._only_step or h
                if abs(h - self._only_step) > _SAME_STEP * h + _ROUND_OFF * time:
                    raise self._instance.error(FailureKind.UNEVEN)
                h = self._only_step
            for i in range(self._substeps):
                self._time = time + i * h
                self._step.value = h
                if slopes is not None:
                    self._instance.write(inputs + slopes * ((i + self._leads) * h))
                elif i == 0:
                    self._instance.write(inputs)
                if self._sloped or (slopes is not None and len(self._slopes)):
                    self._set_slopes(slopes)
                self._clock.value = self._instance.start_time + self._time
                self._do_step()
        except SimulationError as error:
            raise self._failure(error) from None
        self._time = time + step

    def native(self) -> NativePlant:
        instance = self._instance
        struct = _StepperStruct(
            do_step=instance.call_struct("DoStep"),
            **{name: getattr(self, f"_{name}").ctypes.data for name in _ARRAYS.split()},
            slope_count=len(self._slopes),
            first_outputs=None if self._first_outputs is None else self._first_outputs.ctypes.data,
            input_count=self.inputs.size,
            output_count=self.outputs.size,
            substeps=self._substeps,
            variable_step=self._variable_step,
        )
        if len(self._slopes):
            struct.set_slopes = instance.call_struct("SetRealInputDerivatives")
        struct.fmu = instance.native()
        library().kp_cosimulation_open(byref(struct))
        return NativePlant(
            struct.plant, self.inputs, self.outputs, explain=self._explain, owner=(self, struct)
        )

    def _set_slopes(self, slopes: Vector | None) -> None:
        self._slopes[:] = 0 if slopes is None else slopes[self._slope_places] / self._slope_factors
        self._sloped = slopes is not None
        for port in self._instance.input_ports:  # the FMU now moves these itself
            if self._sloped and not port.stepwise:
                port.forget()
        self._send_slopes()

    def _step_fmi3(self) -> None:
        """An FMI 3 step may return early. The rest of it follows, under the same input."""
        time = self._clock
        step = self._step
        reached = self._reached
        end = time.value + step.value
        slack = _SAME_STEP * step.value
        idle = 0
        for _ in range(_MOST_EARLY_RETURNS):
            self._early.value = False
            reached.value = time.value
            try:
                self._try_step()
            except SimulationError:
                if self._instance.struct.broken or not self._terminate:
                    raise
            if self._terminate:
                raise self._instance.error(FailureKind.TERMINATED)
            if not self._early or reached.value >= end - slack:
                return
            idle = 0 if reached.value > time.value else idle + 1
            time.value = max(time.value, reached.value)
            step.value = end - time.value
            if idle == _MOST_IDLE_RETURNS:
                break
        raise self._instance.error(FailureKind.STUCK)

    def _failure(self, error: SimulationError) -> SimulationError:
        return SimulationError(self._explain(replace(error.failure, time=self._time)))

    def _explain(self, failure: Failure) -> Failure:
        """A discarded step is never tried again. In FMI 2 it may be the FMU's way to terminate."""
        instance = self._instance
        terminated = c_int()
        failure = instance.explain(failure)  # first, since an FMU may log that it cannot answer
        if failure.kind is not FailureKind.REFUSED or failure.detail != instance.spelt("DoStep"):
            return failure
        if failure.index == ERROR and instance.binding.description.is_ours:
            return self._where_it_stopped(failure)
        if failure.index != DISCARD:
            return failure
        if instance.version == 2:
            with contextlib.suppress(SimulationError):
                instance.bound("GetBooleanStatus", c_int(_FMI2_TERMINATED), byref(terminated))()
        kind = FailureKind.TERMINATED if terminated else FailureKind.STEP_DISCARDED
        return replace(failure, kind=kind)

    def _where_it_stopped(self, failure: Failure) -> Failure:
        """After an error, our own FMUs still tell the last point that their solver accepted."""
        instance = self._instance
        reached = c_double()
        inputs = np.zeros(self.inputs.size)
        for port in instance.input_ports:
            inputs[port.places] = port.last
        instance.struct.broken = 0
        with contextlib.suppress(SimulationError):
            instance.bound("GetRealStatus", c_int(_FMI2_LAST_SUCCESSFUL_TIME), byref(reached))()
            signals = self.inputs.split(inputs) | self.outputs.split(instance.read())
            failure = replace(failure.seen(signals), time=reached.value - instance.start_time)
        instance.struct.broken = ERROR
        return failure
