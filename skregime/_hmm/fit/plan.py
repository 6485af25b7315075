"""The first stage of a fit: which starts to try."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skregime._core.input.series import Series
from skregime._core.parallel import make_generator
from skregime._hmm.chain.base import Chain
from skregime._hmm.emissions.protocols import HasBlocks, HasLabels, HasMStep, Recursive
from skregime._hmm.fit.frozen import check_frozen
from skregime._hmm.fit.label_classes import MAX_SEARCHED_LABELS, label_by_classes
from skregime._hmm.fit.objective import Objective
from skregime._hmm.fit.restarts import Settings, find_best, maximise
from skregime._hmm.fit.starts import (
    Start,
    align_with_constraints,
    list_labellers,
    start_from_labels,
)
from skregime._hmm.known_states import (
    agree_with_known,
    check_possible,
    renumber_by_known,
)
from skregime._hmm.labels import read_labels
from skregime._hmm.model import HMM
from skregime._kernels.emissions.regression import SWITCHING

# The tolerance of a fit that only gives starts.
_ROUGH_TOL = 1e-4

# The twins of a lasting state last too, so few of their moves change twin.
_SPLIT_EXCHANGE = 0.05


class Plan(NamedTuple):
    """Starts that compete with one another, or else one model to continue from."""

    starts: Sequence[Start | HMM] | HMM
    keeps_numbers: bool = False  # whether the user has numbered the states


def plan_starts(
    objective: Objective,
    series: Series,
    settings: Settings,
    start: HMM | None,
    smaller: HMM | None,
) -> Plan:
    """Return the starts of a fit. The two models are in the units of the objective."""
    constraints = objective.constraints
    if smaller is not None:
        others = (
            [start]
            if start
            else list_labellers(settings.init, settings.n_init, objective)
        )
        return Plan([*others, *_split_each_state(objective, smaller, settings)])
    if start is not None:
        model = objective.conform(start)
        check_frozen(start, model, constraints)
        if series.states is not None and "transitions" in constraints.frozen:
            check_possible(series, start.chain, "frozen")
    elif isinstance(settings.init, str):
        return Plan(_make_starts(objective, settings))
    else:
        n_leading = objective.design.n_leading
        labels = read_labels(settings.init, series, constraints.n_states, n_leading)
        model = start_from_labels(objective, labels)
    model = renumber_by_known(model, objective.design, constraints)
    return Plan(model, keeps_numbers=True)


def _split_each_state(
    objective: Objective, smaller: HMM, settings: Settings
) -> list[HMM]:
    """Return one start for each state of `smaller`, with that state pulled into two."""
    rng = make_generator(settings.random_state)
    starts = []
    for state in range(smaller.n_states):
        twinned = smaller.split(state, _SPLIT_EXCHANGE)
        emissions = twinned.emissions.pull_apart(state, rng)
        starts.append(objective.conform(HMM(twinned.chain, emissions)))
    return starts


def _make_starts(
    objective: Objective, settings: Settings
) -> Sequence[Start | HMM] | HMM:
    """Return the starts of a fit that was given neither parameters nor labels."""
    if objective.constraints.n_states == 1 and isinstance(
        objective.emissions, Recursive
    ):
        # With one start there is nothing to screen, and pausing would reset L-BFGS's
        # estimate of the curvature.
        return start_from_labels(objective, np.zeros(objective.design.n_rows, np.intp))
    usual = list_labellers(settings.init, settings.n_init, objective)
    if settings.init != "auto":
        return usual
    if objective.design.excluded is not None:
        return _add_known_states(objective, settings, usual)
    if isinstance(objective.emissions, Recursive):
        return _add_volatility_starts(objective, settings, usual)
    if isinstance(objective.emissions, HasBlocks):
        return _add_label_classes(objective, settings, usual)
    return usual


def _add_label_classes(
    objective: Objective, settings: Settings, usual: list[Start]
) -> list[Start | HMM]:
    """Replace some of the usual starts by partitions of the column with most labels."""
    assert isinstance(objective.emissions, HasBlocks)
    n_states = objective.constraints.n_states
    designs = {
        block.n_labels: design
        for (block, _), design in zip(
            objective.emissions.list_blocks(), objective.design.by_channel, strict=True
        )
        if isinstance(block, HasLabels)
        and 1 < n_states < block.n_labels <= MAX_SEARCHED_LABELS
    }
    if not designs:
        return list(usual)
    rng = make_generator(settings.random_state)
    count = max(len(usual) // 3, 1)
    partitions = label_by_classes(
        designs[max(designs)], max(designs), n_states, count, rng
    )
    starts = [
        start_from_labels(objective, align_with_constraints(objective, labels))
        for labels in partitions
    ]
    return [*starts, *usual[: len(usual) - len(starts)]]


def _add_known_states(
    objective: Objective, settings: Settings, usual: list[Start]
) -> list[Start | HMM]:
    """Replace two of the usual starts by ones that use the known states."""
    from_known = start_from_labels(objective, objective.known)
    all_known = (objective.known[objective.design.observed] >= 0).all()
    if all_known and isinstance(objective.emissions, HasMStep):
        return [from_known]
    # A few known rows can mislead a rough start. So also fit without them, and then
    # renumber the states of that fit to agree with them.
    simple = objective.simplified
    blind = replace(simple, design=simple.design.without_known_states())
    rough = replace(settings, tol=max(settings.tol, _ROUGH_TOL), verbose=False)
    starts = list_labellers(rough.init, rough.n_init, blind)
    labels = find_best(blind, starts, rough).model.decode(blind.design)
    labels = agree_with_known(labels, objective.known, objective.constraints.n_states)
    return [from_known, start_from_labels(objective, labels), *usual[:-2]]


def _add_volatility_starts(
    objective: Objective, settings: Settings, usual: list[Start]
) -> list[Start | HMM]:
    """Replace some of the usual starts by variations on the fit of one state."""
    n_states = objective.constraints.n_states
    single = objective.with_free_states(1)
    fitted = maximise(single, single.one_state, settings.max_iter, _ROUGH_TOL).model
    assert isinstance(fitted.emissions, Recursive)
    starts: list[Start | HMM] = []
    for emissions, stays in fitted.emissions.list_starts(n_states):
        leave = (1 - stays[:, None]) / (n_states - 1)
        matrix = np.where(np.eye(n_states, dtype=bool), stays, leave)
        chain = Chain(matrix, np.full(n_states, 1 / n_states))
        starts.append(objective.conform(HMM(chain, emissions)))
    # These starts differ only in variance. If the means switch too, half of the usual
    # starts are kept to find them.
    means_switch = (objective.constraints.roles == SWITCHING).any()
    starts = starts[: (len(usual) + 1) // 2 if means_switch else len(usual)]
    return starts + list(usual[: len(usual) - len(starts)])
