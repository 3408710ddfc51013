"""The language of transcripts that do not state theirs."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TypeVar

from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import WORD
from kwsfst.query import english
from kwsfst.text.language import detect_language

Other = TypeVar("Other")

# Short utterances are judged together, until they have this many words.
_ENOUGH_WORDS = 300
# And no more than this many are held back meanwhile.
_MOST_HELD = 1000
_is_usual = lru_cache(1 << 14)(english.is_usual)


def with_languages(stream: Iterable[Lattice | Other]) -> Iterator[Lattice | Other]:
    """The same items in the same order, each transcript with its language where that can be told."""
    held: list[Lattice | Other] = []
    words, earlier = list[str](), list[str]()
    for item in stream:
        if isinstance(item, Lattice) and _is_unstated(item):
            words += _some_words(item)
        elif not held:
            yield item
            continue
        held.append(item)
        if len(words) >= _ENOUGH_WORDS or len(held) >= _MOST_HELD:
            yield from _labelled(held, words)
            held, words, earlier = [], [], words
    # A few last words are not enough to say that the language has changed.
    yield from _labelled(held, earlier + words)


def _is_unstated(lattice: Lattice) -> bool:
    return lattice.origin.kind in ("transcript", "ctc") and lattice.unit == "word" and not lattice.origin.language


def _some_words(lattice: Lattice) -> list[str]:
    vocabulary, labels = lattice.vocabulary, lattice.label
    labels = labels[vocabulary.kinds().take(labels, mode="clip") == WORD]
    sample = labels[:: len(labels) // (2 * _ENOUGH_WORDS) + 1].clip(0, len(vocabulary) - 1)
    return list(map(vocabulary.words.__getitem__, sample.tolist()))


def _labelled(items: list[Lattice | Other], words: list[str]) -> Iterator[Lattice | Other]:
    language = detect_language(words, _is_usual) if items else ""
    for item in items:
        if isinstance(item, Lattice) and _is_unstated(item):
            item = item.replace(origin=item.origin._replace(language=language))
        yield item
