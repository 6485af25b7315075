"""What a stream of a regime estimator holds."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from skregime._core.input.series import Columns, as_numbers
from skregime._core.limits import MAX_MAGNITUDE
from skregime._core.stream import OnlineFilter
from skregime._core.typing import Array, Data
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions import choose_family
from skregime._hmm.fit.result import FittedModel, decode_chain
from skregime._hmm.forecast.online import Belief, ChainFilter, Memory
from skregime._hmm.forecast.origin import Origin
from skregime._hmm.missing import make_gaps
from skregime._hmm.model import HMM
from skregime._hmm.transitions import Logit, Transitions
from skregime.switching._forecast import Forecast, plan_forecast


def _as_floats(entries: Array) -> Array | None:
    """Return plain numbers as floats, or None if there is anything else."""
    if entries.dtype.kind in "fiub" or set(map(type, entries)) <= {
        float,
        int,
        np.float64,
    }:
        return entries.astype(float, copy=False)
    return None


class RegimeFilter(OnlineFilter):
    """The filter of a hidden Markov model, with its input check and its storage."""

    kind = "regimes"

    def __init__(self, fitted: FittedModel, origin: Origin | None = None) -> None:
        self._fitted, self.columns = (
            replace(fitted, decode=decode_chain),
            fitted.columns,
        )
        self.chain = ChainFilter(fitted.model, fitted.columns)
        if origin is not None:
            self.chain.resume(origin)

    @property
    def estimate(self) -> Array:
        return self.chain.memory.belief.state_proba

    def update(self, entries: Array) -> float:
        row = _as_floats(entries)
        # One comparison rules out NaN, infinities and values that are too large.
        if row is not None and math.hypot(*row.tolist()) <= MAX_MAGNITUDE:
            return self.chain.update(row, is_complete=True)
        if row is None or (np.abs(row) > MAX_MAGNITUDE).any():
            row = as_numbers(entries[None], self.columns.names)[0]
        return self.chain.update(row, is_complete=False)

    def forecast(self, steps: int, exog: Data, end: dict[str, Any]) -> Forecast:
        origin = self.chain.find_origin(end)
        if origin is None:
            raise ValueError(
                "There is nothing to forecast from. Update the stream until it has had "
                f"{self._fitted.model.order} complete row(s) in a run."
            )
        return Forecast(*plan_forecast(self._fitted, origin, steps, exog), self.columns)

    def to_dict(self) -> dict[str, Any]:
        model, memory = self._fitted.model, self.chain.memory
        logit, at_origin = model.transitions.logit, memory.at_origin
        beliefs = {
            "belief": memory.belief._asdict(),
            "at_origin": at_origin and at_origin._asdict(),
        }
        return {
            "constraints": dict(vars(self._fitted.constraints)),
            "columns": dict(vars(self.columns)),
            "emissions": model.emissions.arrays,
            "transitions": vars(model.transitions)
            | {"logit": logit and logit._asdict()},
            "prior": model.gaps.prior,
            "memory": memory._asdict() | beliefs,
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        constraints, chain = Constraints(**state["constraints"]), state["transitions"]
        logit = chain["logit"] and Logit(**chain["logit"])
        model = HMM(
            Transitions(**chain | {"logit": logit}),
            choose_family(constraints)(order=constraints.order, **state["emissions"]),
            make_gaps(constraints, lambda: state["prior"]),
        )
        own = cls(
            FittedModel(model, constraints, Columns(**state["columns"]), decode_chain)
        )
        memory = state["memory"]
        beliefs = {
            name: memory[name] and Belief(**memory[name])
            for name in ("belief", "at_origin")
        }
        own.chain.memory = Memory(**memory | beliefs)
        return own
