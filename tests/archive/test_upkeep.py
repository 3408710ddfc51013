"""Removing, replacing, merging and compacting. The expected answers are those of an index built in one go."""

import random
import shutil

import pytest

from kwsfst import Index, InputError, Lattice
from kwsfst.confidence.marks import Mark, Marks
from kwsfst.index import segment
from kwsfst.index.caches import cache_of
from kwsfst.lattice.lexicon import Lexicon
from tests.archive.calls import TERMS, assert_same_answers, calls
from tests.core.paths import build
from tools.kill_writers import leftovers


@pytest.mark.parametrize("seed", range(4))
def test_results_do_not_depend_on_how_the_index_was_built_up(tmp_path, monkeypatch, seed):
    draw, held = random.Random(seed), {0: 0, 1: 0}
    monkeypatch.setattr(segment, "SEGMENT_BYTES", 30_000)
    index = build(tmp_path / "index", calls(held))
    for step, action in enumerate(draw.sample(["add", "merge", "remove", "compact"] * 3, 12), 1):
        numbers, replace = draw.sample(range(2, 12), 3), draw.random() < 0.5
        if action == "add":
            build(index.path, calls(numbers, step), replace=replace)
        elif action == "merge":
            Index.merge(index.path, [build(tmp_path / f"{step}", calls(numbers, step)).path], replace=replace)
        elif action == "remove":
            gone = [n for n in numbers if held.pop(n, None)]
            assert index.remove([f"call{n}" for n in gone]) == 3 * len(gone)
        else:
            index.compact(jobs=1 + step % 2)
            assert index.info()["removed"] == 0
        if action in ("add", "merge"):
            held.update({n: step for n in numbers if replace or n not in held})
        fresh = [lattice for n, decode in sorted(held.items()) for lattice in calls([n], decode)]
        assert_same_answers(index, build(tmp_path / f"fresh{step}", fresh))
    assert index.verify() == []
    assert not leftovers(index.path)


def test_a_removed_recording_goes_in_every_unit_with_its_audio(tmp_path, cli):
    index = build(tmp_path / "index", calls([0, 1]), audio={"call0": "/0.wav", "call1": "/1.wav"})
    build(index.path, [Lattice.from_words(name, [("R", 0, 1)], unit="phone") for name in ("call0-0", "call1-0")])
    (tmp_path / "list").write_bytes("call0\r\n\r\n".encode("utf-16"))
    assert "removed 3 utterances" in cli("remove", index.path, "--list", tmp_path / "list").err
    assert {unit: held["utterances"] for unit, held in index.info()["units"].items()} == {"word": 3, "phone": 1}
    assert index.snapshot.audio == {"call1": "/1.wav"}
    assert cli("compact", index.path).status == 0
    assert not any(b"call0" in path.read_bytes() for path in index.path.iterdir())


def test_an_unknown_recording_is_named_and_nothing_is_removed(tmp_path, cli):
    index = build(tmp_path / "index", calls([0, 1]))
    result = cli("remove", index.path, "call0", "call7")
    assert result.status == 1
    assert "'call7'" in result.err
    assert index.info()["utterances"] == 6
    with pytest.raises(InputError, match="an utterance of the recording 'call1'"):
        index.remove("call1-2")


def test_an_emptied_index_can_be_searched_and_filled_again(tmp_path, cli):
    index = build(tmp_path / "index", calls([0]))
    index.remove("call0")
    assert len(index.search(TERMS)) == 0
    assert [cli(command, index.path).status for command in ("compact", "verify", "info")] == [0, 0, 0]
    assert_same_answers(build(index.path, calls([0, 1])), build(tmp_path / "fresh", calls([0, 1])))


def test_a_recording_decoded_again_with_other_cuts_is_replaced(tmp_path):
    def cut(name, offset, seconds):
        return Lattice.from_words(name, [("red", 0, seconds)], recording="call", offset=offset)

    build(tmp_path / "index", [cut("a", 0, 5), cut("b", 5, 5), cut("later", 20, 5)])
    index = build(tmp_path / "index", [cut("ab", 0, 10)], replace=True)
    assert {hit.utterance for hit in index.search("red", exact=True)} == {"ab", "later"}


