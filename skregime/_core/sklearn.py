"""Everything taken from scikit-learn's private modules, so that drift shows here."""

from sklearn.utils._param_validation import (
    Interval,
    StrOptions,
    validate_parameter_constraints,
    validate_params,
)

__all__ = [
    "Interval",
    "StrOptions",
    "validate_parameter_constraints",
    "validate_params",
]
