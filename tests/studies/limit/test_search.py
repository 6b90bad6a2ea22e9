"""The choice of values, on rules of passing whose limits are known."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpcosim.studies.limit import search
from kpcosim.studies.limit.span import KeySpan


def searched(low, high, rule, is_whole=False):
    passes = {}
    for value in search.values_to_try(KeySpan("key", low, high, "", is_whole), passes):
        assert low <= value <= high
        assert value not in passes
        passes[value] = rule(value)
        assert len(passes) < 60
    return search.changes(passes)


@given(
    scale=st.integers(-12, 12).map(lambda power: 10.0**power),
    ends=st.sampled_from([(1, 2), (1, 1e6), (0, 1), (-1, 3), (-500, -1), (1, 1.001)]),
    share=st.floats(0.01, 0.99).filter(lambda share: abs(share - 0.25) > 0.01),
)
def test_a_limit_is_bracketed_to_half_a_percent_at_any_scale(scale, ends, share):
    low, high = (scale * end for end in ends)
    limit = low + share * (high - low)
    ((below, above),) = searched(low, high, lambda value: value < limit)
    assert below < limit <= above
    assert above - below <= 0.005 * abs(limit)


def test_a_limit_at_zero_ends_the_search():
    ((below, above),) = searched(0.0, 2.0, lambda value: value == 0)
    assert (below, above <= 2e-6) == (0, True)


def test_whole_numbers_end_at_neighbours():
    assert searched(1.0, 48.0, lambda bits: bits >= 11, is_whole=True) == [(10, 11)]
    assert searched(1.0, 2.0, lambda bits: bits >= 2, is_whole=True) == [(1, 2)]


def test_each_change_that_the_scan_sees_is_refined():
    found = searched(1.0, 9.0, lambda value: value < 2.5 or 4.5 < value < 7.5)
    assert [low for low, _ in found] == pytest.approx([2.5, 4.5, 7.5], rel=0.005)
