"""Counting confusions from a decode whose errors are known."""

from collections import Counter

import pytest

from kwsfst import Index, Lattice
from kwsfst.index.spellers import spellers_of
from kwsfst.index.tiers import Tier
from kwsfst.lattice.lattice import TimedWord
from kwsfst.query.confusion import HEARD, SAID
from kwsfst.search.confusion_counts import align_confusions
from tests.archive.calls import LEXICON


def counted(tmp_path, heard):
    """The pairs of a said and a heard phone, where "green" came out as `heard`."""
    step = 0.4 / len(heard.split())
    phones = [(phone, 1 + i * step, 1 + (i + 1) * step) for i, phone in enumerate(heard.split())]
    Index.build(tmp_path / "idx", [Lattice.from_words("u", [("red", 1, 1.4)])], lexicon=LEXICON)
    snapshot = Index.build(tmp_path / "idx", [Lattice.from_words("u", phones, unit="phone")]).snapshot
    truth = {snapshot.row_of("u"): [TimedWord("green", 1, 1.4)]}
    aligned = align_confusions(snapshot, Tier("phone", "phone"), spellers_of(snapshot), truth)
    names = ["-", *(unit.upper() for unit in aligned.units[1:])]
    return Counter(f"{names[said]}>{names[got]}" for said, got in aligned.events[:, [SAID, HEARD]])


@pytest.mark.parametrize(
    "heard, pairs",
    [
        ("G R IY N", "G>G R>R IY>IY N>N"),
        ("K R IY N", "G>K R>R IY>IY N>N"),
        ("G IY N", "G>G R>- IY>IY N>N"),
        ("G R L IY N", "G>G R>R ->L IY>IY N>N"),
    ],
)
def test_substitutions_deletions_and_insertions_are_counted_once(tmp_path, heard, pairs):
    assert counted(tmp_path, heard) == Counter(pairs.split())
