"""The Gaussian regression cost, which every method uses, and its calibration."""
