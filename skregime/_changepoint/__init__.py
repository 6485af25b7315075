"""Change-point detection: costs, searches, clustering of segments, relabelling."""
