"""Filters of the latent autoregression behind a series of labels."""
