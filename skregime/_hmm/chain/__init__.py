"""Which state follows which. Each kind of chain is a file in this folder."""

from typing import Any

from skregime._core.registry import find_kinds
from skregime._hmm.chain.base import Chain
from skregime._hmm.chain.durations import Durations
from skregime._hmm.chain.minimum_duration import make_durations
from skregime._hmm.constraints import Constraints

CHAINS: dict[str, type[Chain]] = find_kinds(__name__, Chain)
_DURATIONS: dict[str, type[Durations]] = find_kinds(__name__, Durations)


def make_chain(constraints: Constraints) -> Chain:
    """Return the chain of the requested kind in which all allowed moves are alike."""
    kind = CHAINS[constraints.chain]
    kind.check_constraints(constraints)
    return kind.uniform(constraints, make_durations(constraints))


def load_durations(state: dict[str, Any]) -> Durations:
    """Undo `Durations.to_dict`."""
    return _DURATIONS[state["name"]](**state["arrays"])
