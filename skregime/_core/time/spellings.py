"""Parsing of days, weeks, months, quarters and half years in many formats."""

import re

import numpy as np
import pandas as pd

from skregime._core.typing import Array

# A form is tried on this many entries before it is applied to all.
SAMPLE = 50
# The latest year that two digits can mean, as in X.509 and current spreadsheets.
LATEST_SHORT_YEAR = 2049

MONTHS = (
    *("jan", "feb", "mar", "apr", "may", "jun"),
    *("jul", "aug", "sep", "oct", "nov", "dec"),
)
_FIELDS = {
    "Y": r"(?P<year>[12]\d{3})",
    "y": r"(?P<year>\d\d)",
    "m": r"(?P<month>0?[1-9]|1[0-2])",
    "b": f"(?P<name>{'|'.join(MONTHS)})",
    "d": r"(?P<day>0?[1-9]|[12]\d|3[01])",
    "M": r"(?P<month>0[1-9]|1[0-2])",
    "D": r"(?P<day>0[1-9]|[12]\d|3[01])",
    "q": r"0?(?P<quarter>[1-4])",
    "h": r"(?P<half>[12])",
    "w": r"(?P<week>[0-5]?\d)",
    "u": r"(?P<weekday>[1-7])",
}
_DAYS = "{m} {d} {Y}", "{d} {m} {Y}", "{d} {b} {Y}", "{b} {d} {Y}", "{Y} {m} {d}"
_SHORTENABLE = (
    *(*_DAYS, "{m}{D}{Y}", "{d}{M}{Y}"),
    *("{b} {Y}", "{Y} {b}", "{Y} q {q}", "q {q} {Y}", "{q} q {Y}"),
    *("{Y} h {h}", "h {h} {Y}", "{h} h {Y}"),
)
# The patterns for text after `tidy`. The last ones would match too many ids if their
# year could have two digits.
_FORMS = [
    re.compile(form.format(**_FIELDS))
    for form in (
        *_SHORTENABLE,
        *(form.replace("{Y}", "{y}") for form in _SHORTENABLE),
        *("{Y} {b} {d}", "{Y} {m}", "{m} {Y}", "{Y} (?P<period>m) {m}"),
        *("{Y} w {w}", "w {w} {Y}", "{Y} w {w} {u}", "{Y} s {h}", "s {h} {Y}"),
        *("{y}{M}{D}", "{M}{Y}"),
    )
]
_WEEKDAYS = "mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun"
_TIDYING = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"(?<=\d)(?:st|nd|rd|th|t$)|[-/.,'\s年月日\u2013]", " "),
        (r"(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)", " "),
        (rf"\b(?:{_WEEKDAYS})(?:day)?\b", ""),
        (r"\b(?:of|at|fy)\b", ""),
        (r"\b(q|w|h)(?:uarter|tr|eek|k|alf)\b", r"\1"),
        (rf"\b({'|'.join(MONTHS)})(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)\b", r"\1"),
    )
]


def take_sample(values: pd.Index) -> pd.Index:
    """Return some entries from all over an index."""
    return values[:: 1 + len(values) // SAMPLE]


def tidy(text: str) -> str:
    """Reduce a date to numbers and short words: "Mon, 1st March" to "1 mar"."""
    text = text.lower()
    for pattern, replacement in _TIDYING:
        text = pattern.sub(replacement, text)
    return " ".join(text.split())


def _add_century(years: pd.Series) -> pd.Series:
    """Return years of two digits in full, as close together as they can lie."""
    seen = np.unique(years.dropna())
    if len(seen) == 100:  # the first year is ambiguous
        return years * np.nan
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    return LATEST_SHORT_YEAR - (LATEST_SHORT_YEAR - last) % 100 - (last - years) % 100


def _assemble(fields: pd.DataFrame) -> pd.Index:
    """Return the dates or periods that a form has matched, and NaT elsewhere."""
    if "name" in fields:
        numbers = {name: number for number, name in enumerate(MONTHS, 1)}
        fields["month"] = fields.pop("name").map(numbers)
    parts = fields.drop(columns="period", errors="ignore").astype(float)
    if parts["year"].max() < 100:
        parts["year"] = _add_century(parts["year"])
    if "week" in parts:
        codes = 1000 * parts["year"] + 10 * parts["week"] + parts.get("weekday", 1)
        text = codes.map(lambda code: f"{code:.0f}")
        dates = pd.DatetimeIndex(pd.to_datetime(text, format="%G%V%u", errors="coerce"))
        return dates if "weekday" in parts else dates.to_period("W")
    first_month = 3 * parts.get("quarter", 1) + 6 * parts.get("half", 1) - 8
    month = parts.get("month", first_month)
    parts = parts.assign(month=month, day=parts.get("day", 1))[["year", "month", "day"]]
    dates = pd.DatetimeIndex(pd.to_datetime(parts.fillna(0), errors="coerce"))
    if "quarter" in fields or "period" in fields:
        return dates.to_period("Q" if "quarter" in fields else "M")
    return dates


def _lacks_year(text: pd.Index) -> bool:
    """Tell whether "Jan 23" and its neighbours are days rather than months."""
    for form in "%b %d %Y", "%d %b %Y":
        days = pd.to_datetime(text + " 2000", format=form, errors="coerce").day_of_year
        steps = np.diff(days) % 366
        if len(steps) and ((steps > 0) & (steps < 28)).all():
            return True
    return False


def rate_dates(dates: pd.Index) -> tuple[bool, bool]:
    """Tell whether dates are sorted, and whether they are about evenly spaced."""
    ticks: Array = dates.dropna().asi8
    steps = np.diff(np.unique(ticks)).astype(float)
    is_regular = len(steps) < 2 or np.median(steps) > steps.mean() / 2
    return bool((np.diff(ticks) >= 0).all()), bool(is_regular)


def read_dates(text: pd.Index) -> list[pd.Index]:
    """Return the best readings of distinct dates: none, one, or several that tie."""
    sample = take_sample(text).map(tidy)
    n_fitting = {form: sum(map(bool, map(form.fullmatch, sample))) for form in _FORMS}
    forms = [form for form in _FORMS if 2 * n_fitting[form] > len(sample)]
    if not forms or _lacks_year(text[:SAMPLE].map(tidy)):
        return []
    tidied = pd.Series(text.map(tidy), dtype=object)
    readings = [_assemble(tidied.str.extract(f"^{form.pattern}$")) for form in forms]
    scores = [(dates.notna().sum(), *rate_dates(dates)) for dates in readings]
    best: list[pd.Index] = []
    for dates, score in zip(readings, scores, strict=True):
        if score == max(scores) and not any(map(dates.equals, best)):
            best.append(dates)
    return best
