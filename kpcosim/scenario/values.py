"""Moved to `kpcosim.keys`."""

from kpcosim.errors import KeyProblem
from kpcosim.keys import check_definite, shown

__all__ = ["KeyProblem", "check_definite", "shown"]
