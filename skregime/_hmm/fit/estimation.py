"""Fit a hidden Markov model to a series."""

from skregime._core.input import Series
from skregime._core.parallel import make_generator
from skregime._hmm.constraints import Constraints
from skregime._hmm.fit.objective import make_objective
from skregime._hmm.fit.restarts import Settings, continue_from, find_best
from skregime._hmm.fit.result import Decoder, FitResult, FittedModel, conclude
from skregime._hmm.fit.starts import plan_starts, split_starts, start_from_labels
from skregime._hmm.labels import rank_states, read_labels
from skregime._hmm.model import HMM


def fit_hmm(
    series: Series,
    constraints: Constraints,
    settings: Settings,
    decode: Decoder = HMM.decode,
    *,
    start: FittedModel | None = None,
    smaller: HMM | None = None,
) -> FitResult:
    """Return the best model that obeys the constraints. Nothing given is changed.

    A `start`, or labels in `settings.init`, is continued and keeps its states' numbers.
    If a `smaller` model is given too, each way to split one of its states competes.
    """
    objective, scaling = make_objective(series, constraints)
    columns, n_states, inverse = series.columns, constraints.n_states, scaling.inverse()

    keeps_numbers = smaller is None and (start or not isinstance(settings.init, str))
    if start is not None and smaller is not None:
        rng = make_generator(settings.random_state)
        splits = split_starts(objective, smaller.rescale(inverse, columns), rng)
        own = start.model.rescale(inverse, columns)
        run = find_best(objective, [own, *splits], settings)
    elif start is not None:
        own = objective.conform(start.model.rescale(inverse, columns))
        run = continue_from(objective, own, settings)
    elif isinstance(settings.init, str):
        starts = plan_starts(settings.init, settings.n_init, constraints)
        run = find_best(objective, starts, settings)
    else:
        labels = read_labels(settings.init, series, n_states, constraints.order)
        run = continue_from(objective, start_from_labels(objective, labels), settings)

    at_floor = run.model.emissions.at_floor(objective.floor)
    model = run.model.rescale(scaling, columns)
    del objective  # whose design may take gigabytes
    design = model.design(series)
    path = decode(model, design)
    states = rank_states(design, path, n_states)
    is_sorted = (states[1:] > states[:-1]).all()
    if not (keeps_numbers or is_sorted) and constraints.is_symmetric(states):
        model, at_floor = model.select(states), at_floor[states]
        path = decode(model, design)  # ties may now break another way
    fitted = FittedModel(model, constraints, columns, decode)
    return conclude(fitted, design, path, run, settings.tol, at_floor)
