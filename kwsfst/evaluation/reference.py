"""What was really said, and where each term occurs in it."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kwsfst.formats.columns import channel_number, encode
from kwsfst.formats.nist.rttm import ReferenceWords, read_reference_words
from kwsfst.formats.text import File
from kwsfst.runtime.arrays import Array, Seconds, ranges
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance

if TYPE_CHECKING:
    from kwsfst.lattice.lattice import TimedWord

Place = tuple[str, str]
"""A recording and one of its channels."""


@dataclass(frozen=True)
class CharacterSplit:
    """Compare text by characters, for languages whose word breaks are a matter of opinion.

    `keep_ascii` leaves runs of ASCII whole, and `delete_hyphens` treats a hyphen as a break.
    """

    keep_ascii: bool = False
    delete_hyphens: bool = False

    def __call__(self, text: str) -> list[str]:
        text = unicodedata.normalize("NFC", text)
        return re.findall(
            r"[!-~]+|\S" if self.keep_ascii else r"\S", text.replace("-", " ") if self.delete_hyphens else text
        )


class Occurrences(NamedTuple):
    """Where terms were said, in order of term, place and time. `first_end` is the end of the first word."""

    term: Array
    place: Array
    start: Array
    end: Array
    first_end: Array

    def take(self, rows: Array) -> "Occurrences":
        return Occurrences(*(column[rows] for column in self))


@dataclass(frozen=True, eq=False, repr=False)
class Reference:
    """Timed words, as columns in order of place, speaker and time. Make one with `read` or `from_words`.

    `place` and `word` are positions in `places` and `words`. `fluent` is False for fragments and filled pauses.
    """

    places: Sequence[Place]
    words: Sequence[str]
    place: Array
    speaker: Array
    word: Array
    start: Array
    end: Array
    fluent: Array
    split: CharacterSplit | None = None

    @classmethod
    def read(cls, path: File, encoding: str | None = None) -> "Reference":
        """From an RTTM or a CTM."""
        return cls._from_columns(read_reference_words(path, encoding))

    @classmethod
    def from_words(cls, transcripts: Mapping[str | Place, Iterable[tuple[str, Seconds, Seconds]]]) -> "Reference":
        """From each recording's (word, start, end). A key is a recording, or a recording and a channel."""
        places = [(key, "1") if isinstance(key, str) else key for key in transcripts]
        rows: list[tuple[Any, ...]] = [
            (*place, "", *word) for place, words in zip(places, transcripts.values(), strict=True) for word in words
        ]
        recording, channel, speaker, word, start, end = ([row[at] for row in rows] for at in range(6))
        starts, fluent = np.array(start, float), np.ones(len(rows), bool)
        return cls._from_columns(
            ReferenceWords(recording, channel, speaker, word, starts, np.array(end, float) - starts, fluent, places)
        )

    @classmethod
    def _from_columns(cls, read: ReferenceWords) -> "Reference":
        written = dict[Place, int]()
        place = encode(zip(read.recording, read.channel, strict=True), written)
        encode(read.mentioned, written)
        # Numbered in sorted order, so that nothing depends on the order of the file's lines.
        named = [(recording, channel_number(str(channel))) for recording, channel in written]
        rows = {name: row for row, name in enumerate(sorted(set(named)))}
        words = dict[str, int]()
        word = encode(read.word, words)
        return cls(
            list(rows),
            [unicodedata.normalize("NFC", text) for text in words],
            encode(named, rows)[place],
            encode(read.speaker, {}),
            word,
            read.start,
            np.round(read.start + read.duration, 4),
            read.fluent,
        )._sorted()

    def __len__(self) -> int:
        return len(self.word)

    def __repr__(self) -> str:
        return f"<Reference: {len(self)} words in {len(self.places)} recordings and channels>"

    @cached_property
    def rows(self) -> dict[Place, int]:
        """Each place's position in `places`."""
        return {place: row for row, place in enumerate(self.places)}

    @property
    def duration(self) -> Seconds:
        """The least that the speech can last: each recording up to the end of its last word."""
        recordings = dict[str, int]()
        recording = encode((name for name, _ in self.places), recordings)
        ends = np.zeros(len(recordings))
        np.maximum.at(ends, recording[self.place], self.end)
        return float(ends.sum())

    def only(self, recordings: Iterable[str]) -> "Reference":
        """The part about these recordings, such as one fold of a cross-validation."""
        wanted = set(recordings)
        kept = np.array([recording in wanted for recording, _ in self.places], bool)
        part = self._take(np.flatnonzero(kept[self.place]))
        places = [place for place in self.places if place[0] in wanted]
        return replace(part, places=places, place=(np.cumsum(kept) - 1)[part.place])

    def words_in(self, utterance: Utterance) -> "list[TimedWord]":
        """The words centred in an utterance, timed from its start."""
        # That module loads Numba, which scoring does not need.
        from kwsfst.lattice.lattice import TimedWord

        row = self.rows.get((utterance.recording, channel_number(utterance.channel)), -1)
        rows = np.arange(*np.searchsorted(self.place, [row, row + 1]))
        middle = (self.start[rows] + self.end[rows]) / 2 - utterance.offset
        rows = rows[(middle >= 0) & (middle < (utterance.duration or np.inf))]
        rows = rows[np.argsort(self.start[rows], kind="stable")]
        starts, ends = (np.maximum(times[rows] - utterance.offset, 0).tolist() for times in (self.start, self.end))
        return list(map(TimedWord, [self.words[word] for word in self.word[rows].tolist()], starts, ends))

    def by_characters(self, keep_ascii: bool = False, delete_hyphens: bool = False) -> "Reference":
        """Each word as characters that share its time evenly. Terms are then split the same way."""
        split = CharacterSplit(keep_ascii, delete_hyphens)
        pieces = [split(word) for word in self.words]
        characters = dict[str, int]()
        labels = encode((piece for word in pieces for piece in word), characters)
        bounds = np.cumsum([0, *map(len, pieces)])
        first, last = bounds[self.word], bounds[self.word + 1]
        rows, at = ranges(first, last)
        whole, count = self._take(rows), (last - first)[rows]
        length = np.round((whole.end - whole.start) / count, 3)
        start = np.where(count > 1, np.round(whole.start + length * (at - first[rows]), 3), whole.start)
        end = np.where(count > 1, np.round(start + length, 4), whole.end)
        return replace(whole, words=list(characters), word=labels[at], start=start, end=end, split=split)._sorted()

    def occurrences(self, terms: Sequence[Term], word_gap: Seconds = 0.5) -> Occurrences:
        """Runs of one speaker's words that spell a term, none more than `word_gap` after the one before.

        As in KWSEval, a term starts on no fragment or filled pause, and `keep_case` binds only its first word.
        """
        ids, folded = self._folded
        tokens = [(self.split or str.split)(unicodedata.normalize("NFC", term.text)) for term in terms]
        lengths = np.array([len(words) for words in tokens], int)
        bounds = np.cumsum(lengths) - lengths
        labels = np.array([ids.get(word.lower(), -1) for words in tokens for word in words] + [-1])
        opening = np.where(lengths > 0, labels[bounds], -1)

        postings, keys = self._postings
        term, at = ranges(np.searchsorted(keys, opening), np.searchsorted(keys, opening, "right"))
        first = postings[at]
        cased = np.array([asked.keep_case for asked in terms], bool)
        if cased.any():
            spellings = np.array([words[0] if words else "" for words in tokens], object)
            same = ~cased[term] | (spellings[term] == np.array(self.words, object)[self.word[first]])
            term, first = term[same], first[same]

        continues = np.zeros(len(self), bool)
        continues[:-1] = (
            (np.diff(self.place) == 0)
            & (np.diff(self.speaker) == 0)
            & (np.round(self.start[1:] - self.end[:-1], 4) <= word_gap)
        )
        alive = np.ones(len(term), bool)
        for step in range(1, lengths.max(initial=0)):
            rows = np.flatnonzero(alive & (lengths[term] > step))
            following = np.minimum(first[rows] + step, len(self) - 1)
            alive[rows] = continues[first[rows] + step - 1] & (folded[following] == labels[bounds[term[rows]] + step])
        term, first = term[alive], first[alive]
        last = first + lengths[term] - 1
        found = Occurrences(term, self.place[first], self.start[first], self.end[last], self.end[first])
        return found.take(np.lexsort((found.end, found.start, found.place, found.term)))

    @cached_property
    def _folded(self) -> tuple[dict[str, int], Array]:
        """The numbers of the words in lower case, and each row's number."""
        ids = dict[str, int]()
        return ids, encode((word.lower() for word in self.words), ids)[self.word]

    @cached_property
    def _postings(self) -> tuple[Array, Array]:
        """The rows that can start a term, in order of their word in lower case, and those words."""
        folded = self._folded[1]
        rows = np.flatnonzero(self.fluent)
        rows = rows[np.argsort(folded[rows], kind="stable")]
        return rows, folded[rows]

    def _take(self, rows: Array) -> "Reference":
        names = ("place", "speaker", "word", "start", "end", "fluent")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def _sorted(self) -> "Reference":
        return self._take(np.lexsort((self.end, self.start, self.speaker, self.place)))
