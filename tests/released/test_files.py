"""An index, a model and marks that a release wrote are searched and added to."""

import json
import shutil

import pytest
from kwsfst.marks import Marks

import kwsfst
from kwsfst.index.manifest import checksum
from tools.make_fixtures import FIXTURES


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURES / "1", tmp_path / "1")


def test_searching_leaves_an_old_index_as_it_is(stored):
    before = (stored / "index/manifest.json").read_bytes()
    index = kwsfst.Index.open(stored / "index")
    assert len(index.search("sunlight", model=stored / "model")) > 0
    assert index.info()["format_version"] == 1
    assert (stored / "index/manifest.json").read_bytes() == before


def test_old_marks_move_hits_and_are_added_to(stored):
    index, marks = kwsfst.Index.open(stored / "index"), Marks(stored / "marks.jsonl")
    assert index.search("cart", marks=marks)[0].score == 0
    assert index.search("credit card", marks=marks)[0].score == 1
    marks.mark(index.search("bank")[0], right=False)
    verdicts = {mark.term: mark.right for mark in kwsfst.read_marks(stored / "marks.jsonl")}
    assert verdicts == {"cart": False, "credit card": True, "bank": False}


def test_old_captions_keep_their_hits_beside_new_ones(stored, cli):
    (stored / "later.srt").write_text("1\n00:00:05,000 --> 00:00:06,000\nA refund.\n")
    assert cli("index", stored / "later.srt", "-o", stored / "captions").status == 0
    index = kwsfst.Index.open(stored / "captions")
    for _ in ("as added", "compacted"):
        assert {hit.recording for hit in index.search("refund") if hit.decision} == {"talk", "later"}
        assert [hit.recording for hit in index.search("Müller's refund", exact=True)] == ["talk"]
        assert {origin["kind"] for origin in index.info()["origins"]} == {"unknown", "transcript"}
        index.compact()
    assert index.verify() == []


def test_a_file_that_a_release_indexed_is_not_added_twice(stored, cli):
    assert cli("index", stored / "talk.srt", "-o", stored / "captions").status == 0
    assert len(kwsfst.Index.open(stored / "captions").search("refund", exact=True)) == 1


def test_only_the_old_speech_of_the_embedded_recogniser_is_taken_for_its_own(stored):
    body = json.loads((stored / "index/manifest.json").read_text()) | {"settings": {"recogniser": "pocketsphinx"}}
    del body["checksum"]
    body["checksum"] = checksum(json.dumps(body, sort_keys=True, separators=(",", ":")).encode())
    (stored / "index/manifest.json").write_text(json.dumps(body))
    index = kwsfst.Index.build(stored / "index", [kwsfst.Lattice.from_words("later", [("money", 0, 1)])])
    assert index.lattice("b").origin.recogniser == "pocketsphinx"
    assert index.lattice("later").origin.recogniser == ""


def test_a_stored_meeting_keeps_its_written_words_speakers_and_fields(tmp_path):
    index = kwsfst.Index.open(shutil.copytree(FIXTURES / "2/meeting", tmp_path / "meeting"))
    turns = [(turn.speaker, turn.text) for turn in index.transcript("harbour").turns]
    assert turns == [("Nora", "The harbour's budget is $1,200, Dr. Müller says."), ("Otto", "Is it?")]
    assert [hit.speaker for hit in index.search("harbour", exact=True, where="date=2024-03")] == ["Nora"]
    assert index.verify() == []


def test_a_stored_model_of_transcripts_still_scores(tmp_path):
    index = kwsfst.Index.open(shutil.copytree(FIXTURES / "2/meeting", tmp_path / "meeting"))
    hits = index.search(["budget", "zanzibar"], model=FIXTURES / "2/transcript-model", min_probability=0.5)
    assert [hit.term for hit in hits] == ["budget"]
