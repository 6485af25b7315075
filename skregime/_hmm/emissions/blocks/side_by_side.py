"""Blocks of columns, each with emissions of its own, independent given the state."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np

from skregime._core.design import Design, add_features, has_nan, modelled_rows
from skregime._core.input.series import Columns, Series
from skregime._core.scaling import Scaling
from skregime._core.typing import Array
from skregime._hmm.constraints import PARTS, Constraints, locate_regressors
from skregime._hmm.emissions import registry
from skregime._hmm.emissions.base import Conditions, Emissions, Statistics
from skregime._hmm.emissions.blocks.attributes import join_attributes, split_attributes
from skregime._hmm.emissions.blocks.one_column import (
    OneColumn,
    find_block_scaling,
    list_features,
    log_block_density,
    make_block_design,
)
from skregime._hmm.emissions.noise.base import Noise
from skregime._hmm.emissions.noise.mixed import Mixed
from skregime._hmm.emissions.noise.normal import Normal
from skregime._hmm.emissions.protocols import (
    Diagnoses,
    HasBlocks,
    HasMStep,
    Marginalises,
)
from skregime._hmm.missing import Gaps
from skregime._hmm.parameters import Block, Entry
from skregime._hmm.training import TrainingSet
from skregime._kernels.emissions.regression import SWITCHING

# The starts see at most this many principal components of the blocks' features.
_N_COMPONENTS = 8

# For each argument: the only value that blocks allow, and why.
_REQUIRED = {
    "volatility": ("constant", "a GARCH variance needs a single channel of numbers"),
    "form": ("intercept", "Hamilton's form needs deviations from a mean"),
    "n_components": (1, "components are mixtures of normals in all channels"),
    "outliers": (
        "keep",
        "labels, angles and zeros have no tails that could define an outlier",
    ),
}


@dataclass(frozen=True)
class SideBySide(HasBlocks, HasMStep, Marginalises, Diagnoses):
    """Each block is regressed on its own lags. `weights` only gives the shape."""

    blocks: tuple[Any, ...]  # emissions with an M-step
    channels: tuple[list[int], ...]  # of each block

    name = "side-by-side"
    priority = 9
    collapse_advice = (
        "In every start a state collapsed onto a few rows or tied values. Ask for "
        "fewer states, or leave 'variance' out of switching."
    )

    @classmethod
    def applies(cls, constraints: Constraints, noise: type[Noise]) -> bool:
        return noise is Mixed

    @classmethod
    def check_constraints(
        cls, constraints: Constraints, noise: type[Noise], columns: Columns
    ) -> None:
        subject = "Labels, angles, extra zeros and columns of different families"
        for name, (value, reason) in _REQUIRED.items():
            if getattr(constraints, name) != value:
                raise ValueError(f"{subject} need {name}={value!r}, since {reason}.")
        sizes = 1, constraints.order, len(columns.exog), 1
        present = {part for part, size in zip(PARTS, sizes, strict=True) if size}
        if present & set(constraints.frozen) not in (set(), present):
            raise ValueError(
                f"{subject} are frozen as a whole, since their parameters do not fall "
                f"into the usual parts. Put all or none of {sorted(present)} in frozen."
            )
        if constraints.n_states > 1 and not (constraints.roles == SWITCHING).any():
            raise ValueError(
                f"{subject} need a mean that switches. Add 'intercept' to switching."
            )
        for block, inner in zip(constraints.blocks, constraints.split(), strict=True):
            registry.check_emissions(inner, columns.for_channels(block["channels"]))

    @classmethod
    def _of(cls, blocks: Any, channels: Any) -> Self:
        n_channels = sum(map(len, channels))
        order = blocks[0].order
        width = blocks[0].full_weights.shape[2] + order * (
            n_channels - len(channels[0])
        )
        weights = np.zeros((blocks[0].n_states, n_channels, width))
        return cls(weights, order, Mixed(), tuple(blocks), tuple(channels))

    @classmethod
    def blank(cls, constraints: Constraints, noise: Noise) -> Self:
        blocks = list(map(registry.make_emissions, constraints.split()))
        return cls._of(blocks, [block["channels"] for block in constraints.blocks])

    def list_blocks(self) -> Iterator[tuple[Emissions, list[int]]]:
        return zip(self.blocks, self.channels, strict=True)

    def _map(self, function: Callable, *by_block: Any) -> Self:
        """Return the emissions with a function applied to each block."""
        return self.replace(blocks=tuple(map(function, self.blocks, *by_block)))

    def _split_series(self, series: Series) -> Iterator[Series]:
        return map(series.with_channels, self.channels)

    def _split_columns(self, columns: Columns) -> Iterator[Columns]:
        return map(columns.for_channels, self.channels)

    def _locate(self, channels: list[int]) -> Array:
        """Return where the regressors of all channels hold those of a block."""
        return locate_regressors(
            channels, self.n_channels, self.order, self.weights.shape[2]
        )

    # The likelihood

    def make_design(self, series: Series, gaps: Gaps) -> Design:
        if not gaps.marginalize:  # a missing value takes its whole row out
            values = series.values
            series = series.with_values(
                np.where(has_nan(values)[:, None], np.nan, values)
            )
        plain = replace(series, columns=replace(series.columns, transition=[]))
        by_block = map(gaps.for_channels, self.channels)
        parts = tuple(
            map(make_block_design, self.blocks, self._split_series(plain), by_block)
        )
        observed = np.any([part.observed for part in parts], axis=0)
        rows = modelled_rows(series.layout.bounds, parts[0].n_leading)
        columns = np.vstack([observed, np.nan_to_num(series.values[rows].T) * observed])
        design = Design(
            columns,
            parts[0].bounds,
            self.n_channels,
            self.order,
            by_channel=parts,
            keeps_all_rows=gaps.marginalize,
        )
        return add_features(design, series, design.n_leading, self.n_states)

    def log_density(self, design: Design, out: Array) -> None:
        log_block_density(self.blocks[0], design.by_channel[0], out)
        for block, part in zip(self.blocks[1:], design.by_channel[1:], strict=True):
            log_block_density(block, part, table := np.empty(out.shape))
            out += table

    def find_scaling(self, series: Series, constraints: Constraints) -> Scaling:
        by_block = self.blocks, self._split_series(series), constraints.split()
        first, *others = map(find_block_scaling, *by_block)
        for scaling, channels in zip(others, self.channels[1:], strict=True):
            positions = np.take(series.columns.channels, channels)
            first.centre[positions] = scaling.centre[positions]
            first.scale[positions] = scaling.scale[positions]
        return first

    def rescale(self, scaling: Scaling, columns: Columns) -> Self:
        return self._map(
            lambda block, inner: block.rescale(scaling, inner),
            self._split_columns(columns),
        )

    # The fit

    def simplify(self, training: TrainingSet) -> TrainingSet:
        design = training.design
        by_block = []
        for block, part in zip(self.blocks, design.by_channel, strict=True):
            features = list_features(block, part)
            centre = features @ part.columns[0] / max(part.n_observed, 1)
            features = (features - centre[:, None]) * part.columns[0]
            by_block.append(
                features
                / np.sqrt(features.var(axis=1).sum() / block.n_channels + 1e-300)
            )
        features = np.vstack(by_block)
        variances, directions = np.linalg.eigh(features @ features.T)
        count = int(np.clip((variances > 1e-9 * variances[-1]).sum(), 1, _N_COMPONENTS))
        columns = np.vstack(
            [design.columns[:1], directions[:, ::-1][:, :count].T @ features]
        )
        constraints = replace(
            training.constraints,
            roles=np.full((self.n_states, 1), SWITCHING, np.int8),
            pooled=True,
            n_channels=count,
            order=0,
            family=Normal.name,
            covariance_type="full",
            blocks=(),
            zero_inflated=False,
        )
        return TrainingSet(Design(columns, design.bounds, count, 0), constraints)

    def initialise(self, training: TrainingSet, proba: Array) -> Self:
        return self._map(
            lambda block, inner: block.initialise(inner, proba), training.by_block
        )

    def collect(self, design: Design, proba: Array) -> Statistics:
        pairs = zip(self.blocks, design.by_channel, strict=True)
        by_block = [block.collect(part, proba) for block, part in pairs]
        return Statistics(proba, proba @ design.columns[0], by_block)

    def is_m_step_exact(self, training: TrainingSet) -> bool:
        pairs = zip(self.blocks, training.by_block, strict=True)
        return all(block.is_m_step_exact(inner) for block, inner in pairs)

    def maximise(self, training: TrainingSet, statistics: Statistics) -> Self:
        return self._map(
            lambda block, *arguments: block.maximise(*arguments),
            training.by_block,
            statistics.sums,
        )

    def penalty(self, training: TrainingSet) -> float:
        pairs = zip(self.blocks, training.by_block, strict=True)
        return sum(block.penalty(inner) for block, inner in pairs)

    def clip(self, training: TrainingSet) -> Self:
        return self._map(lambda block, inner: block.clip(inner), training.by_block)

    def conform(self, training: TrainingSet) -> Self:
        return self._map(lambda block, inner: block.conform(inner), training.by_block)

    def pull_apart(self, state: int, rng: np.random.Generator) -> Self:
        return self._map(lambda block: block.pull_apart(state, rng))

    def pack(self, constraints: Constraints, floor: Array) -> list[Block]:
        packed = [Block(self.weights, free=False)]
        floors = np.split(floor, np.cumsum(list(map(len, self.channels))))
        for block, *arguments in zip(
            self.blocks, constraints.split(), floors, strict=False
        ):
            packed += block.pack(*arguments)
        return packed

    def unpack(self, values: list[Array]) -> Self:
        # A block packs one array for each that it holds.
        remaining = iter(values[1:])
        return self._map(
            lambda block: block.unpack([*islice(remaining, len(block.arrays))])
        )

    def gradient(self, training: TrainingSet, statistics: Statistics) -> list[Array]:
        gradient = [self.weights]
        for block, *arguments in zip(
            self.blocks, training.by_block, statistics.sums, strict=True
        ):
            gradient += block.gradient(*arguments)
        return gradient

    def find_collapsed(self, training: TrainingSet, sizes: Array) -> Array:
        collapsed = np.zeros(self.n_states, dtype=bool)
        for block, inner in zip(self.blocks, training.by_block, strict=True):
            # Beside other columns, a state may well hold one count or answer alone.
            if isinstance(block, Diagnoses) and not block.noise.is_discrete:
                collapsed |= block.find_collapsed(inner, sizes)
        return collapsed

    def find_misfit(self, series: Series, path: Array, gaps: Gaps) -> str | None:
        for (block, channels), part in zip(
            self.list_blocks(), self._split_series(series), strict=True
        ):
            if isinstance(block, Diagnoses) and not block.noise.is_transformed:
                misfit = block.find_misfit(part, path, gaps.for_channels(channels))
                if misfit is not None:
                    return misfit
        return None

    # Using the model

    def predict_moments(self, regressors: Array) -> tuple[Array, Array]:
        """Return each block's moments, given regressors on that block's own scale."""
        moments = np.empty((2, self.n_states, self.n_channels, regressors.shape[1]))
        for block, channels in self.list_blocks():
            inner = block.predict_moments(regressors[self._locate(channels)])
            moments[:, :, channels] = block.noise.to_data_moments(*inner)
        return moments[0], moments[1]

    def draw(self, states: Array, given: Conditions, rng: np.random.Generator) -> Array:
        values = np.empty((*states.shape, self.n_channels))
        lags = given.lags.reshape(len(given.lags), self.order, self.n_channels)
        for block, channels in self.list_blocks():
            past = [
                np.ascontiguousarray(rows[..., channels])
                for rows in (lags, given.known)
            ]
            if not isinstance(block, OneColumn):
                past = list(map(block.noise.past_to_model_scale, past))
            drawn = block.draw(
                states,
                Conditions(past[0].reshape(len(lags), -1), given.exog, past[1]),
                rng,
            )
            values[:, :, channels] = (
                drawn
                if isinstance(block, OneColumn)
                else block.noise.to_data_scale(drawn)
            )
        return values

    @property
    def full_weights(self) -> Array:
        weights = self.weights.copy()
        for block, channels in self.list_blocks():
            weights[:, np.c_[channels], self._locate(channels)] = block.full_weights
        return weights

    @property
    def covariance(self) -> Array:
        covariance = np.zeros((self.n_states, self.n_channels, self.n_channels))
        for block, channels in self.list_blocks():
            covariance[:, np.c_[channels], channels] = block.covariance
        return covariance

    @property
    def arrays(self) -> dict[str, Array]:
        return {"weights": self.weights} | {
            f"{i}.{name}": array
            for i, block in enumerate(self.blocks)
            for name, array in block.arrays.items()
        }

    def with_arrays(self, arrays: dict[str, Array]) -> Self:
        blocks = tuple(
            block.with_arrays({name: arrays[f"{i}.{name}"] for name in block.arrays})
            for i, block in enumerate(self.blocks)
        )
        return self.replace(weights=arrays["weights"], blocks=blocks)

    def to_dict(self) -> dict[str, Any]:
        blocks = [block.to_dict() for block in self.blocks]
        return {
            "structure": self.name,
            "family": Mixed.name,
            "blocks": blocks,
            "channels": self.channels,
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        return cls._of(
            list(map(registry.load_emissions, state["blocks"])), state["channels"]
        )

    def to_attributes(self) -> dict[str, Any]:
        return join_attributes(
            [block.to_attributes() for block in self.blocks], self.channels
        )

    def from_attributes(self, weights: Array, fitted: Mapping) -> Self:
        with np.errstate(all="ignore"):  # blank blocks serve only for their shapes
            templates = [block.to_attributes() for block in self.blocks]
        by_block = split_attributes(fitted, templates, self.channels)
        inner = [
            weights[:, np.c_[channels], self._locate(channels)].copy()
            for channels in self.channels
        ]
        emissions = self._map(
            lambda block, *arguments: block.from_attributes(*arguments), inner, by_block
        )
        is_apart = np.ones((self.n_channels,) * 2, dtype=bool)
        for channels in self.channels:
            is_apart[np.c_[channels], channels] = False
        if np.any(fitted["coef_"] * is_apart) or np.any(
            fitted["covariance_"] * is_apart
        ):
            raise ValueError(
                "Columns of different families are independent given the state, so "
                "coef_ and covariance_ must be zero between them."
            )
        return emissions

    def summarise(self, constraints: Constraints, columns: Columns) -> Iterator[Entry]:
        by_block = self.blocks, constraints.split(), self._split_columns(columns)
        for block, inner, names in zip(*by_block, strict=True):
            needs_name = block.n_channels == 1 < self.n_channels
            prefix = f"{names.channel_names[0]}: " * needs_name
            for entry in block.summarise(inner, names):
                yield entry._replace(name=prefix + entry.name)
