"""Composition of queries with the index, and the hits it yields."""
