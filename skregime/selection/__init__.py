"""The parts of the gap statistic for counting autoregressive states."""

from skregime.selection._filters import filter_distance, sample_stable_filters
from skregime.selection._reference import reference_curve

__all__ = ["filter_distance", "reference_curve", "sample_stable_filters"]
