"""Type aliases."""

from typing import Any, TypeAlias

from skregime._kernels.typing import Array

__all__ = ["Array", "Data", "Seed"]

# Whatever a user may hand over as data: a list, an array or a frame.
Data: TypeAlias = Any

# None, an integer, or a NumPy RandomState or Generator.
Seed: TypeAlias = Any
