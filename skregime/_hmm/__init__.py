"""Hidden Markov models, as values and pure functions that know no estimator."""
