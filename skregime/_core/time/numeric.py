"""Numbers as time: years, codes such as 202401, and counts from an epoch."""

import numpy as np
import pandas as pd

from skregime._core.time.spellings import take_sample
from skregime._core.typing import Array

# Numbers outside these years are likelier to be ids than dates.
FIRST_YEAR, END_YEAR = 1700, 2100
# Unix times from 1989 to 2039. Only their size tells them from ids.
_UNIX_SECONDS = 6e8, 2.2e9
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Day 0 of a spreadsheet, and the days from 1927 to 2099.
_SERIAL_ORIGIN, _SERIAL_DAYS = pd.Timestamp("1899-12-30"), (10_000, 73_000)
# If this share of the entries are valid dates, the others are taken as mistakes.
MIN_VALID_SHARE = 0.9

# Codes that number the halves or quarters of a year, and how many those are.
_PARTS = {"yyyyh": 2, "yyyyq": 4, "yyyy0h": 2, "yyyy0q": 4}
# The digits that follow the year in each code. Of two that fit, the first is taken.
_DIGITS = {
    **{code: len(code) - 4 for code in _PARTS},
    "yyyymm": 2,
    "yyyyww": 2,
    "yyyyddd": 3,
    "yyyymmdd": 4,
    "yyyymmddhh": 6,
    "yyyymmddhhmm": 8,
    "yyyymmddhhmmss": 10,
    "yyyymmdd24": 6,  # midnight is hour 24 of the day before
    "yyyymmdd24mm": 8,
}
_DECIMALS = {"yyyy.h": 10, "yyyy.q": 10, "yyyy.mm": 100}
# Short runs of ids fit these codes too, so the numbers must cross into a new year.
_NEED_NEW_YEAR = _PARTS | {"yyyyww": 52, "yyyyddd": 365}
_NEED_NEW_YEAR |= {"yyyy.h": 2, "yyyy.q": 4, "yyyy.mm": 12}
_UNITS = {"day": "D", "hour": "h", "minute": "m", "second": "s"}


