"""What was said in each utterance of an index, from a reference with times or without."""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

import numpy as np

from kwsfst.errors import InputError
from kwsfst.evaluation.reference import Reference
from kwsfst.formats.data_files import read_transcripts
from kwsfst.formats.text import File, read_lines
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import TimedWord
from kwsfst.lattice.units import graphemes
from kwsfst.lattice.vocabulary import fold
from kwsfst.search.context import best_words

Transcripts = dict[int, list[TimedWord]]
"""By the utterance's row, with times from its start."""

_TIMED = re.compile(r"([A-Z/_-]+[\s,]+)?\S+?[\s,]+\S+?[\s,]+\d+\.\d+[\s,]+\d*\.?\d+[\s,]+\S")
# A reference whose words the best path shares fewer of than this is of other speech.
_LEAST_AGREEMENT = 0.12


def _letters(words: Sequence[str]) -> tuple[list[str], list[int]]:
    spelled = [graphemes(word) or (word,) for word in words]
    return [letter for word in spelled for letter in word], [len(word) for word in spelled]


def time_words(words: Sequence[str], heard: Sequence[TimedWord], duration: float) -> list[TimedWord]:
    """Times for `words`, from the runs of letters that they share with the best path, and evenly between those."""
    said, sizes = _letters(words)
    letters, counts = _letters([word.word for word in heard])
    edges = [np.linspace(word.start, word.end, count + 1) for word, count in zip(heard, counts, strict=True)]
    starts, ends = (np.concatenate([[], *(edge[part] for edge in edges)]) for part in (slice(-1), slice(1, None)))
    # Positions are in letters. A letter's start and end are kept a little inside it, so that pauses stay pauses.
    position, time = [-0.5], [heard[0].start if heard else 0.0]
    for i, j, size in _shared_runs(list(words), [word.word for word in heard], said, letters, sizes, counts):
        for k in range(size):
            position += [i + k + 0.01, i + k + 0.99]
            time += [starts[j + k], ends[j + k]]
    position, time = [*position, len(said) + 0.5], [*time, heard[-1].end if heard else duration]
    bounds = np.cumsum([0, *sizes])
    timed = np.interp(bounds[:-1] + 0.01, position, time), np.interp(bounds[1:] - 0.01, position, time)
    return list(map(TimedWord, words, *(times.round(3).tolist() for times in timed)))


def _shared_runs(
    words: list[str], heard: list[str], said: list[str], letters: list[str], sizes: list[int], counts: list[int]
) -> list[tuple[int, int, int]]:
    """Whole words anchor first, which keeps the comparison of letters short."""
    ours, theirs, runs = np.cumsum([0, *sizes]).tolist(), np.cumsum([0, *counts]).tolist(), []
    matcher = SequenceMatcher(None, list(map(fold, words)), list(map(fold, heard)), autojunk=False)
    for _, a, b, c, d in matcher.get_opcodes():
        inner = SequenceMatcher(None, said[ours[a] : ours[b]], letters[theirs[c] : theirs[d]], autojunk=False)
        for i, j, size in inner.get_matching_blocks():
            if size > 1 or (size and (not said[ours[a] + i].isascii() or ours[b] - ours[a] == 1)):
                runs.append((ours[a] + i, theirs[c] + j, size))
    return runs


def _has_times(path: File, encoding: str | None) -> bool:
    lines = [line for _, line in read_lines(path, encoding)[:500] if not line.startswith((";;", "#"))]
    return 2 * sum(bool(_TIMED.match(line)) or line.startswith("SPKR-INFO") for line in lines) > len(lines)


def transcripts_of(
    snapshot: Snapshot, reference: File | Reference | Mapping[str, Sequence[str]], encoding: str | None = None
) -> Transcripts:
    """From an RTTM, a CTM, Kaldi's `text`, or the same in memory. Utterances that it leaves out are left out."""
    file = None if isinstance(reference, Reference | Mapping) else reference
    if file is not None:
        reference = Reference.read(file, encoding) if _has_times(file, encoding) else read_transcripts(file, encoding)
    rows = np.flatnonzero(snapshot.live & (snapshot.primary == np.arange(len(snapshot.primary)))).tolist()
    places, transcripts = {row: snapshot.utterances[row] for row in rows}, {}
    for row, place in places.items():
        if isinstance(reference, Reference):
            by_name = place._replace(recording=place.name, offset=0.0)
            if words := reference.words_in(place) or reference.words_in(by_name):
                transcripts[row] = words
        elif isinstance(reference, Mapping) and (said := reference.get(place.name)):
            said = said.split() if isinstance(said, str) else said
            transcripts[row] = time_words(said, best_words(snapshot, row), place.duration)
    if not transcripts:
        theirs = [name for name, _ in reference.places] if isinstance(reference, Reference) else list(reference)  # type: ignore[arg-type]
        names = [repr(next(iter(each), "nothing")) for each in (theirs, [place.name for place in places.values()])]
        cause = f"the reference shares no speech with the index: it names {names[0]}, and the index {names[1]}."
        raise InputError(f"{cause} Give the reference of the indexed speech.", file)
    if snapshot.units[0] == "word":
        _check_agreement(snapshot, transcripts, file)
    return transcripts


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
