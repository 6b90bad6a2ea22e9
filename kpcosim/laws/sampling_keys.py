"""The keys of `[sampling]`. A controller's table may hold them too, for itself alone."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from kpcosim.base import limits
from kpcosim.base.keys import (
    Interval,
    NotNegativeValues,
    OneOrList,
    PositiveValues,
    Table,
    Values,
    between,
    shown,
    whole,
)
from kpcosim.base.quantities import by_signal, convert, map_texts, split_quantity, unit, unit_of
from kpcosim.base.units import parse_unit

_MOST_DRIFT = 0.1  # an RC oscillator is off by a few percent; more is likely a wrong unit
_MOST_BANDWIDTH = 1e12  # Hz: far above any sensor's, and a solver can still follow it


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


def _period(period: Any, info: ValidationInfo) -> Any:
    if "frequency" not in info.data:  # it is wrong, and has its own message
        return period or 1.0
    frequency = info.data["frequency"]
    if frequency is None:
        return period
    if period is not None:
        raise ValueError("cannot stand beside sampling.frequency. Keep one of the two.")
    if isinstance(frequency, list):
        return [1 / each for each in frequency]
    return 1 / frequency


def _drift(drift: Any) -> Any:
    for value in _listed(drift):
        if isinstance(value, int | float) and abs(value) > _MOST_DRIFT:
            raise ValueError(
                f"holds {value:g}. Write the share by which the period is too long, from "
                f'-{_MOST_DRIFT:g} to {_MOST_DRIFT:g}, as 5e-5 or "50 ppm".'
            )
    return drift


def _phase(phase: Any) -> Any:
    """As a share of the carrier's period."""
    if phase == "interleaved":
        return phase
    shares = map_texts(phase, _share_of_turn)
    for value in _listed(shares):
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not (is_number and abs(value) <= 1):
            raise ValueError(
                f"holds {shown(value)}. Write a share of the carrier's period from -1 to 1, an "
                'angle such as "90 deg", or "interleaved".'
            )
    return [float(value) for value in shares] if isinstance(shares, list) else float(shares)


def _share_of_turn(text: str) -> float | str:
    """A text that is no angle and no ratio stays, to be refused."""
    quantity = split_quantity(text)
    if quantity is None:
        return text
    _, written_unit = quantity
    name, turn = ("1", 1.0) if written_unit == "%" else ("deg", 360.0)
    wanted = parse_unit(name)
    assert wanted is not None
    return convert(text, wanted, name) / turn


def _switch(value: Any) -> Any:
    if isinstance(value, bool):
        return {} if value else None
    return value


def _bandwidth(bandwidth: OneOrList) -> OneOrList:
    highest = max(_listed(bandwidth))
    if highest > _MOST_BANDWIDTH:
        raise ValueError(
            f"holds {highest:g} Hz. Write at most {_MOST_BANDWIDTH:g}, or remove it for no filter."
        )
    return bandwidth


def _in_signal_units(sensors: Any, info: ValidationInfo) -> Any:
    """All keys of a sensor are in the unit of its signal, but for the bandwidth."""
    if not isinstance(sensors, dict):
        return sensors
    tables = {name: table for name, table in sensors.items() if isinstance(table, dict)}
    levels = {
        name: {key: value for key, value in table.items() if key != "bandwidth"}
        for name, table in tables.items()
    }
    converted = by_signal(levels, info)
    return sensors | {name: table | converted[name] for name, table in tables.items()}


class SensorTable(Table):
    bandwidth: Annotated[PositiveValues, unit("Hz"), AfterValidator(_bandwidth)] | None = None
    offset: Values | None = None
    noise: NotNegativeValues | None = None
    bits: Annotated[int, whole(1, 48)] | None = None
    resolution: PositiveValues | None = None
    range: Interval | None = None


class ActuatorTable(Table):
    resolution: Annotated[PositiveValues, unit_of("u")] | None = None
    limits: Annotated[Interval, unit_of("u")] | None = None


class PwmTable(Table):
    supply_voltage: Annotated[PositiveValues, unit("V")] | None = None
    carrier_periods: Annotated[int, whole(1, limits.CARRIER_PERIODS)] = 1
    phase: Annotated[OneOrList | Literal["interleaved"], BeforeValidator(_phase)] | None = None


class LinksTable(Table):
    every: Annotated[int, whole(1, limits.LINK_PERIODS)] = 1
    delay_periods: Annotated[int, whole(0, limits.LINK_PERIODS)] = 0
    loss_probability: Annotated[float, between(0, 1), unit("1")] = 0.0


class SamplingTable(Table):
    frequency: Annotated[PositiveValues, unit("Hz")] | None = Field(default=None, exclude=True)
    period: Annotated[
        Annotated[PositiveValues, unit("s")] | None,
        BeforeValidator(_period),
        Field(default=None, validate_default=True),
    ] = None
    offset: Annotated[NotNegativeValues, unit("s")] | None = None
    drift: Annotated[Values, BeforeValidator(_drift), unit("1")] | None = None
    jitter: Annotated[NotNegativeValues, unit("s")] | None = None
    delay_periods: Annotated[float, between(0, limits.DELAY_PERIODS)] = 0.0
    loss_probability: Annotated[float, between(0, 1), unit("1")] = 0.0
    seed: Annotated[int, whole(0, 2**63 - 1)] = 0
    sensors: Annotated[dict[str, SensorTable], BeforeValidator(_in_signal_units)] | None = None
    actuator: ActuatorTable | None = None
    pwm: Annotated[PwmTable | None, BeforeValidator(_switch)] = None
    links: LinksTable | None = None

    def stated(self) -> dict[str, Any]:
        """The keys that were written, with no defaults, to be laid over another such table."""
        keys = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        if self.period is not None:
            keys["period"] = self.period
        if "pwm" in self.model_fields_set and self.pwm is None:
            keys["pwm"] = False
        return keys
