"""How a model places its rows in time. Each kind of timeline is a file here."""

from collections.abc import Mapping
from typing import Any

from skregime._core.input.series import Columns
from skregime.switching._time.base import Timeline
from skregime.switching._time.continuous import ContinuousTimeline
from skregime.switching._time.seasonal import SeasonalTimeline


def choose_timeline(arguments: Mapping[str, Any]) -> type[Timeline]:
    """Return the kind of timeline that an estimator's arguments ask for."""
    if arguments.get("time") == "continuous":
        return ContinuousTimeline
    if arguments.get("trend") or arguments.get("seasonal") is not None:
        return SeasonalTimeline
    return Timeline


def get_timeline(columns: Columns) -> Timeline:
    """Return the timeline of a fitted model."""
    if columns.intervals:
        return ContinuousTimeline(columns)
    return SeasonalTimeline(columns) if columns.terms else Timeline(columns)
