"""From what a user passes to a checked table of floats."""
