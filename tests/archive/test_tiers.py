"""Fuzzy search gives the same hits however the index was built up."""

import gc
import shutil
import weakref

import pytest

from kwsfst import Index, Lattice
from kwsfst.index.manifest import read_manifest
from kwsfst.index.spellers import spellers_of
from tests.archive.calls import FUZZY_TERMS, LEXICON, assert_same_hits, calls


def build(path, lattices, **options):
    return Index.build(path, lattices, **{"lexicon": LEXICON, **options})


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return build(tmp_path_factory.mktemp("fresh") / "index", calls(range(12)))


def assert_same_answers(ours, theirs):
    for options in ({}, {"candidates": 3}, {"limit": 2}):
        hits = ours.search(FUZZY_TERMS, **options)
        assert_same_hits(hits, theirs.search(FUZZY_TERMS, **options), 1e-5)
        assert {"golden", "greed"} <= {hit.term for hit in hits}


def test_fuzzy_hits_do_not_depend_on_segments_or_removed_data(fresh, tmp_path):
    for numbers in ([11, 20, 3], range(4, 11), [21]):
        index = build(tmp_path / "index", calls(numbers))
    Index.merge(index.path, [build(tmp_path / "other", calls(range(4))).path])
    index.remove(["call20", "call21"])
    assert_same_answers(index, fresh)
    index.compact()
    assert index.info()["segments"] == 1
    assert_same_answers(index, fresh)


def test_compaction_adds_the_tiers_that_merged_words_lack(fresh, tmp_path, cli):
    words = build(tmp_path / "words", calls(range(6)), tiers=["word"], lexicon=None)
    result = cli("merge", words.path, build(tmp_path / "all tiers", calls(range(6, 12))).path, "-o", tmp_path / "index")
    assert result.status == 0
    assert "kwsfst compact" in result.err
    index = Index.open(tmp_path / "index")
    index.compact()
    assert_same_answers(index, fresh)


@pytest.mark.parametrize("name", ["lexicon", "g2p"])
def test_fuzzy_search_is_restored_after_an_attachment_is_lost(fresh, tmp_path, name):
    folder = shutil.copytree(fresh.path, tmp_path / "index")
    (folder / read_manifest(folder).attachments[name].name).unlink()
    assert Index.repair(folder).attachments == ["lexicon"] * (name == "lexicon")
    assert len(Index.open(folder).search("golden"))
    if name == "lexicon":
        build(folder, calls([0])).compact()
    assert_same_answers(Index.open(folder), fresh)


def test_merged_words_are_cut_into_the_targets_morphs(tmp_path):
    pytest.importorskip("morfessor")
    stems, words = ["walk", "talk", "jump", "kick", "lock"], ["walking", "sunlight"]
    said = [stem + ending for stem in stems for ending in ("", "ing", "ed", "s")]
    ours, theirs = (
        Index.build(
            tmp_path / name,
            [Lattice.from_words(name, [(word, i, i + 0.5) for i, word in enumerate(spoken)])],
            tiers=["word", "morph"],
        )
        for name, spoken in (("ours", said), ("theirs", words))
    )
    assert ours.snapshot.attachment("morphs") != theirs.snapshot.attachment("morphs")
    merged = Index.merge(ours.path, [theirs.path])
    hits = merged.search(["walking", "walkings"])
    merged.compact()
    assert_same_hits(hits, merged.search(["walking", "walkings"]), 1e-5)


def test_an_open_index_shares_what_did_not_change_and_lets_the_old_version_go(fresh, tmp_path):
    index = build(tmp_path / "index", calls(range(6)))
    index.search(FUZZY_TERMS)
    old, spellers, words = weakref.ref(index.snapshot), spellers_of(index.snapshot), index.snapshot.vocabulary()
    build(index.path, calls(range(6, 12)))
    assert_same_answers(index, fresh)
    assert spellers_of(index.snapshot) is spellers
    assert index.snapshot.segments[0].vocabulary() is words
    gc.collect()
    assert old() is None


def test_an_open_index_takes_up_a_new_lexicon(tmp_path):
    index = build(tmp_path / "index", calls([0]), lexicon=None)
    assert spellers_of(index.snapshot).pronouncer is None
    build(index.path, calls([1]))
    assert spellers_of(index.snapshot).pronouncer.knows("pink")
