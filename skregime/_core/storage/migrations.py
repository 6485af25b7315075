"""The steps that bring the state of an older pickle up to the present format.

This is the only file that knows older formats. A step works on plain dicts and uses no
other code of the package, so that later changes to that code cannot break it. A
constructor argument that is newer than a pickle needs no step: it takes its default.
"""

from typing import Any

import numpy as np

from skregime._core.storage.plain import from_plain

State = dict[str, Any]

_RENAMED_IN_FORMAT_2 = {
    "_spec": "_constraints",
    "_tail": "_origin",
    "_typical": "_feature_means",
    "_outlook": "_horizon",
    "_law": "_mixture",
}


def migrate(state: State, version: int, kinds: set[str]) -> State:
    """Return the present form of what an object stored in format `version`.

    `kinds` holds the names of the object's class and of its base classes.
    """
    if version > 1:  # format 1 stored pandas objects as they were
        state = from_plain(state)
    # Version 0.2.0 kept parts of format 1 when it opened a file and stored it again.
    return _upgrade_to_format_2(state, kinds)


def _upgrade_to_format_2(state: State, kinds: set[str]) -> State:
    state = {_RENAMED_IN_FORMAT_2.get(name, name): state[name] for name in state}
    state.pop("_collapsed", None)
    if "proba" in (state.get("_origin") or {}):
        state["_origin"] = _take_logarithms(state["_origin"])
    if "weights" in (state.get("_horizon") or {}):
        state["_horizon"] = _nest_emissions(state["_horizon"])
    if "_history" in state:
        state["_history"].pop("filtered", None)
        if state["_y_metadata"]["mtype"] == "np.ndarray":
            state["_lacks_times"] = True
    if "_labeller" in state:
        state["_decoder"] = _make_decoder(
            state.pop("_labeller"), state.pop("_trained_on")
        )
        state["cost_"] = "autoregressive"
    elif "_constraints" in state and "order_" not in state:
        state["family_"] = state["_constraints"]["family"]
        state["order_"] = state["_constraints"]["order"]
        if "labels_" in state:
            state["outliers_"] = np.zeros(0, np.intp)
    if "LavaCat" in kinds and "_names" in state:
        state |= _add_empty_effects(state.pop("_names"), state)
    return state


def _take_logarithms(origin: State) -> State:
    """Replace the state probabilities of a forecast origin by their logarithms."""
    proba = origin.pop("proba")
    with np.errstate(divide="ignore"):
        return origin | {"log_proba": None if proba is None else np.log(proba)}


def _nest_emissions(horizon: State) -> State:
    """Move the emissions' arrays of a forecast into a dict of their own."""
    horizon.pop("order", None)
    emissions = {"weights": horizon.pop("weights"), "cholesky": horizon.pop("cholesky")}
    if horizon["family"] != "gaussian":
        del emissions["cholesky"]
    added = {"volatility": "constant", "lag_moments": None, "min_duration": None}
    return horizon | added | {"emissions": emissions}


def _make_decoder(labeller: State, checksum: int | None) -> State:
    """Return the decoder of a segmenter whose labeller worked in the user's units."""
    n_changes = labeller.pop("n_change_points")
    count = {
        "n_changes": n_changes,
        "n_rows": 0,
        "scores": (0.0, 0.0),
        "checksum": checksum,
    }
    return {
        "cost": "autoregressive",
        "labeller": labeller,
        "channels": {"centre": np.zeros(1), "scale": np.ones(1)},
        "count": None if n_changes is None else count,
    }


def _add_empty_effects(names: list[str], state: State) -> State:
    """Return the attributes of a `LavaCat` that has neither lags nor regressors."""
    n_categories = sum(map(len, state["categories_"]))
    n_latent = n_categories - len(names)
    channels = list(range(len(names)))
    is_diagonal = state["coef_structure"] == "diagonal"
    return {
        "lags_": 0,
        "lag_coef_": np.empty((0, n_latent, n_categories)),
        "exog_coef_": np.zeros((n_latent, 0)),
        "_exog_means": np.zeros(0),
        "_columns": {
            "names": names,
            "channels": channels,
            "exog": [],
            "transition": [],
        },
        "_recent": np.empty((0, len(names)), np.intp),
        "_structure": (is_diagonal, isinstance(state["noise"], str)),
        "_errors": "needs method='laplace'",
        "_estimates": None,
    }
