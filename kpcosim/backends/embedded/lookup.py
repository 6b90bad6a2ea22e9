"""Constant arrays that the equations read by a subscript or search by a value, in constant size.

CasADi's scalar expressions have no such operations. Two that Modelica never needs stand in for
them, and the generated C defines their names anew.
"""

from collections.abc import Iterable

import casadi as ca

C_DEFINITIONS = """\
#undef fmod
#undef remainder
#define fmod(place, zero) kp_constant(place)
#define remainder(value, place) kp_rank(value, place)
"""


class Constants:
    def __init__(self) -> None:
        self.zero = ca.SX.sym("zero")  # an operand that keeps CasADi from doing the arithmetic
        self.values: list[float] = []  # each array's length, and then its elements
        self._places: dict[tuple[float, ...], int] = {}

    def place(self, array: Iterable[float]) -> int:
        key = tuple(map(float, array))
        if key not in self._places:
            self._places[key] = len(self.values)
            self.values += [len(key), *key]
        return self._places[key]

    def element(self, place: int, subscript: ca.SX) -> ca.SX:
        """The subscript counts from 1. With `floor` the derivative is zero."""
        return ca.fmod(ca.floor(subscript + place), self.zero)

    def rank(self, place: int, value: ca.SX) -> ca.SX:
        """How many elements of an ascending array are at most the value.

        The value may turn out to be the constant 0, and CasADi makes 0 of remainder(0, x).
        """
        return ca.floor(ca.remainder(value + self.zero, self.zero + place))
