"""Steps 1 and 2 as functions."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from skregime._changepoint.methods import Autoregressive
from skregime._changepoint.methods.autoregressive import identify
from skregime._changepoint.methods.base import detect
from skregime._changepoint.options import CONSTRAINTS, Options
from skregime._changepoint.regression.calibration import Calibration
from skregime._changepoint.regression.cost import RegressionCost
from skregime._core.checks import NATURAL, check_change_points
from skregime._core.design import check_enough_rows, complete_rows, make_design
from skregime._core.input.series import Series, read_series
from skregime._core.parallel import SEED_CONSTRAINT, make_generator
from skregime._core.scaling import find_scaling
from skregime._core.sklearn import validate_params
from skregime._core.typing import Array, Data, Seed

# scikit-learn checks only those arguments that a function has.
_validate = validate_params(
    CONSTRAINTS | {"fit_intercept": ["boolean"], "random_state": SEED_CONSTRAINT},
    prefer_skip_nested_validation=True,
)


def _read(X: Data, groups: Data = None) -> Series:
    series = read_series(X, groups)
    for warning in series.layout.warnings:
        warnings.warn(warning, stacklevel=4)
    return series


def _calibrate(
    series: Series, options: Options, uncentred: list[int] | None = None
) -> tuple[Calibration, Array]:
    """Return the calibration, and the rows of the series that its design keeps."""
    options.check(series)
    standard = find_scaling(series, uncentred).apply(series)
    calibration = Autoregressive.calibrate(standard, options).calibration
    is_kept = complete_rows(series, calibration.cost.design.order)
    return calibration, np.flatnonzero(is_kept)


@_validate
def detect_change_points(
    X: Data,
    *,
    order: int | str = "auto",
    penalty: float = 1.0,
    n_change_points: int | None = None,
    min_size: int | str = "auto",
    detector: str = "pelt",
    groups: Data = None,
) -> Array:
    """Find where the autoregression that a series follows changes.

    Parameters
    ----------
    X : array-like of shape (n_samples,) or (n_samples, n_channels)
        One row per time point.
    order, penalty, n_change_points, min_size, detector
        As in `ThreeStepSegmenter`.
    groups : array-like of shape (n_samples,), default=None
        The sequence of each row.

    Returns
    -------
    change_points : ndarray of shape (n_changes,)
        The first row of each new segment within a sequence.

    Examples
    --------
    >>> from skregime.datasets import load_nile
    >>> from skregime.segmentation import detect_change_points
    >>> detect_change_points(load_nile())
    array([28])
    """
    options = Options.from_arguments(**locals())
    series = _read(X, groups)
    calibration, rows = _calibrate(series, options)
    edges = detect(calibration.cost, calibration.change, options)
    changes = np.setdiff1d(edges, calibration.cost.bounds)
    positions = series.layout.gather(np.arange(len(series.table)))
    return np.sort(positions[rows[changes]])


@_validate
def identify_states(
    X: Data,
    change_points: Data,
    *,
    order: int | str = "auto",
    state_penalty: float = 1.0,
    n_states: int | None = None,
    clustering: str = "likelihood",
    fit_intercept: bool = True,
    random_state: Seed = None,
) -> Array:
    """Tell which segments of one sequence share a state.

    Parameters
    ----------
    X : array-like of shape (n_samples,) or (n_samples, n_channels)
        One row per time point.
    change_points : array-like of int
        The first row of each segment but the first.
    order, state_penalty, n_states, clustering
        As in `ThreeStepSegmenter`.
    fit_intercept : bool, default=True
        False takes the mean as zero and clusters the AR coefficients alone, as the
        paper does. It needs ``clustering="kmeans"``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds k-means.

    Returns
    -------
    states : ndarray of shape (n_changes + 1,)
        The state of each segment, numbered by first appearance. A segment with no
        complete row gets -1.

    Examples
    --------
    >>> import numpy as np
    >>> from skregime.segmentation import identify_states
    >>> x = np.random.default_rng(0).normal(np.repeat([0, 4, 0, 8], 50))
    >>> identify_states(x, [50, 100, 150])
    array([0, 1, 0, 2])
    """
    options = Options.from_arguments(**locals())
    series = _read(X)
    changes = check_change_points(change_points, len(series.table))
    if len(series.layout.bounds) > 2:
        raise ValueError("identify_states takes one sequence. Use ThreeStepSegmenter.")
    if not fit_intercept and clustering != "kmeans":
        raise ValueError("fit_intercept=False needs clustering='kmeans'.")
    uncentred = None if fit_intercept else series.columns.channels
    calibration, rows = _calibrate(series, options, uncentred)
    edges = np.searchsorted(rows, [0, *changes, len(series.table)])
    filled = np.diff(edges) > 0
    if (n_states or 1) > filled.sum():
        raise ValueError(f"n_states={n_states} needs as many segments with data.")
    calibration = replace(calibration, cost=replace(calibration.cost, min_size=1))
    rng = make_generator(random_state)
    labels = identify(calibration, np.unique(edges), options, rng, fit_intercept)
    states = np.full(len(filled), -1)
    states[filled] = pd.factorize(labels)[0]
    return states


class SameStateResult(NamedTuple):
    """The outcome of `same_state_test`."""

    statistic: float
    pvalue: float
    df: int


@validate_params(
    {"order": [NATURAL], "fit_intercept": ["boolean"]},
    prefer_skip_nested_validation=True,
)
def same_state_test(
    *segments: Data, order: int = 1, fit_intercept: bool = True
) -> SameStateResult:
    """Test whether segments follow one autoregression.

    The statistic is the count of rows times the log ratio of the squared errors, of
    one fit to all segments and of a fit to each. It compares coefficients, and takes
    the noise variance as common. With several channels, it uses determinants.

    Parameters
    ----------
    *segments : array-like of shape (n_samples,) or (n_samples, n_channels)
        Two or more. The first `order` rows of each serve as lags.
    order : int, default=1
        The number of lags.
    fit_intercept : bool, default=True
        If False, the mean is taken as zero.

    Returns
    -------
    result : named tuple
        ``statistic``, its ``pvalue`` under the asymptotic chi-square distribution that
        holds if the state is the same, and its degrees of freedom ``df``.

    Examples
    --------
    >>> from skregime.datasets import load_nile
    >>> from skregime.segmentation import same_state_test
    >>> flow = load_nile()
    >>> same_state_test(flow[:28], flow[28:]).pvalue < 0.001
    True
    >>> same_state_test(flow[28:64], flow[64:]).pvalue > 0.05
    True
    """
    parts = [read_series(segment) for segment in segments]
    names = {tuple(p.columns.names) if p.columns.names[1:] else () for p in parts}
    if len(parts) < 2 or len(names) > 1:
        raise ValueError(
            "Pass at least two segments, with the same columns in one order."
        )
    if not order and not fit_intercept:
        raise ValueError("With order=0 and no intercept there is nothing to compare.")
    n_channels = parts[0].table.shape[1]
    n_regressors = order * n_channels + fit_intercept
    for part in parts:
        check_enough_rows(part, order, n_regressors + n_channels, "each segment")
    joined = read_series(np.vstack([part.table for part in parts]))
    scaling = find_scaling(joined, None if fit_intercept else joined.columns.channels)
    designs = [make_design(scaling.apply(part), order) for part in parts]
    grams = np.array([design.columns @ design.columns.T for design in designs])

    grams = np.concatenate([grams, grams.sum(axis=0, keepdims=True)])
    cost = RegressionCost.with_noise(designs[0], 0.0, 1)
    cholesky = cost.fit(grams, fit_intercept)[1]
    errors = grams[:, :1, :1] * (cholesky @ cholesky.swapaxes(1, 2))
    together, apart = np.linalg.slogdet([errors[-1], errors[:-1].sum(axis=0)])[1]
    statistic = max(float(grams[-1, 0, 0] * (together - apart)), 0.0)
    df = (len(parts) - 1) * n_channels * n_regressors
    return SameStateResult(statistic, float(chi2.sf(statistic, df)), df)
