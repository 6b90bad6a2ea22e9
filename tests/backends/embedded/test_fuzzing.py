"""A short campaign of `fuzzing.py`."""

from collections import Counter

from tests.backends.embedded.fuzzing import outcome


def test_a_damaged_text_gives_a_model_or_an_error_with_a_line(tmp_path):
    counts = Counter(outcome(tmp_path, seed) for seed in range(150))
    assert counts["built"] > 5  # so the damage is light enough to reach the last stages
    assert counts["mistake"] > 75
