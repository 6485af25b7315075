"""The distribution of a row in each state: a structure that holds a noise.

The structure says where the row's mean and scale come from, and the noise how it is
spread around them. Each structure is a file here or in `blocks`, and each noise one in
`noise`.
"""

from skregime._hmm.emissions.registry import (
    check_emissions,
    choose_structure,
    load_emissions,
    make_emissions,
)

__all__ = ["check_emissions", "choose_structure", "load_emissions", "make_emissions"]
