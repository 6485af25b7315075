"""How a row is spread around its mean. Each kind of noise is a file in this folder."""

from skregime._core.registry import find_kinds
from skregime._hmm.emissions.noise.base import Noise

NOISES: dict[str, type[Noise]] = find_kinds(__name__, Noise)
