"""Where a model has no experience, a known term's hits fall back on the recogniser's own posteriors."""

import numpy as np

from kwsfst.index.postings import LABEL, POSTERIOR, word_hits
from kwsfst.index.pushed import arc_posteriors, of_records, runs_of
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.lattice.units import graphemes
from kwsfst.lattice.vocabulary import WORD
from kwsfst.runtime.arrays import Array
from kwsfst.search.candidates import USUAL_DURATION
from kwsfst.values.hits import Hits

_SAMPLE = 48
# The built-in weights were fitted on lattices less sure than the first of these.
_SURE = (0.75, 0.9)
# What is left of a match that differs from the term, where the recogniser is trusted to know the term.
_DOUBT = 0.1
# A word that is said more often than this in a few hours is not what people search for.
COMMON = 30


def is_substantial(word: str) -> bool:
    """Four letters, or two characters that are syllables."""
    if word.isascii() and word.isalpha():
        return len(word) >= 4
    return sum(2 if unit >= "\u2e80" else 1 for unit in graphemes(word)) >= 4


def sureness(snapshot: Snapshot) -> float:
    """The mean posterior of a word drawn from the lattices, in a sample that does not depend on their order."""

    def measure() -> float:
        rows, posteriors = snapshot.rows(snapshot.units[0]), [np.empty(0)]
        for row in rows[np.argsort(snapshot.column("key")[rows])[:_SAMPLE]].tolist():
            record = snapshot.record(row, snapshot.units[0])
            pushed = of_records([record])
            found = word_hits(pushed, runs_of(pushed), arc_posteriors(pushed), len(record.vocabulary))
            posteriors.append(found[record.vocabulary.kinds()[found[:, LABEL]] == WORD, POSTERIOR].view(np.float32))
        mass = np.concatenate(posteriors)
        return round(float(mass @ mass / max(mass.sum(), 1e-9)), 4)

    return snapshot.memo("sureness", measure)


def fall_back(hits: Hits, trained: bool) -> Array:
    """The hits' probabilities, moved towards their posteriors as far as their terms are unlike the training terms.

    That is so of very short and very frequent terms; and with no training, of all the terms of a sure recogniser.
    """
    known, snapshot = hits.features["known"] > 0, snapshot_of(hits)
    if snapshot is None or not known.any():
        return hits.score
    count = hits.features["count"] / max(snapshot.duration / USUAL_DURATION, 1)
    short = np.array([not is_substantial(term.text) for term in hits.terms])[hits.term]
    trust = np.maximum(np.interp(count, (COMMON, 3 * COMMON), (0, 1)), short)
    if not trained:
        trust = np.maximum(trust, np.interp(sureness(snapshot), _SURE, (0, 1)))
    exact = hits.features["exact"]
    verbatim = hits.features.get("fuzzy.right", 0.0) == 1
    plain = np.where(np.isnan(exact), hits.score * np.where(verbatim & ~short, 1, _DOUBT), exact)
    probability = hits.score + known * trust * (plain - hits.score)
    # However weak the recogniser, a word that has no rival at all is nearly always right.
    return probability if trained else np.fmax(probability, exact**8)
