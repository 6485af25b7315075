"""From the argument `family` to one noise for all channels, or to blocks of them."""

from collections.abc import Mapping
from typing import Any

from skregime._core.input.series import Columns
from skregime._hmm.constraints import Constraints
from skregime._hmm.emissions.noise import NOISES
from skregime._hmm.emissions.noise.elliptical import Elliptical
from skregime._hmm.emissions.noise.mixed import Mixed

FAMILIES = set(NOISES) - {Mixed.name}


def _check_extra_zeros(families: list[str]) -> None:
    allowed = sorted(name for name in FAMILIES if NOISES[name].allows_extra_zeros)
    if not set(families) & set(allowed):
        raise ValueError(
            f"zero_inflated=True acts on the families {allowed}, and no column has one "
            "of them. Set family, or leave out zero_inflated."
        )


def read_family(arguments: Mapping[str, Any], columns: Columns) -> dict[str, Any]:
    """Return the fields of the constraints that an estimator's `family` sets."""
    families = columns.list_families(arguments["family"])
    is_inflated = arguments.get("zero_inflated", False)
    if is_inflated:
        _check_extra_zeros(families)
    if arguments["family"] == "auto":
        return {"family": "auto"}
    for family in families:
        if not isinstance(family, str) or family not in FAMILIES:
            raise ValueError(
                f"family may hold only {sorted(FAMILIES)}, got {family!r}."
            )
    if len(set(families)) == 1 and not (
        is_inflated or NOISES[families[0]].needs_own_block
    ):
        return {"family": families[0]}

    blocks: dict[str | int, dict[str, Any]] = {}
    for channel, family in enumerate(families):
        noise = NOISES[family]
        # Only these can be correlated within a state.
        is_joint = issubclass(noise, Elliptical) and not (
            is_inflated and noise.allows_extra_zeros
        )
        n_labels = len(columns.labels.get(columns.channels[channel], ()))
        block = {"channels": [], "family": family, "n_labels": n_labels}
        blocks.setdefault(family if is_joint else channel, block)["channels"].append(
            channel
        )
    return {"family": Mixed.name, "blocks": tuple(blocks.values())}


def describe_family(constraints: Constraints) -> str | list[str]:
    """Return the family of a model, or a list of them if its channels differ."""
    by_channel = {
        i: block["family"] for block in constraints.blocks for i in block["channels"]
    }
    families = [by_channel[i] for i in sorted(by_channel)] or [constraints.family]
    return families if len(set(families)) > 1 else families[0]
