"""Whisper's hypotheses for a clip as a lattice: the best one's timed words, and the others where they differ."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np

from kwsfst.formats.transcripts.doubts import is_invented
from kwsfst.formats.transcripts.lattices import lattices_of
from kwsfst.ingest.recognisers.protocol import Decode
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.units import UNSPACED
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.text.folding import fold
from kwsfst.text.words import indexed_words
from kwsfst.values.transcript import Choice, Transcript, Turn, Word

_FRAME: Seconds = 0.02
# A word, or a letter of a script with no spaces, with the punctuation after it.
_WORD = re.compile(rf"[^\w\s]*(?:{UNSPACED.pattern}[^\w\s]*|(?:(?!{UNSPACED.pattern})\S)+)")
# Speech is at most this far below the clip's loud frames.
_SPEECH_DECIBELS = 30
_PAUSE_FRAMES = 10
_ECHO_PIECES = 5
# For music and noise Whisper writes a few words, such as "Thank you". They are left out if its probability of no
# speech is above the first of a pair, and its mean log probability is below the second.
_FEWEST_WORDS_A_SECOND, _NO_SPEECH = 0.7, ((0.3, -1.0), (0.5, 0.0))


class _Edit(NamedTuple):
    """A hypothesis has `words` where the best one has those from `begin` to `end`."""

    begin: int
    end: int
    words: Sequence[Word]


def word_lattices(decode: Decode, seconds: Seconds) -> list[Lattice]:
    decode = _without_echo(decode)
    words, no_speech = best_words(decode), float(decode["no_speech"])
    sureness = float(decode["log_probabilities"].mean()) if words else 0.0
    sparse = len(words) < _FEWEST_WORDS_A_SECOND * _is_speech(decode["loudness"]).sum() * _FRAME
    if sparse and any(no_speech > least and sureness < most for least, most in _NO_SPEECH):
        words = []
    items = with_alternatives(words, decode["texts"].tolist(), decode["scores"])
    turns = [Turn(items, doubtful=is_invented(no_speech, sureness))] if items else []
    # One turn has no speech that overlaps, so this is one lattice.
    return lattices_of(Transcript(turns, recogniser="whisper", duration=seconds))


def _without_echo(decode: Decode) -> Decode:
    """Whisper may write a sentence twice. The second has no sound to align with, so its pieces take no time."""
    frames, count = decode["frames"], len(decode["pieces"])
    last_heard = int(np.searchsorted(frames, frames[max(count - 2, 0)]))
    count = last_heard if count - last_heard > _ECHO_PIECES else count
    best = "".join(decode["pieces"][:count].tolist())
    others = [at for at, text in enumerate(decode["texts"].tolist()) if at and len(text) < 1.3 * len(best) + 10]
    own_score = decode["scores"][0] if count == len(decode["pieces"]) else decode["scores"].max()
    return {
        **decode,
        **{name: decode[name][:count] for name in ("pieces", "log_probabilities")},
        "frames": frames[: count + 1],
        "texts": np.append(best, decode["texts"][others]),
        "scores": np.append(own_score, decode["scores"][others]),
    }


def best_words(decode: Decode) -> list[Word]:
    """A word's confidence is the product of its pieces' probabilities. Its punctuation has no part in that."""
    pieces, frames, spoken = decode["pieces"].tolist(), decode["frames"], _is_speech(decode["loudness"])
    text, lengths = "".join(pieces), [len(piece) for piece in pieces]
    bounds = np.cumsum([0, *lengths])
    letters = np.array([character.isalnum() for character in text], bool)
    piece_of = np.repeat(np.arange(len(pieces)), lengths)
    share = letters / np.maximum(np.bincount(piece_of, letters, len(pieces)), 1)[piece_of]
    cost = np.append(0, np.cumsum(-decode["log_probabilities"][piece_of] * share))
    words = []
    for match in _WORD.finditer(text):
        word, (begin, end) = _word(match), match.span()
        last = begin + len(match[0].rstrip(".,;:!?\"')。，、！？") or match[0])
        first_frame, end_frame = np.interp([begin - text[:begin].endswith(" "), last], bounds, frames).astype(int)
        first_frame, end_frame = _without_pauses(first_frame, end_frame, spoken)
        confidence = math.exp(cost[begin] - cost[end])
        words.append(word._replace(start=first_frame * _FRAME, end=end_frame * _FRAME, confidence=confidence))
    return words


def _word(match: re.Match[str]) -> Word:
    return Word(match[0], attached=match.start() > 0 and not match.string[match.start() - 1].isspace())


def _is_speech(loudness: Array) -> Array:
    if not len(loudness):
        return np.zeros(0, bool)
    quiet, loud = np.percentile(loudness.astype(np.float32), (10, 95))
    return loudness > max(loud - _SPEECH_DECIBELS, quiet + (loud - quiet) / 4)


def _without_pauses(first: int, end: int, spoken: Array) -> tuple[int, int]:
    """Whisper's alignment gives a pause to the word after it. A word keeps its longest run of speech, no more."""
    frames = first + np.flatnonzero(spoken[first:end])
    if not len(frames):
        return first, max(end, first + 1)
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > _PAUSE_FRAMES) + 1)
    longest = max(reversed(runs), key=len)
    return int(longest[0]), max(int(longest[-1]) + 1, end if end - longest[-1] <= _PAUSE_FRAMES else 0)


