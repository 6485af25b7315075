"""Labels. They reach a model as the numbers 0, 1, 2 and so on."""

from skregime._hmm.emissions.noise.base import Noise


class Categorical(Noise):
    """The probabilities are the whole distribution, so the structure holds them."""

    name = "categorical"
    is_discrete = True
    needs_own_block = True
