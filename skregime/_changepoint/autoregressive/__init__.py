"""Segmenting by the likelihood of an autoregression, as the paper does."""
