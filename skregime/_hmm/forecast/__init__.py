"""The predictive distribution of future observations, and draws from it."""
