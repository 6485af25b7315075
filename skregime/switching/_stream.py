"""What a stream of a regime estimator holds."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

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
from skregime.switching._forecast import Forecast, plan_forecast
from skregime.switching._preparation import to_model_scale
from skregime.switching._time import get_timeline

_PLAIN_NUMBERS = {float, int, np.float64}
_BELIEFS = "belief", "at_origin"  # the fields of a `Memory` that hold one


def _as_floats(entries: Array) -> Array | None:
    """Return plain numbers as floats, or None if there is anything else."""
    if entries.dtype.kind in "fiub" or set(map(type, entries)) <= _PLAIN_NUMBERS:
        return entries.astype(float, copy=False)
    return None


class RegimeFilter(OnlineFilter):
    """The filter of a hidden Markov model, with its input check and its storage."""

    kind = "regimes"

    def __init__(
        self,
        fitted: FittedModel,
        origin: Origin | None = None,
        end: dict[str, Any] | None = None,
    ) -> None:
        self._timeline = get_timeline(fitted.columns)
        self._time = None if end is None else self._timeline.find_last_time(end)
        self.is_even = self._timeline.is_even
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
        if self._fitted.model.emissions.noise.is_transformed:
            family = self._fitted.constraints.family
            series = Series(row[None], self.columns, Layout.single(1))
            [row] = to_model_scale(series, family, self._fitted.model.gaps).table
        row, time = self._timeline.extend_row(row, date, self._time)
        log_density = self.chain.update(row, is_complete)
        self._time = time
        return log_density

    def forecast(self, steps: int, exog: Data, end: dict[str, Any]) -> Forecast:
        origin = self.chain.find_origin(self._timeline.describe_end(end, self._time))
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
        online = cls(FittedModel(model, constraints, columns, decode_chain))
        online._time = state["time"]
        memory = state["memory"]
        beliefs = {name: memory[name] and Belief(**memory[name]) for name in _BELIEFS}
        online.chain.memory = Memory(**memory | beliefs)
        return online
