"""What the user may set, whichever cost is used."""

from dataclasses import dataclass
from numbers import Real

from skregime._changepoint.search.dynamic_programming import Detector
from skregime._changepoint.search.multiwindow import multiwindow
from skregime._changepoint.search.pelt import pelt
from skregime._core.checks import COUNT, NATURAL
from skregime._core.sklearn import Interval, StrOptions

DETECTORS: dict[str, Detector] = {"pelt": pelt, "multiwindow": multiwindow}

_POSITIVE = Interval(Real, 0, 1e12, closed="right")

CONSTRAINTS: dict[str, list] = {
    "order": [NATURAL, StrOptions({"auto"})],
    "penalty": [_POSITIVE],
    "state_penalty": [_POSITIVE],
    "n_states": [COUNT, None],
    "n_change_points": [NATURAL, None],
    "min_size": [COUNT, StrOptions({"auto"})],
    "detector": [StrOptions(set(DETECTORS))],
    "clustering": [StrOptions({"likelihood", "kmeans"})],
}


@dataclass(frozen=True)
class Options:
    """The penalties are multiples of the automatic ones, and None means automatic."""

    penalty: float = 1.0
    state_penalty: float = 1.0
    n_states: int | None = None
    n_change_points: int | None = None
    detector: str = "pelt"
    clustering: str = "likelihood"
    order: int | None = None
    min_size: int | None = None
    max_iter: int = 1


def given(value: int | str) -> int | None:
    """Return an argument that is a number, or None for "auto"."""
    return None if isinstance(value, str) else int(value)
