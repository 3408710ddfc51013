"""What an index holds, as the page shows it: its recordings, and the words around a hit."""

from difflib import get_close_matches
from typing import Any

import numpy as np
from fastapi import HTTPException

from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.vocabulary import SILENCE, WORD
from kwsfst.library.recordings import Recording, recordings_of
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.text.folding import fold
from kwsfst.web.schemas import Stretch

_VALUES_LISTED = 50
_SPEAKERS_LISTED = 200
_COMPETITORS = 5
_SLOTS = 12
_AROUND: Seconds = 10.0


def rows_of(snapshot: Snapshot, recording: str) -> Array:
    return np.flatnonzero((snapshot.column("recording_key") == key_of(recording)) & snapshot.live)


def check_recording(snapshot: Snapshot, name: str) -> None:
    if not len(rows_of(snapshot, name)):
        raise HTTPException(404, "the index has no such recording.")


def recording_named(snapshot: Snapshot, name: str) -> Recording:
    if name not in (recordings := recordings_of(snapshot)):
        raise HTTPException(404, "the index has no such recording.")
    return recordings[name]


def summary(snapshot: Snapshot) -> dict[str, Any]:
    rows = np.flatnonzero(snapshot.live & (snapshot.primary == np.arange(len(snapshot.live))))
    values: dict[str, set[str]] = {}
    for fields in snapshot.fields.values():
        for name, value in fields.items():
            values.setdefault(name, set()).add(value[:200])
    return {
        "name": snapshot.path.name,
        "generation": snapshot.manifest.generation,
        "seconds": snapshot.duration,
        "utterances": len(rows),
        "recordings": len(np.unique(snapshot.column("recording_key")[rows])),
        "audio": bool(snapshot.audio),
        "speakers": sorted(set(snapshot.speakers) - {""})[:_SPEAKERS_LISTED],
        "fields": {name: sorted(held)[:_VALUES_LISTED] for name, held in values.items()},
        "examples": example_words(snapshot),
    }


def example_words(snapshot: Snapshot, count: int = 5) -> list[str]:
    """Words that are both long and often said."""
    if "word" not in snapshot.units:
        return []
    vocabulary = snapshot.vocabulary()
    said = snapshot.expected_counts() * (vocabulary.kinds() == WORD)
    often = [label for label in np.argsort(-said)[:1000].tolist() if said[label] > 0.3]
    often.sort(key=lambda label: -min(len(vocabulary[label]), 8) * vocabulary[label].isalpha())
    return [vocabulary[label] for label in often[:count]]


def similar_terms(snapshot: Snapshot, text: str) -> list[str]:
    """The term, with its first word that was never heard respelt as words that were."""
    if "word" not in snapshot.units:
        return []
    vocabulary, said, words = snapshot.vocabulary(), snapshot.expected_counts(), text.split()
    for at, word in enumerate(words):
        if not said[vocabulary.find(word)].any():
            heard = snapshot.memo("heard by initial", lambda: _heard_by_initial(snapshot))
            typed, letters = fold(word), set(fold(word))
            # A match has two thirds of its letters in the typed word, and this is much the quicker test.
            alike = [each for each in heard.get(typed[:1], ()) if 3 * len(set(each) - letters) <= len(each)]
            near = get_close_matches(typed, alike, 3, 0.8)
            return [" ".join([*words[:at], other, *words[at + 1 :]]) for other in near]
    return []


def _heard_by_initial(snapshot: Snapshot) -> dict[str, set[str]]:
    heard: dict[str, set[str]] = {}
    folded = snapshot.vocabulary().folded
    for label in np.flatnonzero(snapshot.expected_counts() > 0.05).tolist():
        heard.setdefault(folded[label][:1], set()).add(folded[label])
    return heard


def words_at(snapshot: Snapshot, stretch: Stretch) -> dict[str, Any]:
    """Every path crosses an instant on exactly one arc, so the posteriors of the words there sum to one."""
    if not len(rows := np.flatnonzero((snapshot.column("key") == key_of(stretch.utterance)) & snapshot.live)):
        raise HTTPException(404, "the index has no such utterance.")
    row = int(rows[0])
    lattice = snapshot.lattice(row, snapshot.utterances.locate(row)[0].info.unit)
    offset, vocabulary = snapshot.utterances[row].offset, lattice.vocabulary
    start, end = stretch.start - offset, stretch.end - offset
    best = [word for word in lattice.best_words() if start - _AROUND < word.end and word.start < end + _AROUND]
    middles = [middle for word in best if start <= (middle := (word.start + word.end) / 2) <= end]
    if len(heard := stretch.keep.split()) > len(middles):
        # The hit's own words are not on the best path, so their times are guessed from their letters.
        letters = np.array([len(word) for word in heard])
        middles = (start + (end - start) * (np.cumsum(letters) - letters / 2) / letters.sum()).tolist()
    label = np.where(vocabulary.kinds(lattice.unit)[lattice.label] == SILENCE, 0, lattice.label)
    begins, ends, posterior = lattice.time[lattice.source], lattice.time[lattice.target], lattice.arc_posterior
    kept = {label for word in heard for label in vocabulary.find(word)}
    competing = []
    for middle in middles[:_SLOTS] or [(start + end) / 2]:
        crossing = (begins <= middle) & (middle < ends)
        labels, inverse = np.unique(label[crossing], return_inverse=True)
        ranked = sorted(zip(np.bincount(inverse, posterior[crossing]).tolist(), labels.tolist(), strict=True))[::-1]
        competing.append(
            [
                {"word": vocabulary[word] if word else "", "posterior": round(min(mass, 1.0), 6)}
                for rank, (mass, word) in enumerate(ranked)
                if rank < _COMPETITORS or word in kept
            ]
        )
    timed = [{"word": word, "start": round(offset + a, 3), "end": round(offset + b, 3)} for word, a, b in best]
    return {"best": timed, "competing": competing}
