"""Finding the periods of a series, and the regressors for a trend and seasons."""
