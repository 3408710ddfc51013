import random

import pytest

from kwsfst.text.folding import fold, unaccented
from kwsfst.text.words import indexed_words, tidy

AWKWARD = (
    "aIiıİsSßẞŉǰΐΣςёЁйéłæ019 .,-'`’ʼ´“”&%$/_<>…—–(€\u2011\u00a0\u202f\u00ad\u200b\u200c\u202b\u0301\u0307\u0323\u0345"
    "ﬁ½¾²Ａ，한ᄒ\u1161ש\u05b8أ\u064e\ud800\x1b"
)


def awkward_texts(count=4000):
    chance = random.Random(13)
    return ["".join(chance.choices(AWKWARD, k=chance.randint(1, 9))) for _ in range(count)]


@pytest.mark.parametrize("normalise", [fold, tidy, lambda text: unaccented(fold(text))])
def test_normalising_twice_is_normalising_once(normalise):
    assert [text for text in awkward_texts() if normalise(normalise(text)) != normalise(text)] == []


def test_an_indexed_word_is_indexed_as_itself():
    words = {word for text in awkward_texts() for word in indexed_words(text)}
    assert [word for word in words if indexed_words(word) != [word]] == []


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("“Don’t,” said Dr. Hale.", "Don't said Dr Hale"),
        ("the U.S. -- and AT&T—too", "the U.S and AT&T too"),
        ("\u202bשלום לכל\u202c", "שלום לכל"),
        ("hy\u00adphen well\u2011known", "hyphen well-known"),
        ("it´s it`s itʼs", "it's it's it's"),
        ("$3,000, 3\u202f000 or .5%", "$3,000 3000 or 0.5%"),
        ("♪ C++ and C# ♪", "C++ and C#"),
    ],
)
def test_words_lose_only_the_punctuation_around_them(written, words):
    assert indexed_words(written) == words.split()
