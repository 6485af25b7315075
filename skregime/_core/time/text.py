"""Parsing of text as time: a date, then perhaps a time of day and a zone."""

import contextlib
import re
from datetime import timezone

import numpy as np
import pandas as pd

from skregime._core.time.spellings import MONTHS, read_dates, take_sample, tidy
from skregime._core.typing import Array

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?Z?)?")
_CLOCK = (
    r"^(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" *(?:(?P<noon>[AP])\.?M\.?)? *(?P<zone>[A-Z]{1,5})? *"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
# Hours east of Greenwich. These matter only where a series changes between them.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_YEAR = r"(?<!\d)(?:1[89]|20)\d\d(?!\d)"
_MONTH = rf"\b({'|'.join(MONTHS)})"
_SIGNS_OF_TIME = re.compile(
    rf"{_YEAR}[-/._]\d\d?[-/._]\d\d?(?!\d)|(?<!\d)\d\d?[-/.]\d\d?[-/.]{_YEAR}"
    rf"|^\d\d?/\d\d?/\d\d$|(?:^|[ t])\d\d?:\d\d(?!\d)|^{_YEAR}[-/]\d\d$"
    rf"|{_MONTH}\W+\d|\d\W+{_MONTH}\b|{_YEAR}\W?[qw]\d|^[qw]\d\d?\W{_YEAR}"
    rf"|^{_YEAR}(?:[-/]{_YEAR}|[_:](?:0?[1-9]|1[0-2]))$|^(?:0[1-9]|1[0-2])/\d\d$"
)
# Spellings with no separators, or with the year after the time of day.
_COMPACT = "%Y%m%dT%H%M%S", "%Y%m%dT%H%M%S%z", "%Y%m%d %H%M%S"
_UNSPLITTABLE = "%a %b %d %H:%M:%S %Y", *_COMPACT


def looks_like_time(text: pd.Index) -> bool:
    """Tell whether a person would take text for time, even if we cannot read it."""
    sample = [str(entry).lower().strip() for entry in take_sample(text).dropna()]
    if 2 * sum(bool(_SIGNS_OF_TIME.search(entry)) for entry in sample) > len(sample):
        return True
    if len(sample) > 2 and all(tidy(entry) in MONTHS for entry in sample):
        return True
    # In other languages, some months begin as they do in English.
    is_dated = all(re.search(r"\d\d", entry) for entry in sample)
    months = set(re.findall(_MONTH, " ".join(sample)))
    return is_dated and len(months) >= min(4, max(2, len(sample) / 4))


def _read_clocks(text: pd.Index) -> tuple[pd.TimedeltaIndex, pd.TimedeltaIndex]:
    """Return times of day, with "" as midnight, and their offsets from UTC."""
    text = pd.Series([" ".join(entry.upper().split()) or "0:00" for entry in text])
    fields = text.astype(object).str.replace(",", ".").str.extract(_CLOCK)
    parts = fields[["hour", "minute", "second", "hours", "minutes"]].astype(float)
    by_noon = parts["hour"] % 12 + 12 * (fields["noon"] == "P")
    hours = parts["hour"].where(fields["noon"].isna(), by_noon)
    seconds = 3600 * hours + 60 * parts["minute"] + parts["second"].fillna(0)
    east = 60 * parts["hours"] + parts["minutes"].fillna(0)
    east = east.where(fields["sign"] != "-", -east)
    if fields["zone"].nunique() > 1 or fields["zone"].isin(["Z", "UTC", "GMT"]).any():
        east = east.fillna(60 * fields["zone"].map(_ZONES).astype(float))
    times = pd.TimedeltaIndex(pd.to_timedelta((1e6 * seconds).round(), unit="us"))
    return times, pd.TimedeltaIndex(pd.to_timedelta(east, unit="min"))


def _localize(wall: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    known = wall.notna() & offsets.notna()
    if not known.any():
        return wall
    changes = np.flatnonzero(np.diff(offsets.asi8[known]))
    spacings = abs(wall[known][changes + 1] - wall[known][changes])
    # If clocks change only between days, the wall clock is the one that is regular.
    if (spacings > pd.Timedelta(hours=12)).all():
        return wall.tz_localize(timezone(offsets[known][-1].to_pytimedelta()))
    return (wall - offsets).tz_localize("UTC")


def _distinct(entries: list[str]) -> tuple[Array, pd.Index]:
    codes, distinct = pd.factorize(np.array(entries, object))
    return codes, pd.Index(distinct, dtype=object)


def _find_clock(entry: str) -> int:
    colon = entry.find(":")
    return len(entry) if colon < 0 else max(colon - 2, 0)


def _read_in_parts(entries: list[str]) -> list[pd.Index]:
    """Read each distinct date and time of day once, as they are few in a long index."""
    cuts = list(map(_find_clock, entries))
    day, days = _distinct([e[:cut] for e, cut in zip(entries, cuts, strict=True)])
    clock, clocks = _distinct([e[cut:] for e, cut in zip(entries, cuts, strict=True)])
    readings = [dates[day] for dates in read_dates(days)]
    is_timed = any(entry.strip()[:1].isdigit() for entry in take_sample(clocks))
    if not is_timed or not (readings or days[0].strip() == ""):
        return readings
    times, offsets = (part[clock] for part in _read_clocks(clocks))
    if readings:
        dated = [dates for dates in readings if isinstance(dates, pd.DatetimeIndex)]
        if len(days) < len(entries) / 2 and times.nunique() > 1:
            # Rows within days are likelier to run over days than over months.
            dated = sorted(dated, key=lambda dates: dates.max() - dates.min())[:1]
        return [_localize(dates + times, offsets) for dates in dated]
    # Without dates, a step back may be the next day.
    times = times.where((days.str.strip() == "")[day] & (clocks != "")[clock])
    known = times.dropna()
    is_sorted = known.is_monotonic_increasing or known.is_monotonic_decreasing
    return [times] if is_sorted else []


def read_text(text: pd.Index) -> list[pd.Index]:
    """Return the best readings of text, with NaT for the entries that do not fit."""
    sample = take_sample(text).dropna()
    if 2 * sum(any(map(str.isdigit, entry)) for entry in sample) <= len(sample):
        return []
    if all(map(_ISO.fullmatch, sample)):
        with contextlib.suppress(ValueError):
            return [pd.to_datetime(text, format="ISO8601")]
    if looks_like_time(sample) or read_dates(sample.unique()):
        readings = _read_in_parts(text.to_numpy(object, na_value="").tolist())
        if readings and 2 * readings[0].notna().sum() > text.notna().sum():
            return readings
    for form in _UNSPLITTABLE:
        with contextlib.suppress(ValueError):
            pd.to_datetime(sample, format=form)  # spares a long index of ids
            return [pd.to_datetime(text, format=form)]
    return []
