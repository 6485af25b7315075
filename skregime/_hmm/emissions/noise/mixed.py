"""The noise of a model whose columns are in blocks."""

from skregime._hmm.emissions.noise.base import Noise


class Mixed(Noise):
    """A stand-in, since each block has a noise of its own. Users cannot name it."""

    name = "mixed"
