import io
import pickle
import sys

import pytest

from kwsfst.api.index import Index
from kwsfst.errors import InputError
from kwsfst.ingest.finder import read_lattices
from tests.formats.reading import posteriors, read_one, said
from tests.formats.test_slf import FORK

CTM = "talk 1 0.5 0.25 hello 0.8\n"


@pytest.fixture
def mixed(tmp_path):
    folder = tmp_path / "in"
    (folder / "deeper").mkdir(parents=True)
    (folder / "a.txt").write_text(CTM)
    (folder / "deeper/fork.dat").write_text(FORK.format("l=-1", "l=-4"))
    (folder / "notes.md").write_text("Recorded on Monday.\n")
    return folder


def test_a_folder_gives_what_its_contents_show_and_parts_can_be_sent_to_workers(mixed):
    source = pickle.loads(pickle.dumps(read_lattices([mixed])))
    assert {lattice.utterance: said(lattice) for lattice in source} == {"talk": "hello", "fork": "yes"}


def test_whispers_folder_gives_each_recording_once(tmp_path):
    (tmp_path / "talk.json").write_text('{"segments": [{"start": 0, "end": 1, "text": "json"}]}')
    (tmp_path / "talk.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nsrt\n")
    (tmp_path / "manifest.json").write_text('{"made": "Monday"}')
    assert [said(lattice) for lattice in read_lattices(tmp_path)] == ["json"]
    (tmp_path / "other").mkdir()
    (tmp_path / "talk.srt").rename(tmp_path / "other/talk.srt")
    assert {lattice.utterance: said(lattice) for lattice in read_lattices(tmp_path)} == {
        "talk": "json",
        "other/talk": "srt",
    }


def test_a_ctm_of_ids_is_named_by_the_symbol_table(tmp_path):
    (tmp_path / "phones.txt").write_text("<eps> 0\nSIL 1\nAH_S 2\n")
    content = "u 1 0.0 0.1 1\nu 1 0.1 0.1 2\n"
    assert said(read_one(tmp_path / "a.ctm", content, words=tmp_path / "phones.txt", unit="phone")) == "AH"


def test_data_files_and_the_beam_apply_to_any_format(mixed, tmp_path):
    (tmp_path / "segments").write_text("fork call 10 10.5\n")
    (tmp_path / "utt2spk").write_text("fork s1\n")
    options = {"segments": tmp_path / "segments", "utt2spk": tmp_path / "utt2spk", "beam": 2}
    lattice = read_one(mixed / "deeper/fork.dat", **options)
    assert lattice.place == ("fork", "call", "1", 10, 0.5, "s1")
    assert posteriors(lattice) == {"yes": 1}
    with pytest.raises(InputError, match="utterance talk: it is not in .*segments"):
        read_one(mixed / "a.txt", **options)


def test_lattices_a_third_as_long_as_their_audio_name_the_frame_shift(tmp_path, caplog):
    for name in "ab":
        (tmp_path / name).write_text(f"{name} \n0 1 1 0,0,{'_'.join('1' * 100)}\n1 0,0,\n\n")
    (tmp_path / "words").write_text("<eps> 0\nhi 1\n")
    (tmp_path / "utt2dur").write_text("a 3.02\nb 3.01\n")
    options = {"words": tmp_path / "words", "utt2dur": tmp_path / "utt2dur"}
    assert len(list(read_lattices(tmp_path / "a", tmp_path / "b", **options))) == 2
    assert len(list(read_lattices(tmp_path / "a", frame_shift=0.03, **options))) == 1
    assert caplog.text.count("--frame-shift 0.03") == 1


def test_a_ctm_can_come_from_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(CTM.encode()))))
    assert [said(lattice) for lattice in read_lattices("-")] == ["hello"]


@pytest.mark.parametrize(
    ("name", "value"),
    [("acoustic_scale", float("nan")), ("lm_scale", -1), ("beam", -1), ("frame_shift", 0), ("frame_shift", 30)]
    + [("unit", "words"), ("node_times", "middle")],
)
def test_a_bad_option_is_named(mixed, name, value):
    with pytest.raises(InputError, match=name.replace("_", "-")):
        read_lattices(mixed, **{name: value})


def test_a_bad_file_stops_the_command_unless_it_is_skipped(mixed, tmp_path, cli):
    arguments = "index", mixed, mixed / "notes.md", "-o", tmp_path / "idx", "--tiers", "word"
    failed = cli(*arguments)
    assert failed.status == 1
    assert "notes.md: unknown format" in failed.err
    skipped = cli(*arguments, "--skip-bad")
    assert skipped.status == 0
    assert "added 2 utterances; skipped 1" in skipped.err
    assert "2 already there" in cli(*arguments, "--skip-bad").err
    assert Index.open(tmp_path / "idx").info()["utterances"] == 2
