"""The penalised likelihood to maximise, with its E-step and its M-step."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skregime._core.design import check_enough_rows
from skregime._core.input.series import Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.chain import make_chain
from skregime._hmm.chain.base import Chain, Counts
from skregime._hmm.chain.durations import Durations, Posterior
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions import check_emissions, make_emissions
from skregime._hmm.emissions.base import Emissions, Statistics
from skregime._hmm.emissions.protocols import Diagnoses, HasMStep, Marginalises
from skregime._hmm.emissions.regression import Regression
from skregime._hmm.fit.frozen import keep_frozen
from skregime._hmm.known_states import check_opening, check_possible, list_known
from skregime._hmm.missing import find_prior, make_gaps
from skregime._hmm.model import HMM, exclude_states
from skregime._hmm.training import TrainingSet
from skregime._kernels import em
from skregime._kernels.chain.logarithmic import count_moves

# A constant run this long is a regime, such as a stuck sensor, and not a collapse.
LASTING = 10

# A state with no rows still needs parameters, so it gets this much of an average row.
_TRACE_OF_A_ROW = 1e-6

# If at most this share of the rows is incomplete, a search can do without it.
FEW_INCOMPLETE = 0.05

_GRID = 2.0**-32  # of standardised values

# An M-step that loses more than rounding can explain is halved, at most this often.
_ROUNDING = 1e-14
_MAX_HALVINGS = 20

# If the M-step is not exact, it is repeated to fit given labels: twice for a start, and
# otherwise until a step gains less than this for each row.
_ROUGH_STEPS = 2
_EXACT_STEPS = 50
_EXACT_GAIN = 1e-10


class Run(NamedTuple):
    """Where an optimiser took one start."""

    model: HMM
    value: float  # of the objective
    n_iter: int
    gain: float  # per row, over the last round; under the tolerance if it converged
    collapsed: Array  # which states have collapsed
    is_empty: bool = False  # whether hard labels leave a state without rows
    stalled: bool = False  # whether it stopped early without converging

    @property
    def has_collapsed(self) -> bool:
        """Whether any state has collapsed."""
        return any(self.collapsed.tolist())


def _count_needed_rows(emissions: Emissions, constraints: Constraints) -> int:
    """Return the fewest complete rows to which one state can be fitted."""
    needed = int(constraints.n_regressors.max())
    if not emissions.noise.is_discrete:
        is_full = constraints.covariance_type == "full"
        needed = max(needed, constraints.n_channels if is_full else 1)
    return needed + 1


@dataclass(frozen=True)
class Objective(TrainingSet):
    """The penalised log-likelihood of a training set, as a function of the model."""

    structure: type[Emissions] | None = None  # by default, the constraints choose it

    @cached_property
    def chain(self) -> Chain:
        """A chain of the kind to fit, whose parameters say nothing."""
        return make_chain(self.constraints)

    @cached_property
    def emissions(self) -> Emissions:
        """Emissions of the kind to fit, whose parameters say nothing."""
        return make_emissions(self.constraints, self.structure)

    @cached_property
    def has_m_step(self) -> bool:
        """Whether EM can maximise the objective."""
        is_simple = self.with_simple_chain is self
        return is_simple and isinstance(self.emissions, HasMStep)

    @cached_property
    def compiled_problem(self) -> em.Problem | None:
        """The objective for the compiled loop, if no coefficient is shared."""
        design = self.design
        constraints = self.constraints
        update = self.chain.name_compiled_update(constraints)
        if not (
            update
            and type(self.chain.durations) is Durations
            and type(self.emissions) is Regression
            and self.emissions.noise.has_compiled_em
            and design.incomplete is None
            and design.excluded is None
            and not (constraints.frozen or constraints.has_own_lags or len(self.shared))
        ):
            return None
        allowed = np.ones((constraints.n_states + 1, constraints.n_states), bool)
        allowed[:-1] = constraints.allowed
        ridge = np.zeros((constraints.n_states, len(design.columns)))
        if constraints.alpha:
            ridge[:] = self.ridge.diagonal(axis1=1, axis2=2)
        return em.Problem(
            *em.lay_out(design.columns, design.bounds, constraints.allowed),
            np.array(constraints.roles, np.int8, order="C"),
            self.floor,
            ridge,
            allowed,
            float(constraints.stickiness),
            em.STARTS.index(update),
            bool(constraints.pooled),
            constraints.covariance_type == "diag",
        )

    @cached_property
    def known(self) -> Array:
        """The state of each row, or -1, if the design has some that are known."""
        return list_known(self.design, self.constraints.n_states)

    # Easier objectives, for the starts and for screening them

    @cached_property
    def complete(self) -> "Objective":
        """The objective with incomplete rows dropped or, if many, filled in.

        Starts come from least squares, so under robust noise gross values go too.
        """
        design = self.design
        if design.incomplete_share:
            design = design.as_complete(design.incomplete_share > FEW_INCOMPLETE)
        if self.emissions.noise.is_robust:
            design = design.without_gross_rows()
        return self if design is self.design else replace(self, design=design)

    @property
    def quickest(self) -> "Objective":
        """`complete` if that has nearly the same maxima, and else this objective."""
        return self if self.design.incomplete_share > FEW_INCOMPLETE else self.complete

    @cached_property
    def with_simple_chain(self) -> "Objective":
        """The objective with a kind of chain that has an M-step."""
        constraints = self.chain.simplify(self.constraints)
        if constraints is self.constraints:
            return self
        return Objective(self.design, constraints, structure=self.structure)

    @cached_property
    def simplified(self) -> "Objective":
        """A related objective that plain EM can maximise, for the starts to work on."""
        plain = self.complete.with_simple_chain
        simple = self.emissions.simplify(plain)
        if simple is plain:
            return plain
        design = simple.design.without_known_states()
        return Objective(design, simple.constraints, structure=Regression)

    def with_free_states(self, n_states: int) -> "Objective":
        """Return the objective of states that share no weight, on these regressors."""
        return Objective(
            self.design.without_known_states(),
            self.constraints.with_free_states(n_states),
            structure=type(self.emissions),
        )

    @cached_property
    def one_state(self) -> HMM:
        """The fit of a single state."""
        labels = np.zeros(self.design.n_rows, np.intp)
        return self.with_free_states(1).from_labels(labels)

    def subsample(self, max_rows: int, n_stretches: int) -> "Objective":
        """Return the objective on evenly spread stretches, if the series is long."""
        # In the models with no M-step a row depends on more than its own columns, and
        # spliced stretches could join known states by a forbidden move.
        can_splice = self.has_m_step and self.design.excluded is None
        if self.design.n_observed <= max_rows or not can_splice:
            return self
        return replace(
            self, design=self.complete.design.stretches(max_rows, n_stretches)
        )

    # The steps of EM

    def e_step(self, model: HMM, table: Array) -> tuple[float, Posterior, Statistics]:
        """Return the value at a model, its posterior, and the emissions' statistics.

        `table` has a row for each hidden state, and is overwritten.
        """
        constraints = self.constraints
        posterior = model.smooth(self.design, table)
        value = posterior.log_likelihood
        if constraints.alpha:
            value -= model.emissions.penalty(self)
        if constraints.stickiness:
            stay = model.chain.matrix.diagonal()[constraints.allowed.diagonal()]
            value += constraints.stickiness * np.log(stay).sum()
        return value, posterior, model.emissions.collect(self.design, table)

    def m_step(self, model: HMM, posterior: Posterior, statistics: Statistics) -> HMM:
        """Return a better model."""
        counts = Counts(posterior.moves, posterior.first[None], statistics.sizes)
        chain = model.chain.maximise(self.constraints, counts)
        return HMM(chain, self._ascend(model.emissions, statistics))

    def _expect(self, emissions: Emissions, proba: Array) -> float:
        """Return the expected log density, less the penalty."""
        table = np.empty(proba.shape)
        emissions.log_density(self.design, table)
        penalty = emissions.penalty(self) if self.constraints.alpha else 0.0
        return float(np.einsum("kt,kt", table, proba)) - penalty

    def _ascend(self, emissions: Emissions, statistics: Statistics) -> Emissions:
        """Return the M-step, shortened until it gains, as in generalised EM."""
        assert isinstance(emissions, HasMStep)
        update: Emissions = emissions.maximise(self, statistics)
        if self.constraints.frozen:
            update = keep_frozen(update, emissions, self.constraints)
        if emissions.is_m_step_exact(self):
            return update
        to_beat = self._expect(emissions, statistics.proba)
        to_beat -= _ROUNDING * abs(to_beat)
        for _ in range(_MAX_HALVINGS):
            if self._expect(update, statistics.proba) >= to_beat:
                return update
            before = emissions.arrays
            halfway = {
                name: (a + before[name]) / 2 for name, a in update.arrays.items()
            }
            update = emissions.with_arrays(halfway)
        return emissions

    # Models that obey the constraints

    def conform(self, model: HMM) -> HMM:
        """Return the nearest model that obeys the constraints."""
        chain = self.chain.conform(self.constraints, model.chain)
        return HMM(chain, model.emissions.conform(self))

    def from_labels(self, labels: Array, smoothing: float = 1.0) -> HMM:
        """Return the model that labelled rows imply; negative labels are left out.

        Each state also gets `smoothing` average rows and as many of each move, so
        that a poor labelling still gives a proper model.
        """
        design = self.design
        n_states = self.constraints.n_states
        bins = np.maximum(labels + 1, 0)  # the first is for the rows that are left out
        moves = count_moves(labels, design.bounds, n_states) + smoothing
        first = (
            np.bincount(bins[design.bounds[:-1]], None, n_states + 1)[1:] + smoothing
        )
        sizes = np.bincount(bins, design.columns[0], n_states + 1)[1:]
        extra = np.where(sizes > 0, smoothing, _TRACE_OF_A_ROW)
        shares = np.eye(n_states, n_states + 1, 1) + extra[:, None] / design.n_observed
        proba = shares.take(bins, axis=1)

        chain = self.chain.from_counts(self.constraints, moves, first)
        counts = Counts(moves[None], first[None], sizes + extra)
        for _ in range(self.n_alternations):
            chain = chain.maximise(self.constraints, counts)
        emissions = self.emissions.initialise(self.complete, proba)
        if isinstance(emissions, HasMStep) and not emissions.is_m_step_exact(self):
            n_steps = _ROUGH_STEPS if smoothing else _EXACT_STEPS
            emissions = self._climb(emissions, proba, n_steps)
        return HMM(chain, emissions)

    def _climb(self, emissions: Emissions, proba: Array, n_steps: int) -> Emissions:
        """Fit given probabilities of the states by repeated M-steps."""
        value = -np.inf
        for _ in range(n_steps):
            emissions = self._ascend(emissions, emissions.collect(self.design, proba))
            if n_steps > _ROUGH_STEPS:
                before = value
                value = self._expect(emissions, proba)
                if value - before < _EXACT_GAIN * self.design.n_observed:
                    break
        return emissions

    def find_collapsed(self, model: HMM, sizes: Array) -> Array:
        """Mark the states whose likelihood is degenerate, unless they last."""
        if not isinstance(model.emissions, Diagnoses):
            return np.zeros(model.n_states, dtype=bool)
        collapsed = model.emissions.find_collapsed(self, sizes)
        if not any(collapsed.tolist()):
            return collapsed
        stay = model.chain.average_matrix.diagonal()
        is_sound = (stay > 1 - 1 / LASTING) & (sizes >= LASTING)
        is_sound |= "variance" in self.constraints.frozen
        if self.design.excluded is not None:  # enough known rows bound the likelihood
            n_known = np.bincount(
                self.known + 1, self.design.columns[0], len(sizes) + 1
            )
            is_sound |= n_known[1:] >= _count_needed_rows(
                self.emissions, self.constraints
            )
        return collapsed & ~is_sound


def make_objective(
    series: Series, constraints: Constraints
) -> tuple[Objective, Scaling]:
    """Check that a series suits the model, standardise it, and lay it out."""
    check_emissions(constraints, series.columns)
    emissions = make_emissions(constraints)
    order = constraints.order
    check_enough_rows(
        series,
        order,
        max(constraints.n_states, _count_needed_rows(emissions, constraints)),
        f"a model of order {order} with {constraints.n_states} state(s)",
        constraints.missing if isinstance(emissions, Marginalises) else None,
    )
    emissions.noise.check_values(series)
    scaling = emissions.find_scaling(series, constraints)
    standard = scaling.apply(series)
    if not isinstance(emissions, HasMStep):
        # L-BFGS can carry a difference in the last digit to another maximum, so the
        # same data in other units must give the very same numbers.
        standard = replace(standard, table=np.round(standard.table / _GRID) * _GRID)
    gaps = make_gaps(constraints, partial(find_prior, standard))
    design = emissions.make_design(standard, gaps)
    if design.n_observed <= constraints.n_regressors.max():
        raise ValueError(
            "Too few rows: in this form a row needs its lags' regressors too, and only "
            f"{design.n_observed} have them. Fill in the regressors' gaps."
        )
    if series.states is not None:
        chain = make_chain(constraints)
        check_possible(series, chain)
        design = exclude_states(design, series, chain)
        check_opening(series, design, chain, constraints.initial)
    return Objective(design, constraints, structure=type(emissions)), scaling
