"""Listening again, knowing the term: a model is asked, at each doubtful hit, whether the term fits the sound."""