def with_alternatives(best: Sequence[Word], texts: Sequence[str], scores: Array) -> list[Word | Choice]:
    """`scores` are the log probabilities of the `texts`, which include the best."""
    if not best:
        return []
    keys = [_key([word]) for word in best]
    edits = [list(_edits(keys, [_word(match) for match in _WORD.finditer(text)])) for text in texts]
    weights = np.exp(scores - scores.max()).tolist()
    items: list[Word | Choice] = []
    done = 0
    for begin, end in _disputed([edit for own in edits for edit in own], len(best)):
        readings = [_reading(best, begin, end, own) for own in edits]
        items += [*best[done:begin], _choice(best[begin:end], readings, weights)]
        done = end
    return items + list(best[done:])


def _key(words: Sequence[Word]) -> str:
    """Readings that differ only in capitals or punctuation are one."""
    return " ".join(indexed_words(fold(" ".join(word.text for word in words))))


def _edits(keys: Sequence[str], words: Sequence[Word]) -> Iterator[_Edit]:
    matcher = SequenceMatcher(None, keys, [_key([word]) for word in words], autojunk=False)
    for tag, begin, end, low, high in matcher.get_opcodes():
        if tag != "equal":
            yield _Edit(begin, end, words[low:high])


def _span(edit: _Edit, count: int) -> tuple[int, int]:
    """An insertion has no time of its own, so it shares a neighbour's."""
    begin = min(edit.begin, count - 1)
    return begin, max(edit.end, begin + 1)


def _disputed(edits: Sequence[_Edit], count: int) -> list[tuple[int, int]]:
    """The runs of the best words that some edit touches. No edit lies in two."""
    runs: list[tuple[int, int]] = []
    for begin, end in sorted(_span(edit, count) for edit in edits):
        if runs and begin < runs[-1][1]:
            runs[-1] = runs[-1][0], max(runs[-1][1], end)
        else:
            runs.append((begin, end))
    return runs


def _reading(best: Sequence[Word], begin: int, end: int, edits: Sequence[_Edit]) -> list[Word]:
    """One hypothesis's words for a run. New words share the time of those that they replace, by their lengths."""
    words, done = list[Word](), begin
    for edit in (edit for edit in edits if begin <= _span(edit, len(best))[0] < end):
        start = best[edit.begin].start if edit.begin < len(best) else best[-1].end
        finish = best[edit.end - 1].end if edit.end > edit.begin else start
        times = np.cumsum([0, *(len(word.text) for word in edit.words)])
        times = (start + times * (finish - start) / max(times[-1], 1)).tolist()
        words += best[done : edit.begin]
        words += [word._replace(start=times[i], end=times[i + 1]) for i, word in enumerate(edit.words)]
        done = edit.end
    return [word._replace(confidence=1.0) for word in (*words, *best[done:end])]


def _choice(best: Sequence[Word], readings: Sequence[list[Word]], weights: Sequence[float]) -> Choice:
    """The hypotheses give the readings' odds. The best words' confidence says how much no hypothesis has."""
    mass, branches = defaultdict[str, float](float), dict[str, list[Word]]()
    for reading, weight in zip(readings, weights, strict=True):
        key = _key(reading)
        mass[key] += weight
        branches.setdefault(key, reading)
    first = _key(best)
    # The search ranks by the mean over tokens, and its best must stay the lattice's.
    mass[first] = max(weight * (1 if key == first else 1.01) for key, weight in mass.items())
    total = sum(mass.values())
    covered = min(math.prod(word.confidence for word in best) * total / mass[first], 1) ** (1 / len(best))
    weighed = [(covered * mass[key] / total, reading) for key, reading in branches.items()]
    return Choice(best[0].start, best[-1].end, weighed)
