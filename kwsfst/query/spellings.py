"""A vocabulary's words, looked up by their pieces."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary, proxy

from kwsfst.lattice.vocabulary import WORD, Vocabulary
from kwsfst.text.folding import accented, fold, folds, lacks_only_accents, unaccented
from kwsfst.text.pieces import CURRENCIES, Pieces, parts, run_together
from kwsfst.text.pieces import pieces as pieces_of
from kwsfst.text.words import tidy

_PUNCTUATED = re.compile(r"[-._/&\d]")
_RANGE = re.compile(rf"(?:(?<=[\d%])|(?<=\d [ap]m)) (?=[\d{CURRENCIES}])")
_READ_OUT = re.compile(r"[a-z][\w.@-]+\.(?:com|org|net|io|ai|gov|edu|co\.uk)|[a-z]\+\+", re.IGNORECASE)
_SIGNS = str.maketrans({".": " dot ", "@": " at ", "+": " plus ", "-": " "})
_MOST_PARTS = 8
_LONGEST_WORD = 100


class Stretch(NamedTuple):
    """Some whole parts of a word, and whether they reach its start and its end."""

    label: int
    pieces: Pieces
    starts_word: bool
    ends_word: bool


class Spellings:
    """Plain words are left to the vocabulary itself. Only those of a transcript may be matched in part."""

    _made: "WeakKeyDictionary[Vocabulary, Spellings]" = WeakKeyDictionary()

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary: Vocabulary = proxy(vocabulary)
        stretches: dict[str, list[Stretch]] = defaultdict(list)
        kinds = vocabulary.kinds()
        for label, word in enumerate(vocabulary.words):
            if not word.isalpha() and (vocabulary.written or _PUNCTUATED.search(word)) and kinds[label] == WORD:
                for stretch in _stretches(label, vocabulary):
                    for key in folds(" ".join(stretch.pieces)):
                        stretches[key].append(stretch)
        self._stretches = dict(stretches)
        self._pieces = frozenset(" ".join(stretches).split())

    @classmethod
    def of(cls, vocabulary: Vocabulary) -> "Spellings":
        return cls._made.get(vocabulary) or cls._made.setdefault(vocabulary, cls(vocabulary))

    def holds(self, piece: str) -> bool:
        """Whether this is a word, or a piece of one."""
        return bool(self.vocabulary.find(piece)) or not self._pieces.isdisjoint(folds(piece))

    def stretches(self, pieces: Pieces) -> list[Stretch]:
        return [stretch for key in folds(" ".join(pieces)) for stretch in self._stretches.get(key, ())]

    def in_part(self, folded: str, is_first: bool, is_last: bool) -> list[int]:
        """The longer words that match a piece of a term. Its first may start earlier, and its last end later."""
        if folded not in self._stretches:
            return []
        held = self._stretches[folded]
        return [each.label for each in held if (each.starts_word or is_first) and (each.ends_word or is_last)]

    @cached_property
    def following(self) -> dict[str, set[str]]:
        """The pieces that come straight after each piece in some word."""
        found = defaultdict(set)
        for key in self._stretches:
            for piece, after in pairwise(key.split()):
                found[piece].add(after)
        return dict(found)

    def with_other_accents(self, piece: str) -> list[str]:
        """The words and pieces that have more accents than this one, or fewer, but no different ones."""
        if piece.isascii() and self.vocabulary.is_ascii:
            return []
        typed = fold(piece)
        bare = unaccented(typed)
        others = [*self._accented.get(bare, ()), unicodedata.normalize("NFC", bare)]
        return [
            other
            for other in dict.fromkeys(others)
            if other != typed and (lacks_only_accents(typed, other) or lacks_only_accents(other, typed))
        ]

    @cached_property
    def has_lower_case(self) -> bool:
        return any(word.isalpha() and not word.isupper() for word in self.vocabulary.words)

    @cached_property
    def _accented(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for bare, word in accented([*self.vocabulary.folded, *sorted(self._pieces)]):
            found[bare].append(word)
        return dict(found)


def _stretches(label: int, vocabulary: Vocabulary) -> Iterator[Stretch]:
    word, written = vocabulary[label], vocabulary.written
    split = parts(word, written) if len(word) <= _LONGEST_WORD else ()
    count = len(split)
    in_part = written and count <= _MOST_PARTS
    for start in range(count if in_part else min(count, 1)):
        for end in range(start + 1 if in_part else count, count + 1):
            pieces = tuple(piece for part in split[start:end] for piece in part)
            if start and pieces[0].startswith("'"):
                continue
            # The sign of "$6" is not said before the six.
            starts_word = start == 0 or start == 1 and split[0][0] in CURRENCIES
            for form in dict.fromkeys([pieces, unhyphenated(word, pieces, vocabulary)]):
                if form != (word,):
                    yield Stretch(label, form, starts_word, end == count)


def unhyphenated(word: str, pieces: Pieces, vocabulary: Vocabulary) -> Pieces:
    """The pieces of a word as they may be written with no hyphen: "email", "5 to 10", or a telephone number whole.

    The signs of a web address and of "C++" are read out.
    """
    if _READ_OUT.fullmatch(word) and pieces == pieces_of(word):
        return pieces_of(word.translate(_SIGNS))
    if "-" in tidy(word) and sum(piece[0].isdigit() for piece in pieces) > 1:
        if "".join(pieces).isdigit() and len("".join(pieces)) >= 7 and len(pieces[0]) != 4:
            return ("".join(pieces),)
        return tuple(_RANGE.sub(" to ", " ".join(pieces), 1).split())
    joined = run_together(pieces)
    # "U.S" is not "us", nor is "re-sign" "resign".
    is_acronym = all(len(piece) == 1 or not piece.isalpha() for piece in pieces)
    return pieces if is_acronym or pieces[0].lower() == "re" and vocabulary.find(joined[0]) else joined
