"""Step 1: searches for the changes, each of which takes any cost."""
