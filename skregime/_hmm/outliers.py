"""Additive outliers: extreme values after which the series carries on as before."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import label, median_filter
from scipy.special import ndtr, ndtri

from skregime._core.design import modelled_rows, partly_seen_rows
from skregime._core.input.layout import Layout
from skregime._core.input.series import Series
from skregime._core.typing import Array
from skregime._hmm.emissions.protocols import FindsOutliers, Marginalises
from skregime._hmm.missing import LOOKBACK
from skregime._hmm.model import HMM

# A row is extreme if, in every state, an error this large has less than this
# probability. For normal noise that is 4.4 deviations, which 1% of series of 1,000 rows
# reach.
OUTLIER_LEVEL = 1e-5

# More extreme rows than this in a run are a regime.
_MAX_RUN = 3

# Shorter runs may be one too, if there are this many.
_MIN_BURSTS = 5

# An outlier that has another as a lag takes one more pass to find. A longer chain of
# them than this is a season.
_MAX_PASSES = 32

# Before there is a model, a spike stands out by this many robust deviations. That is
# generous, since the model later takes back any that it explains.
_SPIKE = 3.5

# A regressor's effect differs between states, so it need only explain this share.
_EXPLAINED = 0.25

# Errors are measured against the median of this many around them, if that is larger
# than the overall one, so that a volatile regime does not pass for spikes.
_LOCAL_ROWS = 31


def mask_rows(series: Series, rows: Array | None) -> Series:
    """Return the series with the values of the marked rows missing."""
    if rows is None or not rows.any():
        return series
    table = series.table.copy()
    table[np.flatnonzero(rows)[:, None], series.columns.channels] = np.nan
    return replace(series, table=table)


def _find_scale(errors: Array) -> Array:
    """Return a robust standard deviation around each error."""
    sizes = np.abs(errors)
    if not sizes.any():
        return np.ones_like(sizes)
    typical = np.maximum(median_filter(sizes, _LOCAL_ROWS), np.median(sizes))
    # The median of tied values is zero, and their winsorized mean is not.
    mean = np.minimum(sizes, _SPIKE * np.median(sizes[sizes > 0])).mean()
    return np.asarray(np.maximum(typical / ndtri(0.75), mean / 2))


def _find_in_channel(values: Array, order: int, threshold: float) -> Array:
    """Mark the values far from the running median, or from two AR predictions."""
    median = median_filter(values, 2 * _MAX_RUN + 1, mode="mirror")
    # The median is often the value itself, so steps give the scale of the noise.
    steps = np.diff(values, prepend=values[1]) / np.sqrt(2)
    spikes = np.abs(values - median) > threshold * _find_scale(steps)
    if not order or len(values) < _LOCAL_ROWS * order:
        return spikes
    # Forwards and backwards in time, a spike is the one value that surprises both ways.
    windows = np.lib.stride_tricks.sliding_window_view
    cleaned = windows(np.where(spikes, median, values) - median.mean(), order + 1)
    coef = np.linalg.lstsq(cleaned[:, :-1], cleaned[:, -1])[0]
    rows = windows(values - median.mean(), order + 1)
    weights = np.append(-coef, 1.0)
    forward = rows @ weights
    backward = rows @ weights[::-1]
    forward = (forward / _find_scale(forward))[:-order]
    backward = (backward / _find_scale(backward))[order:]
    is_extreme = np.minimum(np.abs(forward), np.abs(backward)) > threshold
    spikes[order:-order] |= is_extreme & (forward * backward > 0)
    return spikes


def _find_explained(values: Array, exog: Array) -> Array:
    """Mark the values that follow a brief change in a regressor, such as a holiday."""
    table = np.column_stack([values, np.nan_to_num(exog)])
    brief = table - median_filter(table, 2 * _MAX_RUN + 1, mode="mirror", axes=0)
    effects = brief[:, 1:] @ np.linalg.lstsq(brief[:, 1:], brief[:, 0])[0]
    return np.asarray(effects * brief[:, 0] > _EXPLAINED * brief[:, 0] ** 2)


def find_spikes(series: Series, order: int, threshold: float = _SPIKE) -> Array:
    """Mark the rows that look like outliers, with no model of the regimes."""
    spikes = np.zeros(len(series.table), dtype=bool)
    # Of many channels, some one is always far out.
    threshold = -ndtri(ndtr(-threshold) / len(series.columns.channels))
    for column in series.values.T:
        rows = np.flatnonzero(~np.isnan(column))
        values = column[rows]
        if (
            len(rows) > 2 * _MAX_RUN
            and not np.isin(values, (values.min(), values.max())).all()
        ):
            in_channel = _find_in_channel(values, order, threshold)
            if series.columns.exog and in_channel.any():
                in_channel &= ~_find_explained(values, series.exog[rows])
            spikes[rows] |= in_channel
    return spikes


def measure_spikes(values: Array) -> Array:
    """Return how far each value lies beyond both of its neighbours, or else zero."""
    heights = np.zeros(len(values))
    rows = ~np.isnan(values)
    if len(steps := np.diff(values[rows])) > 1:
        # A value at an end is compared with the two nearest ones.
        rises = np.append(-steps[0] - steps[1], steps)
        falls = -np.append(steps, -steps[-1] - steps[-2])
        heights[rows] = np.minimum(abs(rises), abs(falls)) * (rises * falls > 0)
    return heights


def describe_lone_spike(series: Series, factor: float) -> str | None:
    """Name a spike that is `factor` times as high as all but one other, if any."""
    for name, values in zip(series.columns.channel_names, series.values.T, strict=True):
        if len(values) < _LOCAL_ROWS:
            break
        heights = measure_spikes(values)
        place = int(heights.argmax())
        if np.count_nonzero(heights >= heights[place] / factor) > 2:
            continue
        # In a smooth series, the ends are spikes as high as an ordinary step.
        steps = np.nan_to_num(abs(np.diff(values)))
        usual = max(np.partition(heights, -3)[-3], np.quantile(steps, 0.9))
        if heights[place] > factor * usual > 0:
            row = series.layout.gather(np.arange(len(values)))[place]
            return f"Column {name!r} has a single extreme spike in row {row}."
    return None


def find_bursts(spikes: Array) -> Array:
    """Mark the spikes that come in runs, if they do so often enough to be a state."""
    runs, _ = label(spikes)
    is_burst = np.bincount(runs) > 1
    is_burst[0] = False
    return is_burst[runs] & (is_burst.sum() >= _MIN_BURSTS)


def _find_lasting(series: Series, outliers: Array, variances: Array) -> Array:
    """Mark the outliers that begin a jump.

    Such a row is at least twice as close to the next ordinary row as to the last one.
    """
    values = series.values / np.sqrt(variances)
    ordinary = np.flatnonzero(partly_seen_rows(series) & ~outliers)
    rows = np.flatnonzero(outliers)
    places = np.searchsorted(ordinary, rows)
    inside = (places > 0) & (places < len(ordinary))
    rows = rows[inside]
    before = ordinary[places[inside] - 1]
    after = ordinary[places[inside]]
    back = np.nansum((values[rows] - values[before]) ** 2, axis=1)
    ahead = np.nansum((values[rows] - values[after]) ** 2, axis=1)
    lasting = np.zeros(len(outliers), dtype=bool)
    sequences = np.searchsorted(series.layout.bounds, [before, after], side="right")
    lasting[rows] = (4 * ahead < back) & (sequences[0] == sequences[1])
    return lasting


def _count_in_run(rows: Array, marked: Array, bounds: Array) -> Array:
    """Count the marked rows up to each one, since an unmarked row or a new sequence."""
    places = np.arange(1, len(rows) + 1)
    last_unmarked = np.maximum.accumulate(np.where(marked, 0, places))
    starts = bounds[np.searchsorted(bounds, rows, side="right") - 1]
    return places - np.maximum(last_unmarked, np.searchsorted(rows, starts))


def _judge(model: HMM, series: Series, outliers: Array) -> tuple[Array, Array, Array]:
    """Return the rows that can be judged, which are extreme, and their runs so far.

    The `outliers` found so far count as missing, and lengthen a run.
    """
    assert isinstance(model.emissions, FindsOutliers)
    gaps = replace(model.gaps, marginalize=isinstance(model.emissions, Marginalises))
    judge = replace(model, gaps=gaps)
    bounds = series.layout.bounds
    modelled = np.flatnonzero(modelled_rows(bounds, judge.n_leading))
    design = judge.design(replace(mask_rows(series, outliers), states=None))
    is_extreme = model.emissions.find_extreme(design, OUTLIER_LEVEL) & design.observed
    judged = design.observed | outliers[modelled]
    rows = modelled[judged]
    is_extreme = is_extreme[judged]
    return rows, is_extreme, _count_in_run(rows, is_extreme | outliers[rows], bounds)


def find_outliers(model: HMM, series: Series, *, look_ahead: bool) -> Array:
    """Mark the rows that a model ignores.

    A row is judged by the earlier ones alone, with the outliers among those taken as
    missing. If we may `look_ahead`, the start of a lasting jump is then kept.
    """
    bounds = series.layout.bounds
    outliers = np.zeros(len(series.table), dtype=bool)
    if not model.gaps.ignore_outliers or model.gaps.prior is None:
        return outliers
    for _ in range(_MAX_PASSES):
        rows, is_extreme, runs = _judge(model, series, outliers)
        is_suspect = is_extreme & (runs <= _MAX_RUN)
        if not is_suspect.any():
            break
        # A row may look extreme only because a lag is. In a run of such rows, mark the
        # first and judge the others in the next pass.
        places = np.flatnonzero(is_suspect | outliers[rows])
        sequences = np.searchsorted(bounds, rows[places], side="right")
        is_apart = (np.diff(places) > model.order) | (np.diff(sequences) > 0)
        is_first = np.append(True, is_apart)
        is_suspect = is_suspect[places]
        earlier = is_suspect.cumsum() - is_suspect
        outliers[rows[places]] = earlier == np.maximum.accumulate(earlier * is_first)
    if look_ahead and outliers.any():
        outliers &= ~_find_lasting(series, outliers, model.gaps.prior[1])
    return outliers


def count_final_run(model: HMM, series: Series, outliers: Array | None) -> int:
    """Return how many extreme rows in a run a series ends with."""
    if outliers is None or not model.gaps.ignore_outliers:
        return 0
    first = max(series.layout.bounds[-2], len(outliers) - LOOKBACK)
    tail = Series(
        series.table[first:], series.columns, Layout.single(len(outliers) - first)
    )
    return int(_judge(model, tail, outliers[first:])[2][-1:].sum())


def judge_last_row(model: HMM, series: Series, n_extreme: int) -> tuple[bool, int]:
    """Tell whether the last row is an outlier, and update the run of extreme rows."""
    rows, is_extreme, _ = _judge(model, series, np.zeros(len(series.table), dtype=bool))
    if len(series.table) - 1 not in rows[-1:]:
        return False, n_extreme
    if not is_extreme[-1]:
        return False, 0
    return n_extreme < _MAX_RUN, n_extreme + 1
