"""The penalised likelihood to maximise, and its M-step."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skregime._core.design import check_enough_rows
from skregime._core.input.series import Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions import choose_family, find_family
from skregime._hmm.family import Emissions, Statistics
from skregime._hmm.known_states import (
    check_opening,
    check_possible,
    list_known,
    loosest_chain,
)
from skregime._hmm.missing import find_prior, make_gaps
from skregime._hmm.model import HMM, Posterior, exclude_states
from skregime._hmm.training import TrainingSet
from skregime._hmm.transitions import Transitions
from skregime._kernels import em
from skregime._kernels.chain.logarithmic import count_moves
from skregime._kernels.emissions.regression import ABSENT, OWN

# A constant run this long is a regime, such as a stuck sensor, and no collapse.
_LASTING = 10

# A state with no rows still needs parameters, so it gets this much of an average row.
_TRACE_OF_A_ROW = 1e-6

# If at most this share of the evidence is incomplete, a search can do without it.
FEW_INCOMPLETE = 0.05

# Where the M-step only heads uphill, labels get this many: a few for a start, and else
# until one gains less than this per row.
_ROUGH_STEPS, _EXACT_STEPS, _EXACT_GAIN = 2, 50, 1e-10


class Run(NamedTuple):
    """Where an optimiser took one start."""

    model: HMM
    value: float  # of the objective
    n_iter: int
    gain: float  # per row, over the last round; under the tolerance if it converged
    collapsed: Array  # which states have
    is_empty: bool = False  # whether hard labels leave a state without rows
    stalled: bool = False  # whether it stopped early without converging

    @property
    def has_collapsed(self) -> bool:
        """Whether any state has collapsed."""
        return any(self.collapsed.tolist())


@dataclass(frozen=True)
class Objective(TrainingSet):
    """The penalised log-likelihood of a training set, as a function of the model."""

    @cached_property
    def family(self) -> type[Emissions]:
        """The class of the emissions."""
        family = choose_family(self.constraints)
        # A simplified objective inherits a design that keeps the channels together.
        is_unsuited = family.is_diagonal and not self.design.by_channel
        return find_family(family.name) if is_unsuited else family

    @property
    def has_m_step(self) -> bool:
        """Whether EM can maximise it."""
        return self.family.has_m_step and not self.constraints.n_features

    @cached_property
    def as_regressions(self) -> em.Problem | None:
        """The objective for the compiled loop, if each state is plain least squares."""
        design, constraints = self.design, self.constraints
        is_simple = (
            self.family.is_least_squares(self)
            and design.excluded is None
            and constraints.min_duration is None
            and not (constraints.frozen or constraints.n_features or len(self.shared))
        )
        if not is_simple:
            return None
        allowed = np.ones((constraints.n_states + 1, constraints.n_states), bool)
        allowed[:-1] = constraints.allowed
        return em.Problem(
            *em.lay_out(design.columns, design.bounds, constraints.allowed),
            np.array(constraints.roles, np.int8, order="C"),
            self.floor,
            self.ridge.diagonal(axis1=1, axis2=2).copy()
            if constraints.alpha
            else np.zeros((constraints.n_states, len(design.columns))),
            allowed,
            float(constraints.stickiness),
            em.STARTS.index(constraints.start),
            bool(constraints.pooled),
            constraints.covariance_type == "diag",
        )

    @cached_property
    def known(self) -> Array:
        """The state of each row, or -1, if the design has some that are known."""
        return list_known(self.design, self.constraints.n_states)

    @cached_property
    def complete(self) -> "Objective":
        """The objective with incomplete rows dropped or, if many, filled in."""
        if not self.design.incomplete_share:
            return self
        keep_filled = self.design.incomplete_share > FEW_INCOMPLETE
        return replace(self, design=self.design.as_complete(keep_filled))

    @property
    def quickest(self) -> "Objective":
        """`complete` if that has nearly the same maxima, and else this objective."""
        return self if self.design.incomplete_share > FEW_INCOMPLETE else self.complete

    @cached_property
    def without_features(self) -> "Objective":
        """The objective with constant transitions."""
        if not self.constraints.n_features:
            return self
        design = replace(self.design, features=np.empty((0, 0)))
        return Objective(design, replace(self.constraints, n_features=0))

    @cached_property
    def simplified(self) -> "Objective":
        """A kindred objective that plain EM can maximise, for the starts to work on."""
        plain = self.complete.without_features
        simple = self.family.simplify(plain)
        if simple is plain:
            return plain
        return Objective(simple.design.without_known_states(), simple.constraints)

    def with_free_states(self, n_states: int) -> "Objective":
        """Return the objective of `n_states` free states on the same regressors."""
        present = np.where((self.constraints.roles != ABSENT).any(axis=0), OWN, ABSENT)
        constraints = replace(
            self.constraints,
            roles=present.astype(np.int8)[None].repeat(n_states, axis=0),
            allowed=np.ones((n_states, n_states), dtype=bool),
            start="fixed",
            initial=np.full(n_states, 1 / n_states),
            min_duration=None,
        )
        return Objective(self.design.without_known_states(), constraints)

    @cached_property
    def one_state(self) -> HMM:
        """The fit of a single state."""
        return self.with_free_states(1).from_labels(
            np.zeros(self.design.n_rows, np.intp)
        )

    def subsample(self, max_rows: int, n_stretches: int) -> "Objective":
        """Return the objective on evenly spread stretches, if the series is long."""
        if self.constraints.n_features or not self.family.can_skip_rows:
            return self
        # Spliced stretches could join known states by a forbidden move.
        if self.design.n_observed <= max_rows or self.design.excluded is not None:
            return self
        return replace(
            self, design=self.complete.design.stretches(max_rows, n_stretches)
        )

    def e_step(self, model: HMM, table: Array) -> tuple[float, Posterior, Statistics]:
        """Return the value at a model, and what its posterior expects.

        `table` has a row for each hidden state, and is overwritten.
        """
        posterior, constraints = model.smooth(self.design, table), self.constraints
        value = posterior.log_likelihood
        if constraints.alpha:
            value -= model.emissions.penalty(self)
        if constraints.stickiness:
            stay = model.transitions.matrix.diagonal()[constraints.allowed.diagonal()]
            value += constraints.stickiness * np.log(stay).sum()
        return value, posterior, model.emissions.collect(self.design, table)

    def m_step(self, model: HMM, posterior: Posterior, statistics: Statistics) -> HMM:
        """Return a better model."""
        counts = posterior.moves, posterior.first, statistics.sizes
        transitions = model.transitions.maximise(self.constraints, *counts)
        return HMM(transitions, model.emissions.ascend(self, statistics))

    def conform(self, model: HMM) -> HMM:
        """Return the nearest model that obeys the constraints."""
        constraints, old = self.constraints, model.transitions
        matrix = old.at(np.zeros((1, constraints.n_features)))[0]
        slopes = old.slopes
        if not slopes.size:
            slopes = np.zeros((*matrix.shape, constraints.n_features))
        transitions = Transitions.from_counts(constraints, matrix, old.initial)
        transitions = transitions.with_slopes(constraints, slopes)
        return HMM(transitions, model.emissions.conform(self))

    def from_labels(self, labels: Array, smoothing: float = 1.0) -> HMM:
        """Return the model that labelled rows imply; negative labels are left out.

        Each state also gets `smoothing` average rows and as many of each move, so
        that a poor labelling still gives a proper model.
        """
        design, n_states = self.design, self.constraints.n_states
        places = np.maximum(labels + 1, 0)  # those that are left out come first
        moves = count_moves(labels, design.bounds, n_states) + smoothing
        first = (
            np.bincount(places[design.bounds[:-1]], None, n_states + 1)[1:] + smoothing
        )
        sizes = np.bincount(places, design.columns[0], n_states + 1)[1:]
        extra = np.where(sizes > 0, smoothing, _TRACE_OF_A_ROW)
        shares = np.eye(n_states, n_states + 1, 1) + extra[:, None] / design.n_observed
        proba = shares.take(places, axis=1)
        transitions = Transitions.from_counts(self.constraints, moves, first)
        for _ in range(self.n_alternations):
            transitions = transitions.maximise(
                self.constraints, moves, first, sizes + extra
            )
        emissions = self.family.initialise(self.complete, proba)
        if not emissions.is_m_step_exact(self):
            emissions = self._climb(
                emissions, proba, _ROUGH_STEPS if smoothing else _EXACT_STEPS
            )
        return HMM(transitions, emissions)

    def _climb(self, emissions: Emissions, proba: Array, n_steps: int) -> Emissions:
        """Fit given probabilities of the states by repeated M-steps."""
        if not emissions.has_m_step:
            return emissions
        value = -np.inf
        for _ in range(n_steps):
            emissions = emissions.ascend(self, emissions.collect(self.design, proba))
            if n_steps > _ROUGH_STEPS:
                value, before = emissions.expect(self, proba), value
                if value - before < _EXACT_GAIN * self.design.n_observed:
                    break
        return emissions

    def find_collapsed(self, model: HMM, sizes: Array) -> Array:
        """Mark the states whose likelihood is degenerate, unless they last."""
        collapsed = model.emissions.find_collapsed(self, sizes)
        if not any(collapsed.tolist()):
            return collapsed
        stay = model.transitions.average_matrix.diagonal()
        is_sound = (stay > 1 - 1 / _LASTING) & (sizes >= _LASTING)
        is_sound |= "variance" in self.constraints.frozen
        if self.design.excluded is not None:  # enough known rows bound the likelihood
            n_known = np.bincount(
                self.known + 1, self.design.columns[0], len(sizes) + 1
            )[1:]
            is_sound |= n_known >= self.family.least_rows(self.constraints)
        return collapsed & ~is_sound


def make_objective(
    series: Series, constraints: Constraints
) -> tuple[Objective, Scaling]:
    """Standardise a series, once it is known to suit the model."""
    family = choose_family(constraints)
    order, n_states = constraints.order, constraints.n_states
    family.check_constraints(constraints, series.columns)
    needed = max(n_states, family.least_rows(constraints))
    purpose = f"a model of order {order} with {n_states} state(s)"
    missing = constraints.missing if family.can_marginalize else None
    check_enough_rows(series, order, needed, purpose, missing)
    family.check_values(series)
    scaling = family.find_scaling(series, constraints)
    standard = scaling.apply(series)
    gaps = make_gaps(constraints, partial(find_prior, standard))
    design = family.make_design(standard, order, n_states, gaps)
    if design.n_observed <= constraints.n_regressors.max():
        raise ValueError(
            "Too few rows: in this form a row needs its lags' regressors too, and only "
            f"{design.n_observed} have them. Fill in the regressors' gaps."
        )
    if series.states is not None:
        memory = order * (constraints.form == "mean")
        chain = loosest_chain(constraints)
        check_possible(series, chain)
        design = exclude_states(design, series, chain, memory)
        check_opening(series, design, chain, constraints.initial)
    return Objective(design, constraints), scaling
