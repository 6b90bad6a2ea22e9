"""First-order filters on the outputs of a system, or of a plant. See `filters.c`.

The outputs stay the true ones. What the filters put out goes to an array of its own.
"""

import ctypes
from ctypes import addressof, byref, c_int, c_void_p
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array, hstack, vstack

from kpcosim.base.failures import Failure
from kpcosim.base.signals import Indices, Layout, Vector
from kpcosim.host.abi import CompilableSystem, NativePlant, PlantStruct, SystemStruct, fields
from kpcosim.solvers.sources import library
from kpcosim.solvers.system import NativeSystem

PARTS_FOR_AN_ESTIMATE = 3
"""Of a step. Its start may be a jump, and a second difference needs three points after that."""


class Filters(Protocol):
    places: Indices
    """Of each filter's input, among the outputs."""

    rates: Vector
    """In 1/s."""

    values: Vector
    """What they put out, as of the last time that the plant was read."""


class _BankStruct(ctypes.Structure):
    _fields_ = fields((c_void_p, "places rates values y"), (c_int, "count"))


class _FilteredSystemStruct(ctypes.Structure):
    _fields_ = fields(
        (SystemStruct, "system"),
        (c_void_p, "plant"),
        (_BankStruct, "filters"),
        (c_void_p, "plant_nominals nominals"),
        (c_int, "started"),
    )


class _FilteredPlantStruct(ctypes.Structure):
    _fields_ = fields(
        (PlantStruct, "plant"),
        (c_void_p, "stepped"),
        (_BankStruct, "filters"),
        (c_void_p, "inputs last rise lowest highest error worst_error"),
        (c_int, "input_count output_count parts"),
    )


class FilteredSystem(NativeSystem):
    """Its state is the system's and then the filters', so one solver controls the error of both."""

    def __init__(self, system: CompilableSystem, filters: Filters) -> None:
        self.inputs = system.inputs
        self.outputs = system.outputs
        self.start_inputs = system.start_inputs
        self.indicator_count = system.indicator_count
        self._plant = system
        self._places = filters.places
        self.start_state = np.append(system.start_state, np.zeros(len(filters.places)))
        self.nominals = np.append(system.nominals, self._filter_nominals())

        self._plant_struct = system.native()
        self._plant_nominals = np.ascontiguousarray(system.nominals, dtype=float)
        self._bank = _bank_arrays(filters, system.outputs)
        self._struct = _FilteredSystemStruct(
            plant=addressof(self._plant_struct),
            filters=_BankStruct(count=len(filters.places), **_addresses(self._bank)),
            plant_nominals=self._plant_nominals.ctypes.data,
            nominals=self.nominals.ctypes.data,
        )
        library().kp_filtered_system_open(byref(self._struct))
        super().__init__(self._struct.system)

    def patterns(self) -> tuple[csr_array, csr_array, csr_array, csr_array]:
        fx, fv, hx, hv = (csr_array(part).astype(bool) for part in self._plant.patterns())
        count = len(self._places)
        rows: Any = [[fx, None], [hx[self._places], eye_array(count, dtype=bool)]]
        by_state = block_array(rows)
        by_input = vstack([fv, hv[self._places]])
        observed = hstack([hx, csr_array((self.outputs.size, count), dtype=bool)])
        return csr_array(by_state), csr_array(by_input), csr_array(observed), hv

    def explain(self, failure: Failure) -> Failure:
        number = failure.index - len(self._plant.start_state)
        if failure.kind.of_a_state and number >= 0:
            column = self.outputs.columns()[self._places[number]]
            return replace(failure, signal=f"the filter on {column}")
        return self._plant.explain(failure)

    def _filter_nominals(self) -> Vector:
        """1 in the output's unit, or less if all the states that it shows are smaller than that."""
        shown = csr_array(self._plant.patterns()[2])[self._places]
        nominals = np.zeros(len(self._places))
        filters, states = shown.nonzero()
        np.maximum.at(nominals, filters, self._plant.nominals[states])
        return np.where(nominals > 0, np.minimum(nominals, 1.0), 1.0)


class FilteredPlant(NativePlant):
    """Takes each step in equal parts, over each of which the filters see a straight line."""

    def __init__(self, plant: NativePlant, filters: Filters, parts: int) -> None:
        count = len(filters.places)
        names = ("last", "rise", "lowest", "highest", "error", "worst_error")
        self._arrays = {name: np.zeros(count) for name in names}
        self._arrays["inputs"] = np.zeros(plant.inputs.size)
        bank = _bank_arrays(filters, plant.outputs)
        struct = _FilteredPlantStruct(
            stepped=addressof(plant.struct),
            filters=_BankStruct(count=count, **_addresses(bank)),
            **_addresses(self._arrays),
            input_count=plant.inputs.size,
            output_count=plant.outputs.size,
            parts=parts,
        )
        if library().kp_filtered_plant_open(byref(struct)):
            raise plant.failure()
        super().__init__(
            struct.plant,
            plant.inputs,
            plant.outputs,
            whole_steps=plant.whole_steps,
            explain=lambda _: plant.failure().failure,
            owner=(struct, bank, plant),
        )

    @property
    def errors(self) -> Vector:
        """The largest so far of each filter's output, from its input's second differences."""
        return self._arrays["worst_error"]

    @property
    def swings(self) -> Vector:
        """The range that each filter's input has covered."""
        return self._arrays["highest"] - self._arrays["lowest"]


def _bank_arrays(filters: Filters, outputs: Layout) -> dict[str, Any]:
    return {
        "places": filters.places.astype(np.intc),
        "rates": filters.rates,
        "values": filters.values,
        "y": np.zeros(outputs.size),
    }


def _addresses(arrays: dict[str, Any]) -> dict[str, int]:
    return {name: array.ctypes.data for name, array in arrays.items()}
