"""The entry points for reading a time index and for comparing two of them."""

from dataclasses import replace
from typing import Any

import pandas as pd

from skregime._core.time.continuation import describe_end
from skregime._core.time.gaps import find_gaps
from skregime._core.time.order import check_increasing, check_only_dates
from skregime._core.time.reading import DATES, as_times, convert_like, read_times
from skregime._core.typing import Array


def read_index(
    index: pd.Index | None, bounds: Array, positions: Array | None, *, with_gaps: bool
) -> tuple[pd.Index | None, dict[str, Any], list[Warning]]:
    """Check each sequence's times; return them, how they continue, and any warnings."""
    n_last = int(bounds[-1] - bounds[-2])
    if index is None:
        return None, describe_end(None, n_last), []
    reading = read_times(index)
    check_only_dates(reading)
    if positions is not None:
        reading = replace(reading, times=reading.times[positions])
    notes = check_increasing(reading, bounds, numbers_are_time=index.nlevels > 1)
    if with_gaps and not notes:
        notes = find_gaps(reading, bounds, numbers_are_time=index.nlevels > 1)
    if reading.error:
        return None, describe_end(None, n_last), notes
    return reading.times, describe_end(reading.times[bounds[-2] :], n_last), notes


def is_misaligned(index: pd.Index, expected: pd.Index) -> bool:
    """Tell whether `index` puts an expected row elsewhere, or is dated before them."""
    if index.dtype == expected.dtype and index.equals(expected):
        return False
    if index.nlevels != expected.nlevels or index.equals(pd.RangeIndex(len(index))):
        return False
    is_stale = False
    if index.nlevels == 1:
        expected = as_times(expected)
        index = convert_like(as_times(index), expected)
        if isinstance(index, DATES) and index.dtype == expected.dtype:
            is_stale = index.max() < expected.min()
    return not index.equals(expected) and bool(is_stale or index.isin(expected).any())
