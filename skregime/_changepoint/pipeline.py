"""From a series to a calibrated method, and the channels that the method sees."""

from dataclasses import replace

from skregime._changepoint.channels import (
    MANY_CHANNELS,
    Channels,
    main_directions,
    project,
    slow_directions,
)
from skregime._changepoint.choice import choose_method
from skregime._changepoint.methods import METHODS, Autoregressive, Method
from skregime._changepoint.options import Options
from skregime._core.input.series import Series
from skregime._core.scaling import Scaling


def _has_paper_settings(options: Options) -> bool:
    return (
        options.order is not None
        or options.detector == "multiwindow"
        or options.clustering == "kmeans"
        or options.refine
    )


def _calibrate(cost: str, cleaned: Series, raw: Series, options: Options) -> Method:
    if cost == "auto":
        return choose_method(cleaned, raw, options)
    return METHODS[cost].calibrate(cleaned, options)


def prepare_method(
    series: Series, scaling: Scaling, cost: str, options: Options
) -> tuple[Method, Channels]:
    """Return the calibrated method that `cost` names or chooses, and its channels."""
    channels = Channels(scaling.centre, scaling.scale)
    raw = channels.apply(series)
    if _has_paper_settings(options) and (cost == "auto" or METHODS[cost].is_from_paper):
        return Autoregressive.calibrate(raw, options), channels
    if cost != "auto" and METHODS[cost].is_from_paper:
        method = _calibrate(cost, raw, raw, options)
    else:
        spike_free, cleaned = channels.without_spikes(series)
        method = _calibrate(cost, cleaned, raw, options)
        channels = spike_free if method.series is cleaned else channels

    n_channels = len(scaling.centre)
    if n_channels > MANY_CHANNELS and (slow := slow_directions(method.series)).size:
        projected = project(method.series, slow)
        rival = _calibrate(cost, projected, projected, options)
        if rival.count_segments() > method.count_segments():
            return rival, replace(channels, directions=slow)
    if n_channels > method.max_channels:
        main = main_directions(method.series, int(method.max_channels))
        method = method.calibrate(project(method.series, main), options)
        channels = replace(channels, directions=main)
    return method, channels
