"""Plain text as phrases of a vocabulary's labels."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TypeAlias

from kwsfst.errors import UnknownWordError
from kwsfst.lattice.units import UNSPACED
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.readings import MAX_READINGS, Known, readings
from kwsfst.query.wordings import Wording, wordings
from kwsfst.query.written import LOOSE_WEIGHT, Labels, written_phrases

Lists: TypeAlias = Mapping[str, str | PathLike[str] | Iterable[str]]

# In letters of a script without spaces.
_LONGEST_WORD = 16


def label_phrases(
    text: str, vocabulary: Vocabulary, grammar: GrammarSource, keep_case: bool, loose: bool = False
) -> dict[Labels, float]:
    """The weighted readings of plain text whose words are all known, each word as the labels that it matches."""
    phrases: dict[Labels, float] = {}
    unknown = None
    for wording in [Wording(text), *wordings(text, loose and vocabulary.written)]:
        try:
            found = _phrases_as_worded(wording.text, vocabulary, grammar, keep_case, loose)
        except UnknownWordError as error:
            unknown = unknown or error
            continue
        for labels, weight in found.items():
            phrases[labels] = max(weight * (LOOSE_WEIGHT if wording.is_loose else 1), phrases.get(labels, 0.0))
    if unknown and not phrases:
        raise unknown
    return phrases


def _phrases_as_worded(
    text: str, vocabulary: Vocabulary, grammar: GrammarSource, keep_case: bool, loose: bool
) -> dict[Labels, float]:
    def find(word: str) -> tuple[int, ...]:
        return tuple(vocabulary.find(word, keep_case))

    spoken = readings(text, grammar, find)
    phrases = written_phrases(spoken, vocabulary, keep_case, loose)
    for words, weight in spoken:
        if all(labels := tuple(map(find, words))):
            phrases[labels] = max(weight, phrases.get(labels, 0.0))
    if not phrases:
        for words, weight in spoken:
            for cut in _cuts(words, find):
                phrases.setdefault(tuple(map(find, cut)), weight)
    if not phrases:
        unknown = sorted(([word for word in words if not find(word)] for words, _ in spoken), key=len)
        raise UnknownWordError.naming(unknown[0])
    return phrases


def _cuts(words: Sequence[str], known: Known) -> list[tuple[str, ...]]:
    """The ways to cut text in a script without spaces into known words, those with the fewest words first."""
    letters = [letter for word in words for letter in UNSPACED.split(unicodedata.normalize("NFC", word)) if letter]
    if not any(map(UNSPACED.match, letters)):
        return []
    ways: list[list[tuple[str, ...]]] = [[()]]
    for end in range(1, len(letters) + 1):
        lasts = {start: "".join(letters[start:end]) for start in range(max(end - _LONGEST_WORD, 0), end)}
        found = [(*head, last) for start, last in lasts.items() if ways[start] and known(last) for head in ways[start]]
        ways.append(sorted(found, key=len)[:MAX_READINGS])
    return ways[-1]
