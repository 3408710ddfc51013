"""Ou and Luo, "CRF-Based Confidence Measures of Recognized Candidates for Lattice-Based Audio Indexing"."""
