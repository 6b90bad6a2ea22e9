"""The sensors and the actuator of `[sampling]`."""

import math
from dataclasses import replace

import numpy as np

from kpcosim.base.keys import OneOrList, interval, vector
from kpcosim.base.signals import Layout, Limits, Vector
from kpcosim.errors import KeyProblem, suggestion
from kpcosim.laws.sampling_keys import ActuatorTable, PwmTable, SamplingTable, SensorTable
from kpcosim.plants.model import PlantModel
from kpcosim.plants.ports import Converters
from kpcosim.sampling.actuator import Actuator, Modulator
from kpcosim.sampling.filters import LowPass
from kpcosim.sampling.hardware import Hardware
from kpcosim.sampling.sensors import Sensor


def hardware_of(table: SamplingTable, plant: PlantModel, drives: str) -> Hardware:
    """For a controller on the plant's whole port."""
    chains = []
    filters = []
    for name, sensor in (table.sensors or {}).items():
        check_output(f"sampling.sensors.{name}", name, plant.outputs)
        size = plant.outputs.sizes[name]
        filters += _filters(name, sensor, size)
        is_filter_alone = sensor.model_dump(exclude_none=True).keys() == {"bandwidth"}
        if not is_filter_alone:
            chains.append(_sensor(name, sensor, size))
    actuator = _actuator(table, plant)
    if actuator and drives != "u" and actuator.fraction is None:
        # At the very end of the period before, so that it is there whichever task runs first.
        actuator = replace(actuator, whole_delay=actuator.whole_delay - 1, fraction=1.0)
    return Hardware(tuple(chains), table.loss_probability, table.seed, actuator, tuple(filters))


def limits_of(key: str, value: tuple[OneOrList, OneOrList] | None, size: int) -> Limits | None:
    return None if value is None else Limits(*interval(key, value, size))


def check_output(key: str, name: str, outputs: Layout) -> None:
    if name not in outputs:
        raise KeyProblem(
            key,
            f"the plant has no output '{name}'.{suggestion(name, outputs)} Its outputs are "
            f"{', '.join(outputs)}.",
        )


def _actuator(table: SamplingTable, plant: PlantModel) -> Actuator | None:
    if not (table.delay_periods or table.actuator or table.pwm):
        return None
    output = table.actuator or ActuatorTable()
    size = plant.port.size
    whole = math.floor(table.delay_periods)
    fraction = table.delay_periods - whole
    return Actuator(
        size=size,
        whole_delay=whole,
        fraction=fraction or None,
        resolution=_column("sampling.actuator.resolution", output.resolution, size),
        limits=limits_of("sampling.actuator.limits", output.limits, size),
        modulator=_modulator(table.pwm, plant) if table.pwm else None,
    )


def _column(key: str, value: OneOrList | None, size: int) -> Vector | None:
    return None if value is None else vector(key, value, size, "element")


def _filters(name: str, table: SensorTable, size: int) -> list[LowPass]:
    bandwidths = _column(f"sampling.sensors.{name}.bandwidth", table.bandwidth, size)
    if bandwidths is None:
        return []
    return [LowPass(name, i, bandwidth) for i, bandwidth in enumerate(bandwidths.tolist())]


def _sensor(name: str, table: SensorTable, size: int) -> Sensor:
    key = f"sampling.sensors.{name}"
    span = limits_of(f"{key}.range", table.range, size)
    resolution = _column(f"{key}.resolution", table.resolution, size)
    if table.bits is not None:
        if resolution is not None:
            raise KeyProblem(f"{key}.bits", "cannot stand beside resolution. Keep one of the two.")
        if span is None:
            raise KeyProblem(f"{key}.bits", "needs a range. Add range = [lowest, highest].")
        resolution = (span.upper - span.lower) / float(2**table.bits - 1)
    offset = _column(f"{key}.offset", table.offset, size)
    noise = _column(f"{key}.noise", table.noise, size)
    return Sensor(name, offset, noise, resolution, span)


def _modulator(table: PwmTable, plant: PlantModel) -> Modulator:
    size = plant.port.size
    phase = None
    if table.phase == "interleaved":
        phase = np.arange(size) / size
    elif table.phase is not None:
        phase = vector("sampling.pwm.phase", table.phase, size, "converter") % 1
    return Modulator(_pulse_height(table, plant), table.carrier_periods, phase)


def _pulse_height(table: PwmTable, plant: PlantModel) -> Vector:
    key = "sampling.pwm.supply_voltage"
    port = plant.port
    natural = port.limits
    if natural and np.isfinite(natural.upper).all():
        if table.supply_voltage is not None:
            raise KeyProblem(
                key, f"the input switches between 0 and {natural.upper[0]:g}. Remove it."
            )
        return natural.upper
    if table.supply_voltage is not None:
        high = vector(key, table.supply_voltage, port.size, "element")
        if isinstance(port, Converters):  # in a mixed grid, a duty ratio takes no voltage
            is_ratio = [kind.input_unit == "1" for kind in port.kinds]
            high = np.where(is_ratio, 1.0, high)
        return high
    if not plant.foreign:
        raise KeyProblem(key, "is missing. Write the level that the input switches to from 0.")
    if plant.fmu.input_is_ratio:
        return np.ones(port.size)
    raise KeyProblem(
        key,
        "is missing, and the plant does not declare that u is a duty ratio. The PWM switches u "
        "between 0 and this level. Write 1 if u is a duty ratio, and else the supply's voltage.",
    )
