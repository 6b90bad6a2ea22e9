"""The paper's definitions and theorems, to compute with. `docs/passivity.md` describes them."""

from kpcosim.theory.closed_loop import exact_poles, exact_run, well_posedness_matrix
from kpcosim.theory.constructions import krasovskii_from_incremental, shifted_from_krasovskii
from kpcosim.theory.maps import DiscreteMap, Surrogate, surrogate
from kpcosim.theory.passivity import check_incremental, check_krasovskii, check_shifted
from kpcosim.theory.search import Verdict

__all__ = [
    "DiscreteMap",
    "Surrogate",
    "Verdict",
    "check_incremental",
    "check_krasovskii",
    "check_shifted",
    "exact_poles",
    "exact_run",
    "krasovskii_from_incremental",
    "shifted_from_krasovskii",
    "surrogate",
    "well_posedness_matrix",
]
