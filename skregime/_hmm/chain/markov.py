"""The homogeneous Markov chain."""

from skregime._hmm.chain.base import Chain
from skregime._hmm.constraints import Constraints


class MarkovChain(Chain):
    """One transition matrix serves all rows, and the compiled EM loop can fit it."""

    name = "markov"

    def name_compiled_update(self, constraints: Constraints) -> str:
        return constraints.start
