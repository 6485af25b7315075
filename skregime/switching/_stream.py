"""What a stream of a regime estimator holds."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skregime._core.input.labels import number_table
from skregime._core.input.layout import Layout
from skregime._core.input.series import Columns, Series, as_numbers
from skregime._core.limits import MAX_MAGNITUDE
from skregime._core.stream import OnlineFilter
from skregime._core.typing import Array, Data
from skregime._hmm.chain import load_durations, make_chain
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions import make_emissions
from skregime._hmm.fit.result import FittedModel, decode_chain
from skregime._hmm.forecast.online import Belief, ChainFilter, Memory
from skregime._hmm.forecast.origin import Origin
from skregime._hmm.missing import make_gaps
from skregime._hmm.model import HMM
from skregime._seasonality.terms import Terms
from skregime.switching._forecast import Forecast, plan_forecast
from skregime.switching._intervals import plan_times
from skregime.switching._preparation import to_model_scale

_PLAIN_NUMBERS = {float, int, np.float64}
_BELIEFS = "belief", "at_origin"  # the fields of a `Memory` that hold one


def _as_floats(entries: Array) -> Array | None:
    """Return plain numbers as floats, or None if there is anything else."""
    if entries.dtype.kind in "fiub" or set(map(type, entries)) <= _PLAIN_NUMBERS:
        return entries.astype(float, copy=False)
    return None


def find_last_time(fitted: FittedModel, end: dict[str, Any]) -> Any:
    """Return the time of a series' last row, in the form that a stream keeps."""
    return end["last"] if fitted.columns.intervals else end.get("time")


class RegimeFilter(OnlineFilter):
    """The filter of a hidden Markov model, with its input check and its storage."""

    kind = "regimes"

    def __init__(
        self,
        fitted: FittedModel,
        origin: Origin | None = None,
        time: Any = None,
    ) -> None:
        self._time = time  # of the latest row, if the model needs it
        self._terms = Terms.of(fitted.columns)
        self._is_prepared = not (
            self._terms
            or fitted.columns.intervals
            or fitted.model.emissions.noise.is_transformed
        )
        self._fitted = replace(fitted, decode=decode_chain)
        self.columns = fitted.columns
        self.chain = ChainFilter(fitted.model, fitted.columns)
        if origin is not None:
            self.chain.resume(origin)

    @property
    def estimate(self) -> Array:
        return self.chain.memory.belief.state_proba

    def update(self, entries: Array, date: Any = None) -> float:
        if labels := self.columns.labels:
            entries = number_table(
                entries[None], self.columns.user_names, labels, True
            ).to_numpy()[0]
        row = _as_floats(entries)
        # One comparison rules out NaN, infinities and values that are too large.
        is_complete = row is not None and math.hypot(*row.tolist()) <= MAX_MAGNITUDE
        if row is None or (not is_complete and (np.abs(row) > MAX_MAGNITUDE).any()):
            row = as_numbers(entries[None], self.columns.user_names)[0]
        if self._is_prepared:
            return self.chain.update(row, is_complete)
        if self._fitted.model.emissions.noise.is_transformed:
            family = self._fitted.constraints.family
            series = Series(row[None], self.columns, Layout.single(1))
            [row] = to_model_scale(series, family, self._fitted.model.gaps).table
        if self.columns.intervals:
            row = np.append(row, self._find_interval(self.columns.intervals, date))
            log_density = self.chain.update(row, is_complete)
            self._time = date
            return log_density
        if self._terms is None:
            return self.chain.update(row, is_complete)
        time = self._find_time(self._terms, row, date)
        row = np.append(row, self._terms.make_columns(time))
        log_density = self.chain.update(row, is_complete)
        self._time = float(time[0])
        return log_density

    def _find_interval(self, intervals: dict[str, Any], time: Any) -> float:
        """Return the time since the row before."""
        if time is None:
            raise ValueError(
                "In continuous time each row needs its time. Pass it as "
                "update(row, time=...), or pass a row of a frame that has dates."
            )
        if self._time is None:
            return float(intervals["usual"])
        end = {"last": self._time, "name": None}
        return float(plan_times(self.columns, end, [time])[1][0])

    def _find_time(self, terms: Terms, row: Array, date: Any) -> Array:
        """Return a row's time, from its date or else from the row before it."""
        if (
            date is not None
            and (time := terms.clock.place(pd.Index([date]))) is not None
        ):
            return time
        if self._time is None:
            return np.array([terms.find_start(row[None])])
        return np.array([self._time + 1])

    def forecast(self, steps: int, exog: Data, end: dict[str, Any]) -> Forecast:
        if self._terms is not None:
            is_new = self._time is None
            end = end | {"time": self._terms.following - 1 if is_new else self._time}
        if self.columns.intervals:
            end = {"last": 0 if self._time is None else self._time, "name": end["name"]}
        origin = self.chain.find_origin(end)
        if origin is None:
            raise ValueError(
                "There is nothing to forecast from. Update the stream until it has had "
                f"{self._fitted.model.order} complete row(s) in a run."
            )
        return Forecast(*plan_forecast(self._fitted, origin, steps, exog), self.columns)

    def to_dict(self) -> dict[str, Any]:
        model = self._fitted.model
        memory = self.chain.memory._asdict()
        beliefs = {name: memory[name] and memory[name]._asdict() for name in _BELIEFS}
        return {
            "constraints": dict(vars(self._fitted.constraints)),
            "columns": dict(vars(self.columns)),
            "emissions": model.emissions.arrays,
            "chain": model.chain.arrays,
            "durations": model.chain.durations.to_dict(),
            "prior": model.gaps.prior,
            "memory": memory | beliefs,
            "time": self._time,
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        constraints = Constraints(**state["constraints"])
        chain = make_chain(constraints).replace(**state["chain"])
        if "durations" in state:  # format 2 had none to estimate
            chain = chain.replace(durations=load_durations(state["durations"]))
        model = HMM(
            chain,
            make_emissions(constraints).with_arrays(state["emissions"]),
            make_gaps(constraints, lambda: state["prior"]),
        )
        columns = Columns(**state["columns"])
        online = cls(
            FittedModel(model, constraints, columns, decode_chain), None, state["time"]
        )
        memory = state["memory"]
        beliefs = {name: memory[name] and Belief(**memory[name]) for name in _BELIEFS}
        online.chain.memory = Memory(**memory | beliefs)
        return online
