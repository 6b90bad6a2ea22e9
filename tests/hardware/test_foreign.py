"""Hardware and profiles around FMUs that other tools have exported."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from tests.fmi.foreign_ring import ring_scenario
from tests.fmi.third_party import mass_damper
from tests.hardware.exact import scenario
from tests.hardware.running import on_both_loops
from tests.hardware.test_parts import CASES, check_against_exact


def test_all_parts_on_the_boost_ring_of_another_tool():
    document = scenario("boost", **CASES["all on boost"][1])
    table = on_both_loops(document | {"plant": ring_scenario()["plant"]})
    check_against_exact(document, table)
