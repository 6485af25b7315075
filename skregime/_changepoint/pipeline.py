"""Preprocess a series, and choose and calibrate the method that will segment it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skregime._changepoint.channels import (
    MANY_CHANNELS,
    Channels,
    main_directions,
    project,
    slow_directions,
)
from skregime._changepoint.choice import (
    measure_risks,
    measure_season_risk,
    needs_nonparametric,
    take_sample,
)
from skregime._changepoint.methods import METHODS, Autoregressive, Method
from skregime._changepoint.options import Options
from skregime._changepoint.season import fit_season, has_steady_level
from skregime._core.input.series import Series
from skregime._core.scaling import Scaling


def _has_paper_settings(options: Options) -> bool:
    """Tell whether the user set an option that implies the paper's method."""
    return (
        options.order is not None
        or options.detector == "multiwindow"
        or options.clustering == "kmeans"
        or options.refine
    )


class _Candidate(NamedTuple):
    """A method with its risk, its preprocessing and the preprocessed series."""

    risk: float
    kind: type[Method]
    channels: Channels
    series: Series
    options: Options

    def calibrate(self) -> tuple[Method, Channels]:
        return self.kind.calibrate(self.series, self.options), self.channels


def _compare(
    kinds: list[type[Method]], series: Series, channels: Channels, options: Options
) -> _Candidate:
    """Return the method of lowest risk, or the first of those that tie."""
    spike_free = channels.without_spikes(series)
    sample = take_sample(spike_free[1])
    kinds = [kind for kind in kinds if kind.suits(sample)] or kinds
    if any(kind.is_nonparametric for kind in kinds) and needs_nonparametric(sample):
        kinds = [kind for kind in kinds if kind.is_nonparametric]
    # The user's penalties and counts must not affect which method is chosen.
    plain = Options(min_size=options.min_size, season_variance=options.season_variance)
    inputs, sketches = [], []
    for kind in kinds:
        # The paper's method keeps the outliers if it was requested, as in the paper.
        is_raw = kind.is_robust or (kind.is_from_paper and len(kinds) == 1)
        inputs.append((channels, channels.apply(series)) if is_raw else spike_free)
        sketches.append(
            kind.sketch(take_sample(inputs[-1][1]) if is_raw else sample, plain)
        )
    risks = measure_risks(sketches, len(sample.table))
    best = int(np.argmin(risks))
    return _Candidate(risks[best], kinds[best], *inputs[best], options)


def _choose(
    kinds: list[type[Method]], series: Series, channels: Channels, options: Options
) -> _Candidate:
    """Compare some methods, each with and without a season."""
    best = _compare(kinds, series, channels, options)
    kinds = [kind for kind in kinds if not kind.is_nonparametric]
    if not kinds or best.risk <= measure_season_risk(1):
        return best
    # Finding a season is slow on a long series, and helps only if the level changes.
    if best.kind.is_nonparametric and has_steady_level(best.series.table):
        return best
    if (season := fit_season(series)) is None:
        return best
    adjusted = Channels.without_season(series, season)
    removed = max(float(np.mean((channels.scale / adjusted.scale) ** 2)) - 1, 0.0)
    options = replace(options, season_variance=removed)
    alternative = _compare(kinds, series, adjusted, options)
    penalty = measure_season_risk(len(season["coef"]))
    return alternative if alternative.risk + penalty < best.risk else best


def prepare_method(
    series: Series, scaling: Scaling, cost: str, options: Options
) -> tuple[Method, Channels]:
    """Return the calibrated method that `cost` selects, and its preprocessing."""
    channels = Channels(scaling.centre, scaling.scale)
    if _has_paper_settings(options) and (cost == "auto" or METHODS[cost].is_from_paper):
        return Autoregressive.calibrate(channels.apply(series), options), channels
    kinds = list(METHODS.values()) if cost == "auto" else [METHODS[cost]]
    method, channels = _choose(kinds, series, channels, options).calibrate()
    options = method.options

    n_channels = len(scaling.centre)
    if n_channels > MANY_CHANNELS and (slow := slow_directions(method.series)).size:
        projected = project(method.series, slow)
        unchanged = Channels(np.zeros(slow.shape[1]), np.ones(slow.shape[1]))
        kind = _compare(kinds, projected, unchanged, options).kind
        alternative = kind.calibrate(projected, options)
        if alternative.count_segments() > method.count_segments():
            return alternative, replace(channels, directions=slow)
    if n_channels > method.max_channels:
        main = main_directions(method.series, int(method.max_channels))
        method = method.calibrate(project(method.series, main), options)
        channels = replace(channels, directions=main)
    return method, channels
