"""A chain that learns how long its stays last: a hidden semi-Markov model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skregime._core.checks import as_floats
from skregime._core.design import Design
from skregime._core.input.series import Columns
from skregime._core.limits import MAX_DURATION
from skregime._core.typing import Array
from skregime._hmm.chain.base import MIN_EXPECTED_COUNT, Chain, Counts
from skregime._hmm.chain.durations import Durations
from skregime._hmm.chain.learned_durations import LearnedDurations
from skregime._hmm.chain.markov import MarkovChain
from skregime._hmm.constraints import Constraints
from skregime._hmm.parameters import Block, Entry

# The bounds of the mean of a stay's excess over its minimum, and of its dispersion.
_EXCESS = 1e-4, MAX_DURATION
_DISPERSION = 1e-6, 10.0
_FIRST_EXCESS = 10.0
_FIRST_DISPERSION = 0.3

# One stay in some dozens of rows says this little about a log mean or a log dispersion.
_UNITS = 3.0, 10.0


def _find_absorbing(constraints: Constraints) -> Array:
    return constraints.allowed.diagonal()


@dataclass(frozen=True)
class SemiMarkovChain(Chain):
    """`matrix` says which state follows a stay, so only an absorbing one repeats.

    A stay begins with each sequence, and the last one is censored.
    """

    name = "semi-markov"

    @property
    def _stays(self) -> LearnedDurations:
        assert isinstance(self.durations, LearnedDurations)
        return self.durations

    @property
    def row_matrix(self) -> Array:
        return self.average_matrix

    @classmethod
    def check_constraints(cls, constraints: Constraints) -> None:
        for is_asked, argument, reason in (
            (
                constraints.form == "mean",
                "form='mean'",
                "the chain tracks how long a regime has lasted and not the states of "
                "the lags",
            ),
            (
                constraints.stickiness,
                "stickiness",
                "the durations alone decide how long a state lasts",
            ),
            (
                constraints.n_features,
                "transition_features",
                "the durations alone decide when a state ends",
            ),
        ):
            if is_asked:
                raise ValueError(
                    f"With durations={constraints.durations!r}, {reason}. Leave out "
                    f"{argument}, or use durations='geometric'."
                )

    def _with_stays(
        self, constraints: Constraints, excess: Any, dispersion: Any
    ) -> Self:
        """Return the chain with the nearest durations that the constraints allow."""
        ones = np.ones(constraints.n_states, np.intp)
        minimum = ones if constraints.min_duration is None else constraints.min_duration
        excess = np.where(
            _find_absorbing(constraints), np.inf, np.clip(excess, *_EXCESS)
        )
        dispersion = (
            np.clip(dispersion, *_DISPERSION)
            * ones
            * (constraints.durations != "poisson")
        )
        return self.replace(durations=LearnedDurations(minimum, excess, dispersion))

    @classmethod
    def uniform(cls, constraints: Constraints, durations: Durations) -> Self:
        chain = super().uniform(constraints, durations)
        return chain._with_stays(constraints, _FIRST_EXCESS, _FIRST_DISPERSION)

    def from_counts(self, constraints: Constraints, moves: Array, first: Array) -> Self:
        """Return the chain of some counts, in which a state's own give its duration."""
        staying = moves.diagonal()
        leaving = (moves.sum(axis=1) - staying).clip(1e-300)
        chain = super().from_counts(constraints, moves, first)
        return chain._with_stays(constraints, staying / leaving, _FIRST_DISPERSION)

    def conform(self, constraints: Constraints, other: Chain) -> Self:
        chain = self.from_counts(constraints, other.matrix, other.initial)
        if not isinstance(stays := other.durations, LearnedDurations):
            return chain
        excess = np.where(stays.excess < np.inf, stays.excess, _FIRST_EXCESS)
        dispersion = np.where(stays.dispersion, stays.dispersion, _FIRST_DISPERSION)
        return chain._with_stays(constraints, excess, dispersion)

    def simplify(self, constraints: Constraints) -> Constraints:
        allowed = constraints.allowed | np.eye(constraints.n_states, dtype=bool)
        return replace(constraints, chain=MarkovChain.name, allowed=allowed)

    def maximise(self, constraints: Constraints, counts: Counts) -> Self:
        """Return the chain as it is: `from_counts` has made it from the labels."""
        return self

    def pack(self, constraints: Constraints) -> list[Block]:
        is_free = ~_find_absorbing(constraints) & (
            "transitions" not in constraints.frozen
        )
        stays = self._stays
        excess = np.log(stays.excess.clip(*_EXCESS))
        dispersion = np.log(stays.dispersion.clip(*_DISPERSION))
        has_dispersion = constraints.durations != "poisson"
        return [
            *super().pack(constraints),
            Block(excess, is_free, False, _UNITS[0], *np.log(_EXCESS)),
            Block(
                dispersion,
                is_free & has_dispersion,
                False,
                _UNITS[1],
                *np.log(_DISPERSION),
            ),
        ]

    def unpack(self, constraints: Constraints, values: list[Array]) -> Self:
        jumps, first, excess, dispersion = map(np.exp, values)
        chain = super().from_counts(constraints, jumps, first)
        return chain._with_stays(constraints, excess, dispersion)

    def gradient(
        self, constraints: Constraints, design: Design, counts: Counts
    ) -> list[Array]:
        by_jumps = super().gradient(constraints, design, counts)
        assert counts.count_by_age is not None
        return [*by_jumps, *self._stays.differentiate(counts.count_by_age())]

    def find_boundary(self, constraints: Constraints, counts: Counts) -> list[Array]:
        stays = self._stays
        never_ends = counts.moves.sum(axis=(0, 2)) < MIN_EXPECTED_COUNT
        is_fixed = never_ends | (stays.excess < 10 * _EXCESS[0])
        is_poisson = stays.dispersion * stays.excess.clip(*_EXCESS) < 1e-2
        is_widest = stays.dispersion > 0.99 * _DISPERSION[1]
        return [
            *super().find_boundary(constraints, counts),
            is_fixed,
            is_fixed | is_poisson | is_widest,
        ]

    def with_frozen(self, start: Self) -> Self:
        return self.replace(matrix=start.matrix, durations=start.durations)

    def to_attributes(self, constraints: Constraints) -> dict[str, Any]:
        stays = self._stays
        attributes = {"duration_mean_": stays.minimum + stays.excess}
        if constraints.durations != "poisson":
            attributes["duration_dispersion_"] = stays.dispersion.copy()
        return super().to_attributes(constraints) | attributes

    def from_attributes(self, constraints: Constraints, fitted: Mapping) -> Self:
        chain = super().from_attributes(constraints, fitted)
        minimum = self._stays.minimum
        means = as_floats(fitted["duration_mean_"], "duration_mean_")
        dispersion = as_floats(
            fitted.get("duration_dispersion_", 0 * minimum), "duration_dispersion_"
        )
        is_valid = means.shape == dispersion.shape == minimum.shape
        is_absorbing = _find_absorbing(constraints)
        if not (
            is_valid
            and (
                ((means >= minimum) & (means <= minimum + MAX_DURATION)) | is_absorbing
            ).all()
            and (dispersion >= 0).all()
        ):
            raise ValueError(
                "Each state needs a duration_mean_ from min_duration to "
                f"{MAX_DURATION:,} rows more, and a dispersion that is not negative; "
                f"got {means.tolist()} and {dispersion.tolist()}. After a change of "
                "min_duration, fit again with warm_start=False."
            )
        if chain.matrix.diagonal()[~is_absorbing].any():
            raise ValueError(
                "With learned durations, transition_matrix_ says which other state "
                "comes next, so its diagonal must be zero, or one for a state that is "
                "never left."
            )
        return chain._with_stays(constraints, means - minimum, dispersion)

    def summarise_moves(
        self, constraints: Constraints, columns: Columns
    ) -> Iterator[Entry]:
        yield from super().summarise_moves(constraints, columns)
        if constraints.durations != "poisson":
            for k in np.flatnonzero(~_find_absorbing(constraints)):
                yield Entry(
                    f"duration.dispersion[{k}]",
                    self._stays.dispersion[k],
                    "positive",
                    "transitions",
                )
