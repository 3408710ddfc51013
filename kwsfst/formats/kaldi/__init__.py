"""Kaldi's files, read with no Kaldi installed."""
