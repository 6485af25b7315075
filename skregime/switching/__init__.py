"""Regime models fitted by EM, and the fitted model that all of ours share."""
