"""The emission families, one to a file, and their registry."""

from pkgutil import resolve_name

from skregime._hmm.family import Emissions

_REGISTRY = [
    "gaussian.Gaussian",
    "hamilton.Hamilton",
    "counts.Poisson",
    "counts.Bernoulli",
]

FAMILIES: list[type[Emissions]] = [
    resolve_name(f"{__name__}.{entry}") for entry in _REGISTRY
]
FAMILY_NAMES = {family.name for family in FAMILIES}

_BY_NAME = {(family.name, family.form): family for family in FAMILIES}


def find_family(name: str, form: str = "intercept") -> type[Emissions]:
    """Return the family that the arguments `family` and `form` ask for."""
    return _BY_NAME[name, form]
