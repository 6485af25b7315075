"""Input checking, the estimator base, parallel map and seeds."""
