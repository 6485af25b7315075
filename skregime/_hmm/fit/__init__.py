"""Maximum-likelihood estimation. `estimation.fit_hmm` is the way in."""
