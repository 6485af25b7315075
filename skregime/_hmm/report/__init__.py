"""What is reported of a fitted model: its table, errors and criteria."""
