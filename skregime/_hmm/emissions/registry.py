"""Choosing, making and loading emissions of any kind."""

from functools import cache
from typing import Any

from skregime._core.input.series import Columns
from skregime._core.registry import find_kinds
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.base import Emissions
from skregime._hmm.emissions.noise import NOISES


@cache
def list_structures() -> dict[str, type[Emissions]]:
    """Return the structures by name. Some import this module, so it finds them late."""
    return find_kinds(__package__, Emissions)


def choose_structure(constraints: Constraints) -> type[Emissions]:
    """Return the most specific structure that the constraints ask for."""
    noise = NOISES[constraints.family]
    asked = [
        kind for kind in list_structures().values() if kind.applies(constraints, noise)
    ]
    return max(asked, key=lambda kind: kind.priority)


def check_emissions(constraints: Constraints, columns: Columns) -> None:
    """Refuse arguments that the structure or the noise cannot honour."""
    noise = NOISES[constraints.family]
    choose_structure(constraints).check_constraints(constraints, noise, columns)
    noise.check_constraints(constraints)


def make_emissions(
    constraints: Constraints, structure: type[Emissions] | None = None
) -> Emissions:
    """Return emissions of the right kind and shape, whose parameters say nothing."""
    noise = NOISES[constraints.family].start(
        constraints.n_states, constraints.n_channels
    )
    return (structure or choose_structure(constraints)).blank(constraints, noise)


def load_emissions(state: dict[str, Any]) -> Emissions:
    """Undo `Emissions.to_dict`."""
    return list_structures()[state["structure"]].from_dict(state)
