"""Moved to `kpcosim.limits`."""

from kpcosim.limits import RECORDED_VALUES, SAMPLES, SUBSTEPS

__all__ = ["RECORDED_VALUES", "SAMPLES", "SUBSTEPS"]
