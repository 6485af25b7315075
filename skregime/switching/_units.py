"""Move a model between the user's units and standardised ones."""

from dataclasses import replace

import numpy as np

from skregime._core.input import Columns
from skregime._core.scaling import Scaling
from skregime.switching._extended import ExtendedModel
from skregime.switching._model import Model


def to_user_units(model: Model, scaling: Scaling, columns: Columns) -> Model:
    """Return the model of ``centre + scale * x``, given that of ``x``."""
    regressors = columns.channels * model.order + columns.exog
    centre, scale = scaling.centre, scaling.scale
    target_scale = scale[columns.channels, None]
    weights = model.weights * target_scale / np.append(1.0, scale[regressors])
    shift = weights[:, :, 1:] * centre[regressors]
    if isinstance(model, ExtendedModel):
        if model.form == "mean":  # the lags are measured from their own means
            shift = shift[:, :, model.order * model.n_channels :]
        unit = scale[columns.transition]
        typical = centre[columns.transition] + unit * model.typical
        model = replace(model, slopes=model.slopes / unit, typical=typical)
    weights[:, :, 0] += centre[columns.channels] - shift.sum(axis=2)
    return replace(model, weights=weights, cholesky=model.cholesky * target_scale)


def to_standard_units(model: Model, scaling: Scaling, columns: Columns) -> Model:
    """Undo `to_user_units`."""
    inverse = Scaling(-scaling.centre / scaling.scale, 1 / scaling.scale)
    return to_user_units(model, inverse, columns)
