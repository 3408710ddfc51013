"""Transcripts and captions: one path of words, with any alternatives."""
