"""Alignment of hits with a reference, and the metrics over it."""
