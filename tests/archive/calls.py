"""A small archive: twelve recordings of three utterances, in two vocabularies."""

from functools import partial

import pytest

from kwsfst.formats.source import Part, Source
from kwsfst.lattice.lexicon import Lexicon
from tests.core.paths import random_sketch

TERMS = ["red", "green", "blue", "gold", "pink", "red green", "green red", "blue gold", "red pink green"]


def calls(numbers, decode=0):
    """Another `decode` gives the same utterances other lattices."""
    words = [("red", "green", "blue", "gold"), ("pink", "green", "red")]
    return [
        random_sketch(1000 * decode + 3 * n + i, words[n % 2], f"call{n}-{i}").lattice(
            recording=f"call{n}", offset=100.0 * i, duration=60.0 + n / 7
        )
        for n in numbers
        for i in range(3)
    ]


def in_parts(*reads):
    """A source whose parts each claim enough bytes to be worth a worker."""
    reads = [read if callable(read) else partial(calls, read) for read in reads]
    return Source([Part(f"part {i}", 4 << 20, read) for i, read in enumerate(reads)])


def assert_same_hits(ours, theirs, tolerance=1e-9):
    assert len(ours) == len(theirs) > 0
    for one, other in zip(ours, theirs, strict=True):
        assert one._replace(score=0, posterior=0, features=0) == other._replace(score=0, posterior=0, features=0)
        assert (one.score, one.posterior) == pytest.approx((other.score, other.posterior), rel=tolerance)


def assert_same_answers(ours, theirs):
    for options in ({}, {"limit": 3}, {"normalise": "sto"}):
        assert_same_hits(ours.search(TERMS, exact=True, **options), theirs.search(TERMS, exact=True, **options))
    assert ours.info()["utterances"] == theirs.info()["utterances"]
    assert ours.info()["seconds"] == pytest.approx(theirs.info()["seconds"])


PHONES = {"red": "R EH D", "green": "G R IY N", "blue": "B L UW", "gold": "G OW L D", "pink": "P IH NG K"}
LEXICON = Lexicon.from_rows((word, phones.split(), 1) for word, phones in PHONES.items())
# The recogniser knows only the first of these.
FUZZY_TERMS = ["red green", "golden", "greed", "blueprint"]
