"""Fitting a model, by searching speech whose words are known."""
