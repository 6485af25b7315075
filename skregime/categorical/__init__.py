"""`LavaCat`, a latent vector autoregression for series of labels.

`_encoding` turns a table into `Rows`. `_fitting` fits them by particle EM (`_lamore`,
with the particle filter in `_filter`) or by L-BFGS (`_laplace`, with the
assumed-density filter in `_normal_filter`). `_model` predicts with either filter.

Throughout, `obs` holds the observed codes, `edges` each column's first latent dimension
and then their count, and `bounds` each sequence's first row and then their count.
"""
