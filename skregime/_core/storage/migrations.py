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

# Every attribute that described a model in formats 1 and 2.
_MODEL_ATTRIBUTES = (
    *("intercept_", "coef_", "exog_coef_", "covariance_", "_cholesky"),
    *("df_", "dispersion_", "volatility_coef_", "_presample"),
    *(
        "transition_matrix_",
        "_initial",
        "weights_",
        "transition_coef_",
        "_feature_means",
    ),
)


def migrate(state: State, version: int, kinds: set[str]) -> State:
    """Return the present form of what an object stored in format `version`.

    `kinds` holds the names of the object's class and of its base classes.
    """
    if version > 1:  # format 1 stored pandas objects as they were
        state = from_plain(state)
    if version < 3:
        # A file of format 1 that was opened and stored in format 2 may still hold parts
        # of format 1. So this step goes by what it finds, and runs for both.
        state = _upgrade_to_format_2(state, kinds)
        state = _upgrade_to_format_3(state)
    return state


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
    if "_constraints" in state:
        state.setdefault("_prior", None)
        state.setdefault("order_", state["_constraints"]["order"])
    if "_constraints" in state and "family" in state and "family_" not in state:
        state["family_"] = state["_constraints"]["family"]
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


def _upgrade_to_format_3(state: State) -> State:
    """Name the kind of each part of a model, and keep the parts apart."""
    if "_constraints" in state:
        state["_constraints"] = _name_chain(state["_constraints"])
        state.pop("_family_attributes", None)
        if state.get("_feature_means") is None:
            state.pop("_feature_means", None)
        state["_model_attributes"] = tuple(
            filter(state.__contains__, _MODEL_ATTRIBUTES)
        )
        state["_origin"] = _count_ages(state["_origin"])
        if "alpha" in state:  # the estimators that can have a trend and seasons
            state["trend_coef_"] = np.zeros(state["_constraints"]["n_channels"])
            state["periods_"] = []
        if "volatility" in state or "form" in state:
            state["n_components_"] = 1
    if "origin" in state.get("_history", {}):
        state["_history"]["origin"] = _count_ages(state["_history"]["origin"])
    if "_ensemble" in state:
        state |= _wrap_ensemble(state.pop("_ensemble"), state)
    if "_horizon" in state:
        state["_horizon"] = _compose_horizon(state["_horizon"])
    if state.get("_online", {}).get("kind") == "regimes":
        stream = state["_online"]["state"]
        stream["constraints"] = _name_chain(stream["constraints"])
        stream["time"] = None
        stream["memory"]["n_extreme"] = stream["memory"].pop("n_far")
        chain = stream.pop("transitions")
        stream["chain"] = {"matrix": chain["matrix"], "initial": chain["initial"]}
        stream["chain"] |= chain["logit"] or {}
    return state


def _wrap_ensemble(ensemble: State, state: State) -> State:
    """Return the attributes under which an old forecaster's forecasts stay the same."""
    adjustment = ensemble["adjustment"]
    season = adjustment.pop("season")
    adjustment |= {"evolving": [season] if state["seasonal_"] else [], "fixed": []}
    ensemble |= {"periods": [], "ignores_outliers": False}
    return {
        "_model": {"kind": "ensemble", "forecaster": ensemble, "closed": {"masks": []}},
        "_keeps_to_clock": False,
        "_lower": None,
        "_n_idle": 0,
        "periods_": [state["sp_"]] if state["seasonal_"] else [],
        "outliers_": np.zeros(0, np.intp),
    }


def _name_chain(constraints: State) -> State:
    if constraints["start"] == "mixture":
        return constraints | {"chain": "independent", "start": "stationary"}
    return constraints | {
        "chain": "features" if constraints["n_features"] else "markov"
    }


def _count_ages(origin: State | None) -> State | None:
    if origin is None:
        return None
    minimum = origin.pop("min_duration", None)
    n_extreme = origin.pop("n_far", 0)
    return origin | {
        "n_ages": 1 if minimum is None else minimum,
        "n_extreme": n_extreme,
    }


def _compose_horizon(horizon: State) -> State:
    """Split the emissions of a forecast into a structure and a noise."""
    family = horizon.pop("family")
    structure = horizon.pop("volatility")
    arrays = horizon["emissions"]
    if structure == "constant":
        structure = "regression" if "cholesky" in arrays else "glm"
    names = arrays.keys() & {"inverse_df", "log_dispersion"}
    emissions = {
        "structure": structure,
        "family": family,
        "order": len(horizon["lags"]),
        "noise": {name: arrays.pop(name) for name in names},
        "arrays": arrays,
    }
    durations = {"name": "geometric", "arrays": {}}
    if (minimum := horizon.pop("min_duration")) is not None:
        edges = np.append(0, minimum.cumsum())
        durations = {"name": "minimum", "arrays": {"minimum": minimum, "edges": edges}}
    return horizon | {"emissions": emissions, "durations": durations}
