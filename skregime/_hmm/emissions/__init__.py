"""The emission families, one to a file, and their registry."""

from pkgutil import resolve_name

from skregime._hmm.constraints import Constraints
from skregime._hmm.family import Emissions

_REGISTRY = [
    "gaussian.Gaussian",
    "hamilton.Hamilton",
    "diagonal.Diagonal",
    "student.Student",
    "student.HamiltonStudent",
    "student.DiagonalStudent",
    "counts.Poisson",
    "counts.NegativeBinomial",
    "counts.Bernoulli",
]

FAMILIES: list[type[Emissions]] = [
    resolve_name(f"{__name__}.{entry}") for entry in _REGISTRY
]
FAMILY_NAMES = {family.name for family in FAMILIES}

_BY_KEY = {(own.name, own.form, own.is_diagonal): own for own in FAMILIES}


def find_family(name: str) -> type[Emissions]:
    """Return the general class of the family with a name."""
    return _BY_KEY[name, Emissions.form, False]


def choose_family(constraints: Constraints) -> type[Emissions]:
    """Return the class that suits some constraints, or refuse if there is none."""
    name, form = constraints.family, constraints.form
    if (name, form, False) not in _BY_KEY:
        raise ValueError(
            f"form={form!r} adds noise to a switching mean, which family={name!r} does "
            "not do. Use form='intercept'."
        )
    family = _BY_KEY.get(
        (name, form, constraints.is_diagonal), _BY_KEY[name, form, False]
    )
    if constraints.missing == "marginalize" and not family.can_marginalize:
        raise ValueError(
            f"With form={form!r} a row depends on the states of its lags, which "
            "missing='marginalize' does not track. Use missing='skip' or another form."
        )
    return family
