"""Calibrators, which turn a candidate's evidence into a probability."""
