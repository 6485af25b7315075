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
    "garch.Garch",
    "garch.StudentGarch",
    "garch.Gjr",
    "garch.StudentGjr",
    "counts.Poisson",
    "counts.NegativeBinomial",
    "counts.Bernoulli",
]

FAMILIES: list[type[Emissions]] = [
    resolve_name(f"{__name__}.{entry}") for entry in _REGISTRY
]
FAMILY_NAMES = {family.name for family in FAMILIES}

_BY_KEY = {
    (own.name, own.form, own.is_diagonal): own
    for own in FAMILIES
    if own.volatility == Emissions.volatility
}
_BY_VOLATILITY = {(own.name, own.volatility): own for own in FAMILIES}


def find_family(name: str, volatility: str = Emissions.volatility) -> type[Emissions]:
    """Return the general class of the family with a name."""
    if volatility != Emissions.volatility:
        return _BY_VOLATILITY[name, volatility]
    return _BY_KEY[name, Emissions.form, False]


def _choose_recursive(constraints: Constraints) -> type[Emissions]:
    name, given = constraints.family, f"volatility={constraints.volatility!r}"
    if (name, constraints.volatility) not in _BY_VOLATILITY:
        raise ValueError(
            f"{given} models a variance, which in family={name!r} follows from the "
            "mean. Use family='gaussian' or 'student'."
        )
    if constraints.form != Emissions.form:
        raise ValueError(
            f"With form={constraints.form!r} a residual depends on earlier states, so "
            f"under {given} a variance would depend on them all. Use form='intercept'."
        )
    if constraints.missing == "marginalize":
        raise ValueError(
            f"Under {given} the variance crosses a gap by its expectation, and lags "
            "are not filled in. Use missing='skip'."
        )
    return find_family(name, constraints.volatility)


def choose_family(constraints: Constraints) -> type[Emissions]:
    """Return the class that suits some constraints, or refuse if there is none."""
    if constraints.volatility != Emissions.volatility:
        return _choose_recursive(constraints)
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
