"""Estimating confusions: the recogniser's output, aligned with the words that were really said."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.lattice.lattice import TimedWord
from kwsfst.query.confusion import Confusions
from kwsfst.query.spellers import Spellers
from kwsfst.runtime.arrays import Array
from kwsfst.search.searcher import SPELLINGS
from kwsfst.search.tier import TierSearch
from kwsfst.search.viterbi import Paths
from kwsfst.search.windows import Windows
from kwsfst.text.folding import fold
from kwsfst.values.term import Term

# So that common words do not outweigh the kind that people search for.
_TOKENS_A_WORD = 10
_MOST_WORDS = 8000
_SLACK = 130.0
# A known word is left out of its own lattice, to see what would be heard without it. That is second-hand evidence.
KNOWN_WEIGHT = 0.25
PASSES = 2


class Aligned(NamedTuple):
    """Events as `Confusions.count` takes them, each with its weight and its word's position in `words`."""

    units: list[str]
    events: Array
    weight: Array
    word: Array
    words: list[str]

    def confusions(self, without: frozenset[str] = frozenset()) -> Confusions:
        kept = np.array([word not in without for word in self.words], bool)[self.word]
        return Confusions.count(self.units, self.events[kept], self.weight[kept])


def align_confusions(
    snapshot: Snapshot, tier: Tier, spellers: Spellers, transcripts: Mapping[int, Sequence[TimedWord]]
) -> Aligned:
    """Viterbi training from the built-in confusions: each pass aligns under the last one's counts."""
    places: dict[str, list[tuple[int, float, float]]] = {}
    for row, words in transcripts.items():
        for word, start, end in words:
            places.setdefault(fold(word), []).append((row, 1000 * start, 1000 * end))
    vocabulary = snapshot.vocabulary()
    unknown_first = sorted(places, key=lambda word: (bool(vocabulary.find(word)), -len(word), word))[:_MOST_WORDS]
    if spellers.pronouncer:
        spellers.pronouncer.prepare(unknown_first, SPELLINGS)
    confusions = None
    for _ in range(PASSES):
        aligned = _align(
            TierSearch(snapshot, tier, confusions), spellers, {word: places[word] for word in unknown_first}
        )
        confusions = aligned.confusions()
    return aligned


def _align(search: TierSearch, spellers: Spellers, places: Mapping[str, list[tuple[int, float, float]]]) -> Aligned:
    snapshot, ids = search.snapshot, dict(search.channel.ids)
    events, weights, owners = [np.empty((0, 5), np.int64)], [], []
    for number, (word, tokens) in enumerate(places.items()):
        try:
            queries = search.queries([search.checked(spellers.term(Term(word), search.tier.kind, SPELLINGS))])
        except QueryError:
            continue
        row, start, end = np.array(tokens[:: -(-len(tokens) // _TOKENS_A_WORD)]).T
        windows = Windows.around(0, row, start, end, _SLACK)
        known = search.tier.unit == "word" and bool(snapshot.vocabulary().find(word))
        if known:
            if queries.length[0] < 280:
                continue
            labels = [snapshot.utterances.locate(int(r))[0].vocabulary().find(word) for r in row]
            windows.masked[:] = [found[0] if found else -1 for found in labels]
        paths = search.paths(queries, windows, search.rules(beam=12.0))
        said = np.array([0, *(ids.setdefault(unit, len(ids)) for unit in queries.spellings.names[1:])])
        events.append(_events(paths, queries.meanings, said[queries.spellings.units]))
        weights.append(KNOWN_WEIGHT if known else 1.0)
        owners.append(number)
    sizes = [len(each) for each in events[1:]]
    weight, word_of = np.repeat(weights, sizes), np.repeat(np.array(owners, int), sizes)
    return Aligned(list(ids), np.concatenate(events), weight, word_of, list(places))


def _events(paths: Paths, meanings: Array, said: Array) -> Array:
    """Of one word's paths. `said` has the unit of each of its lanes."""
    steps, is_last = paths.steps, np.diff(paths.window, prepend=-1) != 0
    lane, advance, heard, context = steps["lane"], steps["advance"], steps["unit"], steps["context"]
    position, size, nothing = meanings["position"][lane], meanings["size"][lane], np.zeros(len(lane), np.int64)

    def unit_at(shift: int) -> Array:
        return said.take(lane + shift, mode="clip") * (0 < position + shift) * (position + shift <= size)

    def rows(chosen: Array, shift: int, context: Array, heard: Array) -> Array:
        return np.column_stack([unit_at(shift - 1), unit_at(shift), unit_at(shift + 1), context, heard])[chosen]

    inserted = np.column_stack([nothing, nothing, nothing, context, heard])[advance == 0]
    deleted = rows(advance == 2, -1, nothing, nothing), rows(is_last & (position < size), 1, nothing, nothing)
    return np.concatenate([rows(advance > 0, 0, context, heard), inserted, *deleted])
