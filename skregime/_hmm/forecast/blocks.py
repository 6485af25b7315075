"""Forecasts of any emissions. Blocks of channels are forecast one by one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from skregime._core.design import spread
from skregime._core.input.series import Series
from skregime._core.limits import MAX_LABEL_HISTORIES, check_limit
from skregime._core.typing import Array
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.emissions.protocols import HasAngles, HasBlocks, HasLabels, HasZeros
from skregime._hmm.forecast.horizon import Horizon
from skregime._hmm.forecast.marginals import (
    Angles,
    Labels,
    Marginal,
    Marginals,
    Numbers,
)
from skregime._hmm.forecast.mixture import Mixture
from skregime._hmm.forecast.predict import predict, predict_states
from skregime._hmm.forecast.rolling import (
    describe_rows,
    predict_each_row,
    stack_regressors,
)
from skregime._hmm.model import HMM


def _describe_block(
    block: Emissions,
    state_proba: Array,
    predict_numbers: Callable[[], Mixture],
    predict_labels: Callable[[], Array],
) -> Iterator[Marginal]:
    """Yield the distribution of each channel of a block."""
    if isinstance(block, HasLabels):
        yield Labels(predict_labels())
    elif isinstance(block, HasAngles):
        yield Angles(state_proba, *block.list_angles())
    else:
        mixture = predict_numbers()
        zero_proba = np.zeros((len(state_proba), 1))
        if isinstance(block, HasZeros):  # the state of a term varies fastest
            kept = mixture.weights * (
                1 - np.resize(block.list_zero_proba(), mixture.weights.shape[1])
            )
            zero_proba = state_proba @ block.list_zero_proba()[:, None]
            mixture = replace(mixture, weights=kept / kept.sum(axis=1, keepdims=True))
        for i in range(block.n_channels):
            yield Numbers(
                mixture.take(slice(None), np.array([i])).to_dict(), zero_proba
            )


def _propagate_labels(horizon: Horizon) -> Array:
    """Return each label's probability, from the joint one of the lags and state."""
    block = horizon.emissions
    assert isinstance(block, HasLabels)
    n_labels = block.n_labels
    order = block.order
    n_histories = n_labels**order
    what = "The count of histories of labels"
    check_limit(what, n_histories, MAX_LABEL_HISTORIES, "Forecast with fewer lags.")
    lags = np.indices((n_labels,) * order).reshape(order, n_histories)
    # A filled-in lag that is no label counts as the first one.
    is_present = (lags == horizon.lags * (horizon.lags % 1 == 0)).all(axis=0)
    joint = is_present[:, None] * horizon.first
    proba = np.empty((len(horizon.exog), n_labels))
    for t, exog in enumerate(horizon.exog):
        joint = horizon.advance(joint, t) if t else joint
        regressors = np.vstack(
            [np.ones(n_histories), lags, exog[:, None].repeat(n_histories, 1)]
        )
        by_label = block.predict_labels(regressors)[horizon.states].transpose(1, 2, 0)
        if t < len(horizon.known) and not np.isnan(known := horizon.known[t, 0]):
            by_label = (np.arange(n_labels) == known)[:, None, None]
        extended = by_label * joint
        proba[t] = extended.sum(axis=(1, 2))
        # Summing over the oldest label leaves the lags of the next row.
        joint = extended.reshape(n_histories, n_labels, -1).sum(axis=1)
    return proba[len(horizon.known) :]


def _gather(
    emissions: HasBlocks, state_proba: Array, by_block: list[Marginal]
) -> Marginals:
    channels = np.concatenate([channels for _, channels in emissions.list_blocks()])
    return Marginals(state_proba, [by_block[i] for i in channels.argsort()])


def predict_ahead(horizon: Horizon) -> Mixture | Marginals:
    """Return the distribution of each row that follows the gaps of a horizon."""
    if not isinstance(emissions := horizon.emissions, HasBlocks):
        return predict(horizon)
    state_proba = predict_states(horizon)[len(horizon.known) :]
    marginals: list[Marginal] = []
    for block, channels in emissions.list_blocks():
        lags, known = (
            np.ascontiguousarray(block.noise.past_to_model_scale(rows[:, channels]))
            for rows in (horizon.lags, horizon.known)
        )
        part = replace(horizon, emissions=block.expand(), lags=lags, known=known)
        marginals += _describe_block(
            block, state_proba, partial(predict, part), partial(_propagate_labels, part)
        )
    return _gather(emissions, state_proba, marginals)


def _predict_seen_labels(model: HMM, series: Series, state_proba: Array) -> Array:
    assert isinstance(model.emissions, HasLabels)
    by_state = model.emissions.predict_labels(stack_regressors(model, series, 0))
    return np.einsum("tk,kct->tc", state_proba, by_state)


def predict_seen(model: HMM, series: Series) -> Mixture | Marginals:
    """Return the distribution of each row of a series, given the earlier ones."""
    if not isinstance(emissions := model.emissions, HasBlocks):
        return predict_each_row(model, series)
    design = model.design(series)
    state_proba = model.chain.durations.predict(model.unroll(design))
    state_proba = spread(state_proba, series.layout.bounds, model.n_leading)
    marginals: list[Marginal] = []
    for (block, channels), layout in zip(
        emissions.list_blocks(), design.by_channel, strict=True
    ):
        noise = block.noise
        gaps = model.gaps.for_channels(channels).with_moments(noise.to_model_moments)
        part = series.with_channels(channels)
        part = part.with_values(noise.past_to_model_scale(part.values))
        arguments = HMM(model.chain, block, gaps), part, state_proba
        marginals += _describe_block(
            block,
            state_proba,
            partial(describe_rows, *arguments, layout),
            partial(_predict_seen_labels, *arguments),
        )
    return _gather(emissions, state_proba, marginals)
