"""What was said in each utterance of an index, from a reference with times or without."""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher
from itertools import pairwise

import numpy as np

from kwsfst.errors import InputError
from kwsfst.evaluation.reference import Reference
from kwsfst.formats.data_files import read_transcripts
from kwsfst.formats.text import File, read_lines, rereadable
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import TimedWord
from kwsfst.lattice.units import graphemes
from kwsfst.search.context import best_words
from kwsfst.text.folding import fold

Transcripts = dict[int, list[TimedWord]]
"""By the utterance's row, with times from its start."""

# A start and a duration, of which one has decimals: whole numbers alone may be the words of a digit string.
_TIMED = re.compile(r"([A-Z/_-]+[\s,]+)?\S+?[\s,]+\S+?[\s,]+(\d*\.\d+[\s,]+\d*\.?\d+|\d+[\s,]+\d*\.\d+)[\s,]+\S")
# A reference whose words the best path shares fewer of than this is of other speech.
_LEAST_AGREEMENT = 0.12
_PUNCTUATION = '.,;:?!"“”„«»…¿¡。，、！？；：،؟।'
_GAP, _MOST_CELLS = 3, 25_000_000


def _letters(words: Sequence[str]) -> tuple[list[str], list[int]]:
    spelled = [graphemes(word) or (word,) for word in words]
    return [letter for word in spelled for letter in word], [len(word) for word in spelled]


def time_words(words: Sequence[str], heard: Sequence[TimedWord], duration: float) -> list[TimedWord]:
    """Times for `words`, from the best path's letters that theirs align with, and evenly between those."""
    (said, sizes), (letters, counts) = _letters(words), _letters([word.word for word in heard])
    edges = [np.linspace(word.start, word.end, count + 1) for word, count in zip(heard, counts, strict=True)]
    starts, ends = (np.concatenate([[], *(edge[part] for edge in edges)]) for part in (slice(-1), slice(1, None)))
    ours, theirs = np.cumsum([0, *sizes]), np.cumsum([0, *counts])
    # Runs of shared words cut a long transcript into stretches that are short enough to align by letters.
    runs = SequenceMatcher(None, list(map(fold, words)), [fold(word.word) for word in heard]).get_matching_blocks()
    cuts = [(0, 0), *((ours[i + 1], theirs[j + 1]) for i, j, size in runs if size >= 3), (ours[-1], theirs[-1])]
    pairs = [(a + i, c + j) for (a, c), (b, d) in pairwise(cuts) for i, j in _aligned(said[a:b], letters[c:d])]
    ours_at, theirs_at = np.array(pairs, int).reshape(-1, 2).T
    # A letter's start and end are kept a little inside it, so that pauses stay pauses.
    position = [-0.5, *(ours_at[:, None] + [0.01, 0.99]).ravel(), len(said) + 0.5]
    inner = np.column_stack([starts[theirs_at], ends[theirs_at]]).ravel()
    time = [heard[0].start if heard else 0.0, *inner, heard[-1].end if heard else duration]
    timed = np.interp(ours[:-1] + 0.01, position, time), np.interp(ours[1:] - 0.01, position, time)
    return list(map(TimedWord, words, *(times.round(3).tolist() for times in timed)))


def _aligned(said: list[str], heard: list[str]) -> list[tuple[int, int]]:
    """The pairs of positions that an edit of least cost matches or substitutes."""
    if not 0 < len(said) * len(heard) <= _MOST_CELLS:
        return []
    vowels = [np.isin(letters, list("aeiouy")) for letters in (said, heard)]
    differ = np.not_equal.outer(np.array(said), np.array(heard)) * np.where(np.equal.outer(*vowels), 3, 5).astype(
        np.int8
    )
    gaps, cost = _GAP * np.arange(len(heard) + 1), np.empty((len(said) + 1, len(heard) + 1), np.int32)
    cost[0] = gaps
    for i in range(len(said)):
        row = np.append(_GAP * (i + 1), np.minimum(cost[i, :-1] + differ[i], cost[i, 1:] + _GAP))
        cost[i + 1] = np.minimum.accumulate(row - gaps) + gaps
    pairs, i, j = [], len(said), len(heard)
    while i and j:
        if cost[i, j] == cost[i - 1, j - 1] + differ[i - 1, j - 1]:
            i, j = i - 1, j - 1
            pairs.append((i, j))
        else:
            i, j = (i - 1, j) if cost[i, j] == cost[i - 1, j] + _GAP else (i, j - 1)
    return pairs[::-1]


def _has_times(path: File, encoding: str | None) -> bool:
    lines = [line for _, line in read_lines(path, encoding)[:500] if not line.startswith((";;", "#"))]
    return 2 * sum(bool(_TIMED.match(line)) or line.startswith("SPKR-INFO") for line in lines) > len(lines)


def transcripts_of(
    snapshot: Snapshot, reference: File | Reference | Mapping[str, Sequence[str]], encoding: str | None = None
) -> Transcripts:
    """From an RTTM, a CTM, Kaldi's `text`, or the same in memory. Utterances that it leaves out are left out."""
    file = None if isinstance(reference, Reference | Mapping) else reference
    if file is not None:
        copy = rereadable(file)
        reference = Reference.read(copy, encoding) if _has_times(copy, encoding) else read_transcripts(copy, encoding)
    rows = np.flatnonzero(snapshot.live & (snapshot.primary == np.arange(len(snapshot.primary)))).tolist()
    places, transcripts = {row: snapshot.utterances[row] for row in rows}, {}
    for row, place in places.items():
        if isinstance(reference, Reference):
            by_name = place._replace(recording=place.name, offset=0.0)
            if words := reference.words_in(place) or reference.words_in(by_name):
                transcripts[row] = words
        elif isinstance(reference, Mapping) and (said := reference.get(place.name)):
            said = said.split() if isinstance(said, str) else said
            transcripts[row] = time_words(_unpunctuated(said, snapshot), best_words(snapshot, row), place.duration)
    if not transcripts:
        theirs = [name for name, _ in reference.places] if isinstance(reference, Reference) else list(reference)  # type: ignore[arg-type]
        names = [repr(next(iter(each), "nothing")) for each in (theirs, [place.name for place in places.values()])]
        cause = f"the reference shares no speech with the index: it names {names[0]}, and the index {names[1]}."
        raise InputError(f"{cause} Give the reference of the indexed speech.", file)
    if snapshot.units[0] == "word":
        _check_agreement(snapshot, transcripts, file)
    return transcripts


def _unpunctuated(words: Sequence[str], snapshot: Snapshot) -> list[str]:
    """A transcript that people wrote has "Yes," where the recogniser has "yes"."""
    vocabulary = snapshot.vocabulary(snapshot.units[0])
    bare = (word if word.isalpha() or vocabulary.find(word) else word.strip(_PUNCTUATION) for word in words)
    return list(filter(None, bare))


def _check_agreement(snapshot: Snapshot, transcripts: Transcripts, file: File | None) -> None:
    shared = total = 0
    for row in list(transcripts)[:: len(transcripts) // 100 + 1]:
        heard = best_words(snapshot, row)
        for word, start, end in transcripts[row][:200]:
            near = "".join(fold(other.word) for other in heard if other.start < end + 0.2 and other.end > start - 0.2)
            shared, total = shared + len(word) * (fold(word) in near), total + len(word)
    if shared < _LEAST_AGREEMENT * total:
        cause = f"the reference does not match the index: the best path has only {shared / total:.0%} of it in place."
        raise InputError(f"{cause} Check that it is of the same speech, and check --frame-shift and --segments.", file)
