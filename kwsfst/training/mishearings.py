"""How a transcript's recogniser mishears rare words, counted as CDAPP's confusions."""

import re
from collections.abc import Sequence

import numpy as np

from kwsfst.evaluation.transcripts import Transcripts
from kwsfst.formats.columns import encode
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.spellers import spellers_of
from kwsfst.index.tiers import Tier
from kwsfst.query import english
from kwsfst.query.confusion import Confusions
from kwsfst.search.confusion_counts import Aligned, align_confusions
from kwsfst.search.context import best_words
from kwsfst.text.folding import fold

# A word is rare if it is not among about the 3,000 commonest in English.
_RARE_COST = 11.0
# Numbers, symbols and broken words are not spelled as they sound.
_UNSOUND = re.compile("[\x00-@]")


def misheard_words(snapshot: Snapshot, transcripts: Transcripts) -> Transcripts:
    """The words that the recogniser does not have within about a second of their place."""
    misheard = {}
    for row, words in transcripts.items():
        heard = {(fold(word).removesuffix("'s"), round(start)) for word, start, _ in best_words(snapshot, row)}
        misheard[row] = [
            word
            for word in words
            if heard.isdisjoint((fold(word.word).removesuffix("'s"), round(word.start) + shift) for shift in (-1, 0, 1))
        ]
    return misheard


def align_mishearings(snapshot: Snapshot, tier: Tier, transcripts: Transcripts) -> Aligned:
    """A word that was heard right is found by exact search, so only the others say what fuzzy search must allow."""
    rare = {}
    for row, words in misheard_words(snapshot, transcripts).items():
        costs = english.costs(english.word_ids([fold(word.word) for word in words])).tolist()
        rare[row] = [
            word
            for word, cost in zip(words, costs, strict=True)
            if cost > _RARE_COST and not _UNSOUND.search(word.word)
        ]
    return align_confusions(snapshot, tier, spellers_of(snapshot), rare)


def on_top_of(counted: Confusions | None, aligned: Aligned) -> Aligned:
    """The aligned events, added to those that were counted before."""
    if counted is None:
        return aligned
    earlier = Aligned(list(counted.units), counted.events, counted.counts, np.zeros(len(counted.counts), int), [""])
    return pooled([earlier, aligned], [1, 1])


def pooled(parts: Sequence[Aligned], shares: Sequence[float]) -> Aligned:
    """The events of several recognisers as one list, each one's weights scaled by its share."""
    units, words = dict[str, int](), dict[str, int]()
    events = np.concatenate([encode(part.units, units)[part.events] for part in parts])
    word = np.concatenate([encode(part.words, words)[part.word] for part in parts])
    weight = np.concatenate([part.weight * share for part, share in zip(parts, shares, strict=True)])
    return Aligned(list(units), events, weight, word, list(words))
