"""Written words, each with the words that are indexed for it."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, compress, islice, pairwise, repeat
from typing import NamedTuple

import numpy as np

from kwsfst.formats.transcripts.chains import SOMETHING_ELSE, Said
from kwsfst.formats.transcripts.notes import without_notes
from kwsfst.formats.transcripts.pieces import whole_words
from kwsfst.lattice.batch import firsts
from kwsfst.lattice.units import UNSPACED
from kwsfst.runtime.arrays import Array, Seconds, ranges
from kwsfst.text.words import indexed_words
from kwsfst.values.transcript import Choice, Turn, Word

_CONTROLS = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# A space that does not break stays between digits, which it groups.
_GROUPING_SPACE = re.compile("[\u00a0\u2009\u202f]")
_WRITTEN_WORD = re.compile(rf"(?:\S|(?<=\d){_GROUPING_SPACE.pattern}(?=\d))+")
_UNKNOWN = re.compile(r"[\[<]unk[\]>]", re.IGNORECASE)


class Tokens(NamedTuple):
    """Written words, each after a space unless it is attached. Turn `u` has those from `first[u]` up to the next.

    Likewise, `first_said` gives each its rows of `said`. Punctuation and notes have none.
    """

    text: Array
    start: Array
    end: Array
    first: Array
    first_said: Array
    said: Said

    @property
    def is_spoken(self) -> Array:
        return self.first_said[1:] > self.first_said[:-1]


class _Spelling(NamedTuple):
    text: str
    words: Sequence[str]


class _Chosen(NamedTuple):
    """The tokens of a choice's likeliest branch. The first carries the whole choice, if any of it was `said`."""

    spellings: list[_Spelling]
    start: list[Seconds]
    end: list[Seconds]
    said: Choice | None


def printable(text: str) -> str:
    return text if text.isprintable() else _CONTROLS.sub(" ", text)


def tokens_of(turns: Sequence[Turn]) -> Tokens:
    """Every word must have its times."""
    texts = _texts(turns)
    return _tokens(turns, texts, without_notes(texts))


def _texts(turns: Sequence[Turn]) -> list[list[str]]:
    return [[printable(item.text) if isinstance(item, Word) else "" for item in turn.items] for turn in turns]


def _tokens(turns: Sequence[Turn], texts: Sequence[Sequence[str]], heard: Sequence[Sequence[str]]) -> Tokens:
    items = [item for turn in turns for item in turn.items]
    written, spoken = list(chain.from_iterable(texts)), chain.from_iterable(compress(heard, texts))
    given = Said.of(items)
    chosen = dict(zip(given.choices, _of_choices(list(given.choices.values())), strict=True))
    spellings = [
        _spell_line(text, own, item.attached) if isinstance(item, Word) else chosen[row].spellings
        for row, (item, text, own) in enumerate(zip(items, written, spoken, strict=True))
    ]
    tokens = _timed(given, spellings, np.array([" " in text.strip() for text in written], bool))
    choices = {}
    for row, choice in chosen.items():
        own = slice(tokens.first[row], tokens.first[row + 1])
        tokens.start[own], tokens.end[own] = choice.start, choice.end
        if choice.said:
            choices[int(tokens.first_said[own.start])] = choice.said
    first = tokens.first[firsts([turn.items for turn in turns])]
    return tokens._replace(first=first, said=tokens.said._replace(choices=choices))


def _timed(given: Said, spellings: Sequence[Sequence[_Spelling]], is_line: Array) -> Tokens:
    """The words of a line share its time by their lengths. The parts of one written word share its confidence.

    Each of the `given` rows counts as a turn.
    """
    flat = list(chain.from_iterable(spellings))
    texts, words = zip(*flat, strict=True) if flat else ((), ())
    said, first, first_said = list(chain.from_iterable(words)), firsts(spellings), firsts(words)
    letters, bounds = firsts(said) + np.arange(len(said) + 1), first_said[first]
    counts = np.diff(bounds)
    letter = (given.end - given.start) / np.maximum(np.diff(letters[bounds]), 1)

    def time(row: Array, word: Array) -> Array:
        """When a row's word begins, or when the row ends if the word is past its last."""
        inside = np.minimum(given.start[row] + letter[row] * (letters[word] - letters[bounds[row]]), given.end[row])
        is_first, is_past = word == bounds[row], word == bounds[row + 1]
        return np.where(is_first, given.start[row], np.where(is_past, given.end[row], inside))

    row, word = ranges(bounds[:-1], bounds[1:])
    confidence = np.where(is_line, given.confidence, given.confidence ** (1 / np.maximum(counts, 1)))[row]
    timed = Said(np.array(said, object), time(row, word), time(row, word + 1), confidence, np.zeros(len(said)), {})
    row = np.repeat(np.arange(len(counts)), np.diff(first))
    end = np.where(counts[row] > 0, time(row, first_said[1:]), given.end[row])
    return Tokens(np.array(texts, object), time(row, first_said[:-1]), end, first, first_said, timed)


def _spell_line(text: str, spoken: str, attached: bool) -> list[_Spelling]:
    if text == spoken and not attached and not _GROUPING_SPACE.search(text):
        words = text.split()
        return list(chain.from_iterable(map(_spell, words, words, repeat(False))))
    return [
        spelling
        for position, found in enumerate(_WRITTEN_WORD.finditer(text))
        for spelling in _spell(found[0], spoken[found.start() : found.end()], attached and not position)
    ]


@lru_cache(maxsize=1 << 16)
def _spell(text: str, spoken: str, attached: bool) -> list[_Spelling]:
    """Where a script has no spaces each letter stands as a word, since recognisers and users cut it anywhere."""
    spellings: list[_Spelling] = []
    at = 0
    for part in filter(None, UNSPACED.split(text)):
        heard = spoken[at : at + len(part)]
        words = indexed_words(heard)
        if _UNKNOWN.search(heard) and len(words) == 1:
            words = [SOMETHING_ELSE]
        if spellings and not words:
            spellings[-1] = spellings[-1]._replace(text=spellings[-1].text + part)
        else:
            spellings.append(_Spelling(part if at or attached else f" {part}", words))
        at += len(part)
    return spellings


def _of_choices(choices: Sequence[Choice]) -> Iterator[_Chosen]:
    if not choices:
        return
    turns = [[Turn(whole_words(words)) for _, words in choice.branches] for choice in choices]
    texts = list(map(_texts, turns))
    tokens = _tokens([*chain(*turns)], [*chain(*texts)], [*chain(*map(without_notes, texts))])
    words = list(map(Word, *(column.tolist() for column in tokens.said[:4])))
    branches = pairwise(tokens.first.tolist())
    for choice in choices:
        own, weights = list(islice(branches, len(choice.branches))), [weight for weight, _ in choice.branches]
        said = [words[tokens.first_said[begin] : tokens.first_said[end]] for begin, end in own]
        indexed = choice._replace(branches=list(zip(weights, said, strict=True))) if any(said) else None
        best = slice(*own[weights.index(max(weights))])
        first, *rest = tokens.text[best].tolist() or [""]
        spellings = [_Spelling(first, [""] if indexed else []), *(_Spelling(text, ()) for text in rest)]
        start, end = [choice.start, *tokens.start[best][1:].tolist()], tokens.end[best].tolist() or [choice.end]
        yield _Chosen(spellings, start, end, indexed)
