"""A fitted model that follows a series row by row."""

from abc import ABC, abstractmethod
from copy import deepcopy
from typing import Any, ClassVar, Self

import pandas as pd

from skregime._core.input.row import read_row
from skregime._core.input.series import Columns
from skregime._core.storage.stored import Stored, public
from skregime._core.time.continuation import RECENT, describe_end, move_end
from skregime._core.typing import Array, Data

_KINDS: dict[str, type["OnlineFilter"]] = {}


class OnlineFilter(ABC):
    """A model, and what it remembers of the rows so far. Pickles name it by `kind`."""

    kind: ClassVar[str]
    columns: Columns
    is_even = True  # whether the rows are equally spaced; else it follows their times

    def __init_subclass__(cls) -> None:
        _KINDS[cls.kind] = cls

    @property
    @abstractmethod
    def estimate(self) -> Array:
        """What `transform` gives for the latest row."""

    @abstractmethod
    def update(self, entries: Array, date: Any = None) -> float:
        """Take in a row and return its log density, or raise and change nothing."""

    @abstractmethod
    def forecast(self, steps: int, exog: Data, end: dict[str, Any]) -> Any:
        """Return what the estimator's `forecast` would."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return plain values to store."""

    @classmethod
    @abstractmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        """Undo `to_dict`."""


def _check_later(
    time: pd.Timestamp | pd.Period, last: pd.Timestamp | pd.Period
) -> None:
    try:
        is_later = time > last
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The row is dated {time!r}, which cannot follow {last!r}. Give it the "
            "type, time zone and frequency of the series' index, or pass its values."
        ) from error
    if not is_later:
        raise ValueError(
            f"The row is dated {time}, but the stream has reached {last}. Pass "
            "each row once and in order, or start a new stream."
        )


@public("skregime")
class RegimeStream(Stored):
    """A fitted model that takes in one row at a time, as returned by `stream`.

    Its results are those of `transform` and `forecast` on all rows so far, but its time
    for a row and its memory do not grow with them. It holds its own copy of the
    parameters, which never change. Pickle it to stop and resume. The constructor is
    private.

    Attributes
    ----------
    state_proba : ndarray of shape (n_states,)
        The probability of each state, given the rows so far. `LavaCat` has no states,
        and gives the mean of its latent vector, as in its `transform`.
    log_likelihood : float
        The total over the rows so far, those of the series that it continues included.

    Examples
    --------
    >>> from skregime import MarkovSwitchingAR
    >>> model = MarkovSwitchingAR.from_parameters(
    ...     intercept=[0, 5], covariance=[1, 1],
    ...     transition_matrix=[[0.9, 0.1], [0.2, 0.8]])
    >>> stream = model.stream([0.3, -0.1])
    >>> stream.update(4.0).round(3)
    array([0.005, 0.995])
    >>> stream.forecast(1).mean.round(2)
    array([[3.98]])
    """

    # The dates of a new series, until there are enough of them to show its spacing.
    _first_dates: list | None = None

    def __init__(
        self,
        online: OnlineFilter,
        log_likelihood: float = 0.0,
        end: dict[str, Any] | None = None,
    ) -> None:
        self._online, self.log_likelihood = online, log_likelihood
        # The index is known up to `_end`, which lies `_n_undated` rows back.
        self._end, self._n_undated = end or describe_end(None, 0), 0
        if end is None:
            self._first_dates = []

    def _export_state(self) -> dict[str, Any]:
        online = {"kind": self._online.kind, "state": self._online.to_dict()}
        return super()._export_state() | {"_online": online}

    def _import_state(self, state: dict[str, Any]) -> None:
        # joblib may have mapped the arrays read-only, and `copy` would share them.
        online = deepcopy(state["_online"])
        super()._import_state(state)
        self._online = _KINDS[online["kind"]].from_dict(online["state"])

    def __repr__(self) -> str:
        return (
            f"RegimeStream(state_proba={self.state_proba.round(3).tolist()}, "
            f"log_likelihood={self.log_likelihood:.6g})"
        )

    @property
    def state_proba(self) -> Array:
        """The probability of each state, given the rows so far."""
        return self._online.estimate.copy()

    def _find_end(self) -> dict[str, Any]:
        """Return how the index continues from the latest row."""
        if self._first_dates:
            return describe_end(pd.Index(self._first_dates), len(self._first_dates))
        try:
            return move_end(self._end, self._n_undated)
        except (OverflowError, pd.errors.OutOfBoundsDatetime) as error:
            raise ValueError(
                "The stream's dates have run past those that pandas can hold. Start it "
                "from values with no index."
            ) from error

    def _find_last_date(self) -> pd.Timestamp | pd.Period | None:
        if self._first_dates:
            return self._first_dates[-1]
        is_dated = isinstance(self._end["last"], pd.Timestamp | pd.Period)
        return self._find_end()["last"] if is_dated else None

    def _check_next(self, date: Any, time: Any) -> None:
        if time is not None:
            raise ValueError(
                "time is only for a model with time='continuous'. Leave it out."
            )
        if date is not None and (last := self._find_last_date()) is not None:
            _check_later(date, last)

    def _advance_index(self, time: pd.Timestamp | pd.Period | None) -> None:
        if self._first_dates is not None:
            if time is not None and len(self._first_dates) < RECENT:
                self._first_dates = [*self._first_dates, time]
                return
            self._end, self._first_dates = self._find_end(), None
        if time is not None and type(time) is type(self._end["last"]):
            self._end, self._n_undated = self._end | {"last": time}, 0
        else:
            self._n_undated += 1

    def update(self, row: Data, *, time: Any = None) -> Array:
        """Take in the next row. If it is refused, the stream stays as it was.

        Parameters
        ----------
        row : scalar, array-like of shape (n_features,), Series or dict
            The columns seen in `fit`, regressors included, and by name if it has names.
            NaN or None marks a missing value. Rows are taken as equally spaced, so give
            a skipped time point a row of NaN.
        time : date or number, default=None
            For a model in continuous time, the row's time, unless it carries its date.

        Returns
        -------
        state_proba : ndarray of shape (n_states,)
            As in the attribute.
        """
        online = self._online
        entries, date = read_row(row, online.columns.user_names)
        if online.is_even:
            self._check_next(date, time)
        try:
            self.log_likelihood += online.update(
                entries, date if time is None else time
            )
        except (TypeError, OverflowError) as error:
            raise ValueError(
                f"The row {row!r} holds a value that cannot be modelled: {error}"
            ) from error
        if online.is_even:
            self._advance_index(date)
        return online.estimate.copy()

    def forecast(self, steps: int, *, exog: Data = None) -> Any:
        """Forecast the rows that follow the latest.

        Parameters
        ----------
        steps : int or array-like
            How many rows or, in continuous time, their times.
        exog : array-like of shape (steps, n_regressors), default=None
            The future regressors, as in the estimator's `forecast`.

        Returns
        -------
        forecast : Forecast
            For `LavaCat`, a table of probabilities. The index continues the series'.
        """
        self._end, self._n_undated = self._find_end(), 0
        return self._online.forecast(steps, exog, self._end)
