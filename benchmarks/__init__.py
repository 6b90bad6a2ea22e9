"""kpcosim beside what a competent user would write. Run `python -m benchmarks` in a clone."""
