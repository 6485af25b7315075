"""Segment costs, change point searches and clustering."""
