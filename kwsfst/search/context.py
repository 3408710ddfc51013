"""The words around a hit."""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import TimedWord
from kwsfst.values.hits import Hits


class Context(NamedTuple):
    """The recogniser's best words before a hit, in its place, and after it."""

    before: list[str]
    during: list[str]
    after: list[str]


def best_words(snapshot: Snapshot, row: int) -> list[TimedWord]:
    """An utterance's best path, with times in the utterance."""
    return snapshot.lattice(row, snapshot.utterances.locate(row)[0].info.unit).best_words()


def contexts(snapshot: Snapshot, hits: Hits, words: int = 5) -> list[Context]:
    if hits.snapshot is None:
        hits = _found_again(snapshot, hits)
    paths = {row: best_words(snapshot, row) for row in set(hits.utterance.tolist())}
    middles = {row: [(word.start + word.end) / 2 for word in path] for row, path in paths.items()}
    offsets, found = hits.offsets(), []
    for row, start, end in zip(hits.utterance.tolist(), hits.start - offsets, hits.end - offsets, strict=True):
        first, last = bisect_left(middles[row], start - 1e-6), bisect_right(middles[row], end + 1e-6)
        slices = slice(max(first - words, 0), first), slice(first, last), slice(last, last + words)
        found.append(Context(*([word.word for word in paths[row][part]] for part in slices)))
    return found


def _found_again(snapshot: Snapshot, hits: Hits) -> Hits:
    """Hits that stand alone number their utterances in their own way, so those are looked up by name."""
    used, which = np.unique(hits.utterance, return_inverse=True)
    rows = np.array([snapshot.row_of(hits.utterances[number].name) for number in used.tolist()], np.int32)
    return hits.replace(utterance=rows[which], utterances=snapshot.utterances, snapshot=snapshot)
