"""The sensors and the actuator of `[sampling]`."""

import math
from collections.abc import Iterable, Iterator, Mapping

import casadi as ca
import numpy as np

from kpcosim.errors import KeyProblem, suggestion
from kpcosim.keys import OneOrList, interval, vector
from kpcosim.laws.law import Limits
from kpcosim.numerics.tracing import Column
from kpcosim.plants.grid import Converter
from kpcosim.sampling.actuator import Actuator, Modulator
from kpcosim.sampling.sensors import Sensor
from kpcosim.scenario.schema import ActuatorTable, PwmTable, SamplingTable, SensorTable
from kpcosim.signals import Layout, Vector


def limits_of(key: str, value: tuple[OneOrList, OneOrList] | None, size: int) -> Limits | None:
    return None if value is None else Limits(*map(ca.DM, interval(key, value, size)))


def check_output(key: str, name: str, outputs: Layout) -> None:
    if name not in outputs:
        raise KeyProblem(
            key,
            f"the plant has no output '{name}'.{suggestion(name, outputs)} Its outputs are "
            f"{', '.join(outputs)}.",
        )


def sensor_chains(table: SamplingTable, outputs: Layout) -> tuple[Sensor, ...]:
    chains = []
    for name, sensor in (table.sensors or {}).items():
        key = f"sampling.sensors.{name}"
        check_output(key, name, outputs)
        chains.append(_sensor(key, name, sensor, outputs.sizes[name]))
    return tuple(chains)


def actuator(table: SamplingTable, size: int, converter: Converter | None) -> Actuator | None:
    if not (table.delay_periods or table.actuator or table.pwm):
        return None
    output = table.actuator or ActuatorTable()
    whole = math.floor(table.delay_periods)
    fraction = table.delay_periods - whole
    return Actuator(
        size=size,
        whole_delay=whole,
        fraction=ca.DM(fraction) if fraction else None,
        resolution=_column("sampling.actuator.resolution", output.resolution, size),
        limits=limits_of("sampling.actuator.limits", output.limits, size),
        modulator=_modulator(table.pwm, size, converter) if table.pwm else None,
    )


def reachable(limits: Limits | None, actuator: Actuator | None) -> Limits | None:
    """The law's limits, narrowed to what the hardware can put out, so that it does not wind up."""
    for key, further in actuator_ranges(actuator).items():
        if limits is not None:
            further = Limits(
                ca.fmax(limits.lower, further.lower), ca.fmin(limits.upper, further.upper)
            )
        if (further.lower.full() >= further.upper.full()).any():
            raise KeyProblem(key, "leaves no room inside the input's other limits. Widen it.")
        limits = further
    return limits


def actuator_ranges(actuator: Actuator | None) -> dict[str, Limits]:
    """What bounds the input on its way to the plant, by key."""
    ranges = {}
    if actuator and actuator.limits:
        ranges["sampling.actuator.limits"] = actuator.limits
    if actuator and actuator.modulator:
        ranges["sampling.pwm"] = Limits(0 * actuator.modulator.high, actuator.modulator.high)
    return ranges


def blind_sensors(chains: Iterable[Sensor], first: Mapping[str, Vector]) -> Iterator[str]:
    """A warning for each sensor that is saturated from the start."""
    for chain in chains:
        if chain.range and chain.signal in first:
            values = first[chain.signal]
            lower, upper = chain.range.lower.full().ravel(), chain.range.upper.full().ravel()
            for i in np.flatnonzero((values < lower) | (values > upper))[:1]:
                yield (
                    f"sampling.sensors.{chain.signal}.range: {chain.signal}[{i + 1}] starts at "
                    f"{values[i]:.6g}, outside [{lower[i]:g}, {upper[i]:g}], so the controller "
                    "cannot see it."
                )


def _column(key: str, value: OneOrList | None, size: int) -> Column | None:
    return None if value is None else ca.DM(vector(key, value, size, "element"))


def _sensor(key: str, name: str, table: SensorTable, size: int) -> Sensor:
    span = limits_of(f"{key}.range", table.range, size)
    resolution = _column(f"{key}.resolution", table.resolution, size)
    if table.bits is not None:
        if resolution is not None:
            raise KeyProblem(f"{key}.bits", "cannot stand beside resolution. Keep one of the two.")
        if span is None:
            raise KeyProblem(f"{key}.bits", "needs a range. Add range = [lowest, highest].")
        resolution = (span.upper - span.lower) / float(2**table.bits - 1)
    offset = _column(f"{key}.offset", table.offset, size)
    return Sensor(name, offset, _column(f"{key}.noise", table.noise, size), resolution, span)


def _modulator(table: PwmTable, size: int, converter: Converter | None) -> Modulator:
    key = "sampling.pwm.supply_voltage"
    if converter == "boost" and table.supply_voltage is not None:
        raise KeyProblem(key, "a boost converter's input switches between 0 and 1. Remove it.")
    if converter != "boost" and table.supply_voltage is None:
        raise KeyProblem(key, "is missing. Write the level that the input switches to from 0.")
    high = 1.0 if table.supply_voltage is None else table.supply_voltage
    return Modulator(_column(key, high, size), table.carrier_periods)
