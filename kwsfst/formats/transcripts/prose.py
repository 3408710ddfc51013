"""Written words, each with the words that are indexed for it."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from kwsfst.formats.transcripts.chains import SOMETHING_ELSE
from kwsfst.formats.transcripts.notes import without_notes
from kwsfst.formats.transcripts.pieces import whole_words
from kwsfst.lattice.units import UNSPACED
from kwsfst.runtime.arrays import Seconds
from kwsfst.text.words import indexed_words
from kwsfst.values.transcript import Choice, Turn, Word

_CONTROLS = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# A space that does not break stays between digits, which it groups.
_WRITTEN_WORD = re.compile(r"(?:\S|(?<=\d)[\u00a0\u2009\u202f](?=\d))+")
_UNKNOWN = re.compile(r"[\[<]unk[\]>]", re.IGNORECASE)


class Token(NamedTuple):
    """A written word, after a space unless it is attached. Nothing is `said` for punctuation or a note."""

    text: str
    start: Seconds
    end: Seconds
    said: Sequence[Word | Choice]


class _Spelling(NamedTuple):
    text: str
    words: Sequence[str]


def printable(text: str) -> str:
    return _CONTROLS.sub(" ", text)


def tokens_of(turns: Sequence[Turn]) -> list[list[Token]]:
    """The tokens of each turn. Every word must have its times."""
    texts = [[printable(item.text) if isinstance(item, Word) else "" for item in turn.items] for turn in turns]
    every = []
    for turn, written, heard in zip(turns, texts, without_notes(texts), strict=False):
        tokens: list[Token] = []
        for item, text, spoken in zip(turn.items, written, heard, strict=False):
            tokens += _of_word(item, text, spoken) if isinstance(item, Word) else _of_choice(item)
        every.append(tokens)
    return every


def _of_word(word: Word, text: str, spoken: str) -> list[Token]:
    """The words of a line share its time by their lengths. The parts of one written word share its confidence."""
    spellings = [
        spelling
        for position, found in enumerate(_WRITTEN_WORD.finditer(text))
        for spelling in _spell(found[0], spoken[found.start() : found.end()], word.attached and not position)
    ]
    said = [indexed for spelling in spellings for indexed in spelling.words]
    if not said:
        return [Token(spelling.text, word.start, word.end, ()) for spelling in spellings]
    letter = (word.end - word.start) / (sum(map(len, said)) + len(said))
    confidence = word.confidence if " " in text.strip() else word.confidence ** (1 / len(said))
    tokens, at = [], word.start
    for written, words in spellings:
        start, timed = at, []
        for indexed in words:
            timed.append(Word(indexed, at, at := min(at + letter * (len(indexed) + 1), word.end), confidence))
        tokens.append(Token(written, start, at, timed))
    return tokens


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


def _of_choice(choice: Choice) -> list[Token]:
    """The likeliest branch is what is written, and its first token carries the whole choice."""
    weights = [weight for weight, _ in choice.branches]
    branches = tokens_of([Turn(whole_words(words)) for _, words in choice.branches])
    said = [[word for token in tokens for word in token.said if isinstance(word, Word)] for tokens in branches]
    first, *rest = branches[weights.index(max(weights))] or [Token("", choice.start, choice.end, ())]
    indexed = [choice._replace(branches=list(zip(weights, said, strict=True)))] if any(said) else []
    return [first._replace(start=choice.start, said=indexed), *(token._replace(said=()) for token in rest)]
