"""Columns of different families side by side, and the structures for a single one."""
