"""Acronyms whose letters are also a common word, such as "U.S." and "us"."""

import re

import numpy as np

from kwsfst.confidence.calibrators.transcripts.quality import marks_names
from kwsfst.confidence.logistic import logit, sigmoid
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.units import graphemes
from kwsfst.query import english
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits

_SPELLED = re.compile(r"[a-z](?:[. ]+[a-z])+\.?", re.IGNORECASE)
# What it takes off the log odds that the recogniser wrote the word: where it has capitals, and where it has none.
# The training terms have no capitals or full stops, so these are judged and not fitted.
_WITH_CAPITALS, _WITHOUT = 5.0, 2.5


def may_be_acronym(text: str) -> bool:
    return text.isupper() and 1 < len(text) <= 4 or bool(_SPELLED.fullmatch(text))


def doubt_of_acronyms(hits: Hits, snapshot: Snapshot) -> Array:
    """What to take off each hit's log odds. Capitals alone make an acronym only if the transcript has it so too."""
    doubt = np.zeros(len(hits))
    for number in np.unique(hits.term).tolist():
        text = hits.terms[number].text
        if not (may_be_acronym(text) and english.is_usual(word := "".join(graphemes(text)))):
            continue
        cased = marks_names(snapshot)
        if (_SPELLED.fullmatch(text) or cased and text in snapshot.vocabulary().ids) and not _is_said_as_letters(word):
            rows, forms = np.flatnonzero(hits.term == number), (word, word.title() if cased else word.upper())
            doubt[rows[np.isin(hits.matched[rows], forms)]] = _WITH_CAPITALS if cased else _WITHOUT
    return doubt


def with_acronyms_doubted(hits: Hits, snapshot: Snapshot) -> Hits:
    """For exact hits that are too many to weigh. Those in doubt take their new probability as their score."""
    doubt = doubt_of_acronyms(hits, snapshot)
    lowered = sigmoid(logit(hits.probability) - doubt)
    score, probability = (np.where(doubt > 0, lowered, column) for column in (hits.score, hits.probability))
    return hits.replace(score=score, probability=probability)


def _is_said_as_letters(word: str) -> bool:
    """Whether that is the dictionary's first way, as it is for "tv"."""
    lexicon = english.lexicon()
    names = [(lexicon.pronunciations(f"{letter}.") or [((), 0.0)])[0][0] for letter in word]
    return lexicon.pronunciations(word)[0][0] == tuple(phone for name in names for phone in name)