def test_a_merged_index_stands_alone_and_merging_again_changes_nothing(tmp_path, cli):
    sources = [build(tmp_path / f"{n}", calls(numbers)).path for n, numbers in enumerate([[0, 2], [1, 3], [2, 4]])]
    assert "added 15 utterances; 3 already there" in cli("merge", *sources, "-o", tmp_path / "all").err
    assert "added 0 utterances" in cli("merge", *sources, "-o", tmp_path / "all").err
    for source in sources:
        shutil.rmtree(source)
    merged = Index.open(tmp_path / "all")
    assert merged.info()["generation"] == 1
    assert merged.verify() == []
    assert_same_answers(merged, build(tmp_path / "fresh", calls(range(5))))


def test_a_merge_unites_lexicons_and_audio(tmp_path):
    rows = [("red", "R EH D".split(), 1)], [("pink", "P IH NG K".split(), 1), ("red", "R IY D".split(), 1)]
    sources = [
        build(tmp_path / f"{n}", calls([n]), lexicon=Lexicon.from_rows(rows[n]), audio={f"call{n}": f"/{n}.wav"}).path
        for n in range(2)
    ]
    for _ in range(2):
        snapshot = Index.merge(tmp_path / "all", sources).snapshot
        assert snapshot.audio == {"call0": "/0.wav", "call1": "/1.wav"}
        assert snapshot.manifest.generation == 1
        assert sorted(snapshot.lexicon.rows()) == [
            ("pink", ("P", "IH", "NG", "K"), 1),
            ("red", ("R", "EH", "D"), 0.5),
            ("red", ("R", "IY", "D"), 0.5),
        ]


def test_listeners_marks_survive_a_merge_and_a_compaction(tmp_path):
    ours, theirs = (build(tmp_path / f"{n}", calls([n])) for n in range(2))
    right, wrong, other = (
        Mark("red", name, "1", 0, 1, verdict) for name, verdict in [("a", True), ("a", False), ("b", True)]
    )
    Marks(ours.path).add([right])
    Marks(theirs.path).add([wrong, other])
    Index.merge(ours.path, [theirs.path]).compact()
    assert set(Marks(ours.path)) == {right, other}


def test_an_index_is_not_merged_into_itself(tmp_path, cli):
    index = build(tmp_path / "index", calls([0]))
    (tmp_path / "link").symlink_to(index.path)
    result = cli("merge", tmp_path / "link", "-o", index.path)
    assert result.status == 1
    assert "into itself" in result.err


def test_compaction_joins_small_segments_and_leaves_full_ones_alone(tmp_path, monkeypatch, cli):
    monkeypatch.setattr(segment, "SEGMENT_BYTES", 150_000)
    index = build(tmp_path / "index", calls(range(20, 40)))
    full = index.snapshot.manifest.segments[0]
    for n in range(4):
        build(index.path, calls([n]))
    before = index.info()
    index.compact()
    assert (before["segments"], index.info()["segments"]) == (6, 2)
    assert index.info()["bytes"] < before["bytes"]
    assert index.snapshot.manifest.segments[0] == full
    assert not leftovers(index.path)
    assert "already compact" in cli("compact", index.path).err


def test_compaction_on_several_cores_leaves_nothing_to_compact(tmp_path, monkeypatch):
    for n in range(12):
        index = build(tmp_path / "index", calls([n]))
    monkeypatch.setattr(segment, "SEGMENT_BYTES", 80_000)
    index.compact(jobs=2)
    compacted = index.info()
    index.compact(jobs=2)
    assert compacted["segments"] <= 3
    assert index.info() == compacted
    assert_same_answers(index, build(tmp_path / "fresh", calls(range(12))))


def test_a_removal_clears_the_features_of_that_recording_alone(tmp_path):
    index = build(tmp_path / "index", calls([0, 1]))
    gone, kept = (cache_of(index.snapshot, name) for name in ("call0", "call1"))
    gone.mkdir(parents=True)
    kept.mkdir()
    index.remove("call0")
    assert not gone.exists()
    assert kept.exists()


@pytest.mark.parametrize(("entry", "kept"), [("/1.wav", False), ("false |", True)])
def test_a_removal_clears_the_first_releases_features_if_they_can_be_computed_again(tmp_path, entry, kept):
    index = build(tmp_path / "index", calls([0, 1]), audio={"call1": entry})
    features = index.snapshot.cache / "features"
    features.mkdir(parents=True)
    index.remove("call0")
    assert features.exists() == kept
