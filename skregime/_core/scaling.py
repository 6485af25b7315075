"""Standardisation, which frees fits and penalties from the data's units."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skregime._core.checks import check_not_all_missing
from skregime._core.input.series import Series
from skregime._core.limits import MAX_MAGNITUDE
from skregime._core.typing import Array

# Sums of squares keep too few digits this many deviations from zero.
_MAX_OFFSET = 1e5


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each column of X."""

    centre: Array
    scale: Array

    def apply(self, series: Series) -> Series:
        """Return the standardised series."""
        return replace(series, table=(series.table - self.centre) / self.scale)

    def inverse(self) -> "Scaling":
        """Return the change of units that undoes this one."""
        return Scaling(-self.centre / self.scale, 1 / self.scale)


def find_scaling(series: Series, uncentred: list[int] | None = None) -> Scaling:
    """Return each column's mean and deviation; `uncentred` ones keep their origin."""
    table, columns = series.table, series.columns
    centre, scale = np.zeros(table.shape[1]), np.ones(table.shape[1])
    for i, name in enumerate(columns.names):
        known = table[~np.isnan(table[:, i]), i]
        check_not_all_missing(name, len(known))
        if known.max() - known.min() > 1 / MAX_MAGNITUDE:
            centre[i] = known.sum() / len(known)
            known -= centre[i]
            scale[i] = math.sqrt(np.square(known, out=known).sum() / len(known))
        elif i in columns.channels:
            raise ValueError(
                f"Column {name!r} is constant, or varies by under "
                f"{1 / MAX_MAGNITUDE:g}, so it has no regimes. Drop or rescale it."
            )
        else:
            centre[i], scale[i] = known[0], abs(known[0]) or 1.0
    for i in uncentred or []:
        if abs(centre[i]) > _MAX_OFFSET * scale[i]:
            raise ValueError(
                f"Column {columns.names[i]!r} lies over {_MAX_OFFSET:g} deviations "
                "from zero, and without a switching intercept the model cannot move "
                "it. Subtract its level, or let the intercept switch."
            )
        centre[i] = 0.0
    return Scaling(centre, scale)