def _units(code: str) -> list[str]:
    return list(_UNITS)[: _DIGITS[code] // 2 - 1]


def encode(dates: pd.DatetimeIndex, code: str) -> Array:
    """Write dates as the numbers of a code."""
    if code in _TICKS:
        return dates.as_unit(code).asi8
    if code == "serial":
        return (dates - _SERIAL_ORIGIN).days.to_numpy(np.int64)
    if code in _DECIMALS:
        return encode(dates, code.replace(".", "")) / _DECIMALS[code]
    if code == "yyyyww":
        return dates.isocalendar().to_numpy(np.int64) @ [100, 1, 0]
    if "24" in code:
        plain, is_late = code.replace("24", "hh"), dates == dates.normalize()
        eve, hour = dates - pd.Timedelta(days=1), 10 ** (_DIGITS[code] - 6)
        return np.where(is_late, encode(eve, plain) + 24 * hour, encode(dates, plain))
    numbers = dates.year.to_numpy(np.int64)
    if code == "yyyyddd":
        return 1000 * numbers + dates.day_of_year.to_numpy()
    if code in _PARTS:
        part = (dates.month - 1) * _PARTS[code] // 12 + 1
        return numbers * 10 ** _DIGITS[code] + part.to_numpy()
    for field in "month", *_units(code):
        numbers = 100 * numbers + getattr(dates, field).to_numpy()
    return numbers


def decode(numbers: Array, code: str) -> pd.DatetimeIndex:
    """Read the numbers of a code as dates. A 13th month runs into the next year."""
    if code in _DECIMALS:
        return decode(np.round(numbers * _DECIMALS[code]), code.replace(".", ""))
    numbers = numbers.astype(np.int64)
    if code in _TICKS:
        return pd.DatetimeIndex(numbers.astype(f"M8[{code}]"))
    if code == "serial":
        return _SERIAL_ORIGIN + pd.TimedeltaIndex(numbers.astype("m8[D]"))
    years, in_year = np.divmod(numbers, 10 ** _DIGITS[code])
    dates = (years - 1970).astype("M8[Y]")
    if code == "yyyyww":  # the first week is that of 4 January
        fourth = dates + np.timedelta64(3, "D")
        dates = np.busday_offset(fourth, in_year - 1, "backward", "Mon")
    elif code == "yyyyddd":
        dates = dates + (in_year - 1).astype("m8[D]")
    elif code in _PARTS:
        dates = dates + (12 // _PARTS[code] * (in_year - 1)).astype("m8[M]")
    else:
        for i, unit in enumerate(["M", *map(_UNITS.get, _units(code))], 1):
            part = in_year // 10 ** (_DIGITS[code] - 2 * i) % 100
            dates = dates + (part - (unit in ("M", "D"))).astype(f"m8[{unit}]")
    return pd.DatetimeIndex(dates.astype("M8[s]"))


def _are_serial_months(numbers: pd.Index) -> bool:
    """Tell whether a spreadsheet's day numbers all start a month, or all end one."""
    dates = decode(numbers.unique().to_numpy(), "serial")
    return len(dates) > 3 and bool(
        dates.is_month_start.all() or dates.is_month_end.all()
    )


def _candidates(numbers: pd.Index, low: float, high: float) -> list[str]:
    """Return the codes that have numbers of this size."""
    scales = {code: 10**digits for code, digits in _DIGITS.items()}
    codes = [
        code
        for code, scale in (scales | dict.fromkeys(_DECIMALS, 1)).items()
        if FIRST_YEAR * scale <= low and high < END_YEAR * scale
    ]
    is_named = "date" in str(numbers.name).lower().replace("_", " ").split()
    is_serial = _SERIAL_DAYS[0] <= low and high < _SERIAL_DAYS[1]
    if is_serial and (is_named or _are_serial_months(take_sample(numbers))):
        codes.append("serial")
    for unit, ticks in _TICKS.items():
        # Multiples of a minute are unlikely to be ids, so accept 1973 to 2103.
        is_large = len(numbers) > 2 and 1e8 <= max(-low, high) / ticks < 4.2e9
        minute = 60 * ticks
        if is_large and not (take_sample(numbers).to_numpy(np.int64) % minute).any():
            codes.append(unit)
    return codes


def _fits(numbers: Array, code: str) -> bool:
    return np.array_equal(encode(decode(numbers, code), code), numbers)


def _passes_new_year(numbers: Array, code: str) -> bool:
    whole = np.round(numbers * _DECIMALS.get(code, 1))
    years, parts = np.divmod(whole, 10 ** _DIGITS[code.replace(".", "")])
    return bool(np.ptp(years) and (parts == _NEED_NEW_YEAR[code]).any())


def find_code(numbers: pd.Index) -> str | None:
    """Return the code in which all the numbers are dates, if there is one."""
    # A named range may be a column of dates that happen to count up.
    is_counter = isinstance(numbers, pd.RangeIndex) and numbers.name is None
    if is_counter or numbers.dtype.kind not in "iuf" or not len(numbers):
        return None
    if numbers.hasnans:
        return None
    for code in _candidates(numbers, float(numbers.min()), float(numbers.max())):
        if not _fits(take_sample(numbers).to_numpy(), code):
            continue
        values = numbers.to_numpy()
        is_plausible = code not in _NEED_NEW_YEAR or _passes_new_year(values, code)
        if is_plausible and _fits(values, code):
            return code
    return None


def find_bad_date(numbers: pd.Index) -> int | None:
    """Return the first row that is not a valid date, if most of the numbers are."""
    if numbers.dtype.kind not in "iuf" or isinstance(numbers, pd.RangeIndex):
        return None
    sample = take_sample(numbers).dropna().to_numpy()
    for code in ("yyyymm", "yyyymmdd") if len(sample) else ():
        low, high = np.multiply([FIRST_YEAR, END_YEAR], 10 ** _DIGITS[code])
        # Unlike consecutive ids, dates jump at the end of a month or year.
        if low <= sample[0] < high and np.ptp(sample) > 2 * len(numbers):
            values = numbers.to_numpy()
            in_range = np.nan_to_num(values, nan=low).clip(low, high)
            fits = encode(decode(in_range, code), code) == values
            if MIN_VALID_SHARE <= fits.mean() < 1 and not find_code(numbers):
                return int(fits.argmin())
    return None


def are_years(numbers: pd.Index) -> bool:
    """Tell whether numbers read as years, whole or not."""
    if numbers.dtype.kind not in "iuf" or not len(numbers):
        return False
    return bool(numbers.min() >= FIRST_YEAR and numbers.max() < END_YEAR)


def looks_like_calendar(numbers: pd.Index) -> bool:
    """Tell whether numbers read as years, as coded dates or as Unix time."""
    if numbers.dtype.kind not in "iuf" or numbers.hasnans or not len(numbers):
        return False
    (first, end), low, high = _UNIX_SECONDS, numbers.min(), numbers.max()
    is_unix = any(first * n <= low and high < end * n for n in _TICKS.values())
    return is_unix or are_years(numbers) or find_code(numbers) is not None
