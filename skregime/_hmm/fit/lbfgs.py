"""Direct maximisation by L-BFGS, for the models whose M-step has no closed form."""

from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds, minimize

from skregime._core.typing import Array
from skregime._hmm.fit.gradient import Evaluation, evaluate
from skregime._hmm.fit.objective import Objective, Run
from skregime._hmm.fit.parametrization import Parametrization
from skregime._hmm.model import HMM

# One short step says less than a round of EM does, so it must gain this much less.
_STEP_TOLERANCE = 0.01

# With so few parameters, a long memory costs little and saves passes over the data.
_CORRECTIONS = 30

# A mean log-likelihood cannot show a smaller gain than this through its rounding.
_RESOLUTION = 1e-12

# SciPy's codes for the status. Any other means that a line search failed.
_CONVERGED, _OUT_OF_ITERATIONS = range(2)


def run_lbfgs(objective: Objective, model: HMM, max_iter: int, tol: float) -> Run:
    """Improve a model until a step gains well under `tol` per row."""
    coordinates = Parametrization(objective, model)
    n_rows = objective.design.n_observed

    @lru_cache(maxsize=1)  # the result is nearly always the last point
    def evaluate_at(point: bytes) -> tuple[HMM, Evaluation]:
        model = coordinates.model(np.frombuffer(point))
        return model, evaluate(objective, model)

    def loss(point: Array) -> tuple[float, Array]:
        reached = evaluate_at(point.tobytes())[1]
        return -reached.value / n_rows, -coordinates.gradient(reached.gradient) / n_rows

    if not coordinates.size:  # all is frozen
        value = evaluate(objective, model).value
        return Run(model, value, 1, -np.inf, np.zeros(model.n_states, bool))
    options = {"maxiter": max_iter, "maxfun": np.inf, "maxcor": _CORRECTIONS}
    options |= {"ftol": _STEP_TOLERANCE * tol, "gtol": 0.0}
    bounds = coordinates.bounds()
    result = minimize(
        loss,
        np.zeros(coordinates.size),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(*bounds),
        options=options,
    )
    model, reached = evaluate_at(result.x.tobytes())
    converged = result.status == _CONVERGED
    stalled = result.status not in (_CONVERGED, _OUT_OF_ITERATIONS)
    if stalled:
        # A line search also fails at the maximum, where there is nothing left to gain.
        ascent = coordinates.gradient(reached.gradient) / n_rows
        step = np.clip(result.x + ascent, *bounds) - result.x
        converged = bool(step @ step / 2 < max(tol, _RESOLUTION))
    gain = (tol / 2 or -np.inf) if converged else np.inf
    collapsed = objective.find_collapsed(model, reached.counts.sizes)
    n_iter = max(result.nit, 1)
    return Run(
        model, reached.value, n_iter, gain, collapsed, stalled=stalled and not converged
    )
