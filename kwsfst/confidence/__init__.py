"""Rescorers, normalisation, fusion and training."""
