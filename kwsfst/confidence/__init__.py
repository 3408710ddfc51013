"""Calibrators, rescorers, decisions, fusion and marks."""
