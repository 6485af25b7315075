"""A latent vector autoregression for series of labels."""
