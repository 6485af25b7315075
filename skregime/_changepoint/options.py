"""What the user may set, whichever method is used, and the checks of those settings."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from skregime._changepoint.search.detectors import DETECTORS
from skregime._core.checks import COUNT, NATURAL
from skregime._core.design import check_enough_rows, check_width
from skregime._core.input.series import Series
from skregime._core.limits import MAX_CHANGES, MAX_STATES, check_limit
from skregime._core.sklearn import Interval, StrOptions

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
    refine: bool = False
    season_variance: float = 0.0  # of a removed season, relative to that of the rest

    @classmethod
    def from_arguments(cls, **arguments: Any) -> Self:
        """Pick the options out of a user's arguments, with None for "auto"."""
        values = {f.name: arguments.get(f.name, f.default) for f in fields(cls)}
        for name in "order", "min_size":
            values[name] = None if values[name] in ("auto", None) else int(values[name])
        return cls(**values)

    @property
    def may_merge(self) -> bool:
        """Whether states may be merged after relabelling, which can remove changes."""
        return self.clustering == "likelihood" and not self.n_change_points

    def min_changes(self, n_sequences: int) -> int:
        """Return the requested number of changes, or else what the states need."""
        if self.n_change_points is not None:
            return self.n_change_points
        return max((self.n_states or 0) - n_sequences, 0)

    def check(self, series: Series) -> None:
        """Raise if the options contradict each other, or the series is too short."""
        n_states, n_changes = self.n_states, self.n_change_points
        check_limit("n_states", n_states or 1, MAX_STATES, "Ask for fewer states.")
        check_limit("n_change_points", n_changes or 0, MAX_CHANGES, "Leave it at None.")
        if n_states is not None and n_changes is not None:
            n_segments = n_changes + len(series.layout.bounds) - 1
            if n_states > n_segments or (n_states == 1 and n_changes):
                raise ValueError(
                    f"n_states={n_states} does not go with n_change_points={n_changes}"
                    ": every state needs a segment, and a change needs two states. "
                    "Set one to None."
                )
        lags = self.order or 0
        n_regressors = check_width(lags, series.columns) - len(series.columns.channels)
        needed = max(n_regressors + 1, self.min_size or 0)
        purpose = f"a segment of order {lags} with min_size={self.min_size or 'auto'!r}"
        check_enough_rows(series, lags, needed, purpose)
