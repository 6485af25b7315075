"""How a fitted segmenter labels a series, and how that rule is stored."""

import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

from skregime._changepoint.channels import Channels
from skregime._changepoint.choice import LABELLERS
from skregime._changepoint.labeller import Labeller
from skregime._core.design import Design, modelled_rows
from skregime._core.input import Series
from skregime._core.typing import Array
from skregime._hmm.model import HMM

# The bonus exceeds what the training series needs by this share of a change's price,
# and of the bonus itself. So rounding the series does not change its labels.
_MARGIN = 0.02


@dataclass(frozen=True)
class KnownCount:
    """A count of changes that the user gave, as a prior on series of the same length.

    A labelling with that count gets a bonus: just enough to win on the training series.
    A series that goes against the count more than that one did keeps its own.
    """

    n_changes: int
    n_rows: int
    bonus: float
    # Format 1 stored no bonus, but a checksum of the one series that the count was for.
    checksum: int | None = None

    def applies_to(self, series: Series, design: Design) -> bool:
        """Tell whether the count says anything about a series."""
        if self.checksum is not None:
            return self.checksum == zlib.crc32(design.targets.astype("<f8").tobytes())
        return len(series.table) == self.n_rows


@dataclass(frozen=True)
class RunDecoder:
    """Labels by runs of a least length, whatever the model's transitions."""

    cost: str
    labeller: Labeller
    channels: Channels
    count: KnownCount | None = None

    def __call__(self, model: HMM, series: Series, design: Design) -> Array:
        """Label the rows of a design."""
        evidence = self.labeller.read(self.channels.apply(series))
        best = self.labeller.decode(evidence, None)
        if self.count is not None and self.count.applies_to(series, design):
            counted = self.labeller.decode(evidence, self.count.n_changes)
            best = counted if counted.score + self.count.bonus >= best.score else best
        return best.path[modelled_rows(series.layout.bounds, model.order)]

    def train(self, evidence: Any, n_changes: int | None) -> tuple[Self, Array]:
        """Return the decoder that honours a count, and the training series' labels."""
        free = self.labeller.decode(evidence, None)
        if n_changes is None:
            return self, free.path
        path, score = self.labeller.decode(evidence, n_changes)
        shortfall = max(free.score - score, 0.0)
        bonus = shortfall + _MARGIN * (shortfall + self.labeller.switch_cost)
        return replace(self, count=KnownCount(n_changes, len(path), bonus)), path

    def to_state(self) -> dict[str, Any]:
        """Return the decoder as plain values."""
        parts = {name: own for name, own in vars(self).items() if name != "cost"}
        fields = {name: own and dict(vars(own)) for name, own in parts.items()}
        return {"cost": self.cost, **fields}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `to_state`."""
        labeller = LABELLERS[state["cost"]](**state["labeller"])
        count = state["count"] and KnownCount(**state["count"])
        return cls(state["cost"], labeller, Channels(**state["channels"]), count)


def upgrade_format_1(labeller: dict[str, Any], checksum: int | None) -> dict[str, Any]:
    """Return the state of a decoder whose labeller was in the user's units."""
    fields = dict(labeller)
    n_changes, count = fields.pop("n_change_points"), None
    if n_changes is not None:
        count = dict(vars(KnownCount(n_changes, 0, float("inf"), checksum)))
    channels = {"centre": 0.0, "scale": 1.0, "directions": None}
    return {
        "cost": "autoregressive",
        "labeller": fields,
        "channels": channels,
        "count": count,
    }
