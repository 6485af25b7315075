"""One model per sequence."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning

from skregime._core.base import SeriesEstimator
from skregime._core.input.layout import read_groups
from skregime._core.input.table import as_table
from skregime._core.parallel import JOBS_CONSTRAINT, parallel_map
from skregime._core.sklearn import validate_params
from skregime._core.typing import Data


def _fit_one(template: SeriesEstimator, X: Data) -> tuple[Any, list[Warning]]:
    estimator = clone(template)
    try:
        return estimator, estimator._fit(X, None)
    except ValueError as error:
        return None, [FitFailedWarning(f"The fit failed and is left out. {error}")]


@validate_params(
    {"estimator": [SeriesEstimator], "n_jobs": JOBS_CONSTRAINT},
    prefer_skip_nested_validation=False,
)
def fit_by_group(
    estimator: Any, X: Data, groups: Data = None, *, n_jobs: int | None = None
) -> dict[Hashable, Any]:
    """Fit a copy of an estimator to each sequence, such as one model per person.

    A group that cannot be fitted is left out and named in a warning. If none can, the
    first one's error is raised. Copies of `LavaCat` share the categories of all of X.

    Parameters
    ----------
    estimator : estimator
        Any of the six in `skregime`. It is not changed.
    X : array-like of shape (n_samples,) or (n_samples, n_features)
        The rows of all sequences.
    groups : array-like of shape (n_samples,), default=None
        The sequence of each row; by default, all but the last level of a MultiIndex.
    n_jobs : int, default=None
        How many groups are fitted at once. The result does not depend on it.

    Returns
    -------
    models : dict
        The fitted copies by id, in order of first appearance.

    Examples
    --------
    >>> import numpy as np
    >>> from skregime import ThreeStepSegmenter, fit_by_group
    >>> x = np.random.default_rng(0).normal(np.repeat([0, 9, 0, 0], 50))
    >>> models = fit_by_group(ThreeStepSegmenter(), x, np.repeat(["a", "b"], 100))
    >>> {name: model.change_points_ for name, model in models.items()}
    {'a': array([50]), 'b': array([], dtype=int64)}
    """
    template, table = clone(estimator), X if isinstance(X, pd.Series) else as_table(X)
    template._validate_params()
    ids = read_groups(X, groups, len(table))
    if ids is None or not len(ids):
        raise ValueError("There are no groups. Pass `groups`, or give X a MultiIndex.")
    template._align_for_groups(X)
    codes, names = ids.factorize()
    ends = np.bincount(codes).cumsum()
    members = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    parts = [table.take(rows, axis=0) for rows in members]
    progress = "groups" if getattr(template, "verbose", 0) else None
    if progress:
        template.set_params(verbose=0)
    fit = partial(_fit_one, template)
    results = parallel_map(fit, parts, n_jobs=n_jobs, progress=progress)

    models, groups_by_warning = {}, dict[tuple[type, str], list]()
    for name, (model, notes) in zip(names.tolist(), results, strict=True):
        if model is not None:
            models[name] = model
        for note in notes:
            groups_by_warning.setdefault((type(note), str(note)), []).append(name)
    if not models:
        raise ValueError(f"No group could be fitted. {names[0]!r}: {results[0][1][0]}")
    for (category, message), group_names in groups_by_warning.items():
        warnings.warn(f"Groups {group_names}: {message}", category, stacklevel=3)
    return models
