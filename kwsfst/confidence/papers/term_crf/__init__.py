"""Seigel, Woodland and Gales, "A Confidence-Based Approach for Improving Keyword Hypothesis Scores"."""
