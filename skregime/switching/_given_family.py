"""The emissions of any family, from the arrays that a user gives `from_parameters`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skregime._core.checks import as_finite
from skregime._core.input.series import Columns
from skregime._core.typing import Array
from skregime._hmm.emissions import make_emissions
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.parameters import split_weights
from skregime.switching._families import FAMILIES
from skregime.switching._search import list_options
from skregime.switching._user_parameters import read_emissions

# The arguments that only some families have. With "_", each is a fitted attribute.
_BY_CHANNEL = "dispersion", "concentration", "zero_proba"
_OPTIONAL = ("df", *_BY_CHANNEL, "category_proba", "category_coef")


def _as_list(value: Any, n_dimensions: int, name: str) -> list[Array]:
    """Return an array for each column of labels, where a lone one needs no list."""
    try:
        is_lone = np.ndim(value) == n_dimensions
    except ValueError:  # the columns differ in their counts of labels
        is_lone = False
    arrays = [as_finite(part, name) for part in ([value] if is_lone else value)]
    if any(array.ndim != n_dimensions for array in arrays):
        raise ValueError(
            f"{name} must hold an array of {n_dimensions} dimensions for each "
            "column of labels."
        )
    return arrays


def _name_columns(family: Any, n_channels: int, n_exog: int) -> Columns:
    columns = Columns.plain(n_channels, n_exog)
    if not (
        isinstance(family, Mapping) and all(isinstance(key, str) for key in family)
    ):
        return columns
    if n_exog or len(family) != n_channels:
        raise ValueError(
            "Here a dict of families names the columns, so it must hold every one, in "
            "order. With regressors, give a list of families."
        )
    return replace(columns, names=list(family))


def _read_labels(
    columns: Columns, families: list[str], tables: list[Array], categories: Any
) -> dict[int, list]:
    positions = [i for i in columns.channels if families[i] == "categorical"]
    if categories is None:
        categories = [range(table.shape[1]) for table in tables]
    elif len(tables) == 1 and np.ndim(categories) == 1:
        categories = [categories]
    labels = [np.asarray(entry, dtype=object).tolist() for entry in categories]
    counts = [table.shape[1] for table in tables]
    if (
        len(tables) != len(positions)
        or [len(set(entry)) for entry in labels] != counts
        or list(map(len, labels)) != counts
    ):
        raise ValueError(
            f"Each of the {len(positions)} column(s) of labels needs a table in "
            "category_proba or category_coef, with a column for each of its distinct "
            "categories."
        )
    return dict(zip(positions, labels, strict=True))


def _fill_covariance(covariance: Any, is_elliptical: Array, n_states: int) -> Any:
    """Return the covariances, with unit variances in the channels that have none."""
    if (covariance is None) == is_elliptical.any():
        raise ValueError(
            "covariance is needed for normal, Student and lognormal columns, and only "
            f"for those; got {covariance!r}."
        )
    if is_elliptical.all():
        return covariance
    identity = np.eye(len(is_elliptical))
    given = as_finite(
        np.ones((n_states, len(identity))) if covariance is None else covariance,
        "covariance",
    )
    given = (
        given[:, None] * identity if given.shape == (n_states, len(identity)) else given
    )
    if given.shape != (n_states, *identity.shape):
        raise ValueError(
            f"covariance must have the shape (K, d, d) or (K, d), got {given.shape}."
        )
    return np.where(np.diag(~is_elliptical), 1.0, given)


def read_given_emissions(
    n_states: int, arguments: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[Emissions, Columns]:
    """Return the emissions and the columns.

    `arguments` are those of the estimator, and `given` those of `from_parameters`.
    """
    family = arguments["family"]
    extras = {name: given[name] for name in _OPTIONAL if given[name] is not None}
    for name, n_dimensions in ("category_proba", 2), ("category_coef", 3):
        if name in extras:
            extras[name] = _as_list(extras[name], n_dimensions, name)
    tables = extras.get("category_coef", extras.get("category_proba", []))
    intercept = given["intercept"]
    if intercept is None and not tables:
        raise ValueError("intercept is needed, unless every column holds labels.")
    intercept = as_finite(
        np.zeros((n_states, len(tables))) if intercept is None else intercept,
        "intercept",
    )
    n_channels = intercept.shape[1] if intercept.ndim == 2 else 1
    families = _name_columns(family, n_channels, 0).list_families(family)
    if not all(isinstance(name, str) and name in FAMILIES for name in families):
        raise ValueError(f"family may hold only {sorted(FAMILIES)}, got {family!r}.")
    is_elliptical = np.array(
        [issubclass(NOISES[name], Elliptical) for name in families]
    )
    covariance = _fill_covariance(given["covariance"], is_elliptical, len(intercept))
    normal = read_emissions(intercept, given["coef"], covariance, given["exog_coef"])
    n_exog = normal.weights.shape[2] - normal.lag_columns.stop
    columns = _name_columns(family, n_channels, n_exog)
    columns = replace(
        columns,
        labels=_read_labels(
            columns, families, tables, given["categories"] if tables else []
        ),
    )
    if set(families) == {"gaussian"} and not extras and given["categories"] is None:
        return normal, columns

    counts = {"n_states": normal.n_states, "order": normal.order}
    [constraints] = list_options({**arguments, **counts}, columns)
    blank = make_emissions(constraints)
    with np.errstate(all="ignore"):
        attributes = blank.to_attributes()
    needed = {name for name in _OPTIONAL if f"{name}_" in attributes}
    needed -= {"category_proba"} if "category_coef" in needed else set()
    if needed != set(extras) or (given["categories"] is not None and not tables):
        raise ValueError(
            f"With family={family!r} and these lags and regressors, from_parameters "
            f"needs exactly {sorted(needed)} of {[*_OPTIONAL]}, and categories only "
            f"for labels; got {sorted(extras)}."
        )
    for name in extras.keys() & _BY_CHANNEL:
        values = as_finite(extras[name], name)
        extras[name] = (
            values[:, None] if values.ndim == 1 and n_channels == 1 else values
        )
    attributes |= {f"{name}_": value for name, value in extras.items()}
    attributes["coef_"] = split_weights(normal.weights, normal.order)[1]
    attributes["covariance_"] = normal.covariance
    return blank.from_attributes(normal.weights, attributes), columns
