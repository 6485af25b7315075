"""Automatic forecasts of one raw series, with its trend and its season."""
