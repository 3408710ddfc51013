"""The evidence that a transcript gives of each candidate.

None of it depends on how much speech is indexed, so a match is as likely in a minute as in a thousand hours. And none
names a term: a word counts only by its length and by how rare it is.
"""

from collections.abc import Sequence

import numpy as np

from kwsfst.confidence.calibrators.transcripts.acronyms import doubt_of_acronyms
from kwsfst.confidence.calibrators.transcripts.neighbours import neighbours
from kwsfst.confidence.calibrators.transcripts.quality import marks_names
from kwsfst.confidence.calibrators.transcripts.spelling import Texts, Words, compare
from kwsfst.formats.columns import encode
from kwsfst.index.snapshot import snapshot_of
from kwsfst.lattice.lexicon import offsets
from kwsfst.query import english
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits


def with_evidence(hits: Hits, in_english: bool) -> Hits:
    """The candidates of a search, with the features "spelling.*", "heard.*" and "context.*".

    Those that rest on how usual words are, are NaN unless the speech is `in_english`.
    """
    snapshot = snapshot_of(hits)
    assert snapshot is not None, "candidates come from an index"
    near, vocabulary = neighbours(snapshot, hits), snapshot.vocabulary()
    texts, words = dict[str, int](), {"": 0}
    used, of_term = np.unique(hits.term, return_inverse=True)
    said = encode((hits.terms[term].text for term in used.tolist()), texts)[of_term]
    heard = encode(hits.matched.tolist(), texts)
    split = [text.replace("-", " ").split() or [""] for text in texts]
    listed = Texts(offsets(map(len, split)), encode((word for text in split for word in text), words))
    labels, which = np.unique(np.append(near.before, near.after), return_inverse=True)
    before, after = np.split(encode((vocabulary[label] if label else "" for label in labels.tolist()), words)[which], 2)

    ids = _english_ids(list(words)) if in_english else np.full(len(words), -1)
    cost = english.costs(ids).round() if in_english else np.full(len(words), np.nan)
    capital = np.array([word[:1].isupper() for word in words], float) + (0 if marks_names(snapshot) else np.nan)
    cost[0] = capital[0] = np.nan
    # An exact hit is the term's own speech, however it is written: "50%" is "fifty percent".
    spelled = np.where(np.isnan(hits.features["exact"]), heard, said)
    pairs, of_pair = np.unique(said * len(texts) + spelled, return_inverse=True)
    spelling = compare(Words.of(list(words), cost, capital), listed, *np.divmod(pairs, len(texts)))
    sizes, first, last = np.diff(listed.first), listed.words[listed.first[:-1]], listed.words[listed.first[1:] - 1]
    features = {f"spelling.{name}": column[of_pair] for name, column in spelling.items()} | {
        "heard.confidence": near.confidence,
        "heard.least_confidence": near.least_confidence,
        "heard.capitals": (np.add.reduceat(capital[listed.words], listed.first[:-1]) / sizes)[heard],
        "context.pause_before": near.pause_before,
        "context.pause_after": near.pause_after,
        "context.capital_before": capital[before],
        "context.capital_after": capital[after],
        "context.cost_before": cost[before],
        "context.cost_after": cost[after],
    }
    if in_english:

        def surprise(one: Array, other: Array) -> Array:
            return _surprise(ids[one], ids[other], cost[one] + cost[other])

        within = np.append(np.nan_to_num(surprise(listed.words[:-1], listed.words[1:])), 0)
        within[listed.first[1:] - 1] = 0
        within = np.add.reduceat(within, listed.first[:-1])
        for name, text in (("heard", heard), ("term", said)):
            sides = surprise(before, first[text]), surprise(last[text], after)
            features |= {f"context.{name}_before": sides[0], f"context.{name}_after": sides[1]}
            features |= {f"context.{name}_within": within[text], f"context.{name}": np.nansum(sides, 0) + within[text]}
        features["heard.as_word"] = doubt_of_acronyms(hits, snapshot)
        features["context.gain"] = features["context.heard"] - features["context.term"]
    return hits.with_features(features)


def _english_ids(words: Sequence[str]) -> Array:
    """A possessive that the dictionary lacks counts as its name."""
    folded = [fold(word) for word in words]
    ids = english.word_ids(folded)
    lacking = np.flatnonzero(ids < 0)
    ids[lacking] = english.word_ids([folded[at].removesuffix("'s") for at in lacking.tolist()])
    return ids


def _surprise(first: Array, second: Array, cost: Array) -> Array:
    """How odd it is for two words to meet: above 0 if common words seldom do, and below 0 if rare words often do."""
    return np.where(english.are_usual_pairs(first, second), np.minimum(14 - cost, 0), np.maximum(24 - cost, 0))
