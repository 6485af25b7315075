"""Log densities and M-steps of the emissions."""
