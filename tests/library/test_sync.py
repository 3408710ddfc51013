import json
import os
import random
import shutil
import sys
import threading

import numpy as np
import pytest
import soundfile

from kwsfst import Index, InputError, Lattice, read_lattices
from kwsfst.confidence.marks import Marks
from kwsfst.index.caches import cache_of
from kwsfst.index.upkeep import compact
from kwsfst.ingest.decode_cache import cache_folder
from kwsfst.ingest.recognisers import registry
from kwsfst.ingest.recognisers.protocol import Recogniser
from kwsfst.library import changes, steps
from kwsfst.library import folder as folders
from kwsfst.library.sync import sync
from tests.conftest import ROOT
from tests.library.talks import write_captions
from tools.kill_writers import SyncTrial, kill_at_random

WORDS = ["red", "green", "blue", "gold"]
STAND_IN = {"recogniser": "loudness", "voice_detector": "none"}


class Loudness(Recogniser):
    """It hears one of WORDS, by how loud the clip is."""

    name, language, longest, releases_gil = "loudness", "xx", None, True
    decoded, known = 0, WORDS

    def decode(self, clips, language, hardware):
        Loudness.decoded += len(clips)
        return [{"word": np.array([round(float(np.abs(clip).max()) * 10) - 1])} for clip in clips]

    def lattices(self, decode, seconds):
        return [Lattice.from_words("", [(self.known[decode["word"][0]], 0.1, 0.5)])]


class Library:
    def __init__(self, path):
        self.folder, self.path = path / "talks", path / "talks.idx"
        self.folder.mkdir()

    def write(self, name, word):
        if name.endswith(".vtt"):
            return write_captions(self.folder / name, word)
        soundfile.write(self.folder / name, np.sin(np.arange(16000) / 5) * (WORDS.index(word) + 1) / 10, 16000)
        return self.folder / name

    def move(self, old, new):
        (self.folder / new).parent.mkdir(exist_ok=True)
        (self.folder / old).rename(self.folder / new)

    def sync(self, **options):
        return Index.sync(self.path, self.folder, tiers="word", **STAND_IN, **options)

    @property
    def index(self):
        return Index.open(self.path)

    @property
    def said(self):
        hits = self.index.search(WORDS, exact=True)
        assert len({hit.recording for hit in hits}) == len(hits)
        return {hit.recording: hit.term for hit in hits}


@pytest.fixture
def talks(tmp_path, monkeypatch):
    monkeypatch.setattr(Loudness, "decoded", 0)
    stand_in = [lambda name, options: Loudness() if name == "loudness" else None]
    monkeypatch.setattr(registry, "RECOGNISERS", stand_in)
    return Library(tmp_path)


def test_a_sync_adds_reads_again_follows_and_drops(talks, cli):
    for name, word in zip("abcd", WORDS, strict=True):
        talks.write(f"{name}.vtt", word)
    talks.sync()
    talks.write("a.vtt", "the gold")
    talks.move("b.vtt", "old/renamed.vtt")
    (talks.folder / "c.vtt").unlink()
    talks.write("e.vtt", "the red")
    result = cli("index", talks.folder, "-o", talks.path, "--sync")
    assert "added 1 file; read again 1 file; followed 1 file; dropped 1 file." in result.err
    assert talks.said == {"a": "gold", "renamed": "green", "d": "gold", "e": "red"}


def test_any_history_of_changes_ends_as_a_new_index_would(talks):
    draw, names = random.Random(1), [f"{name}.vtt" for name in "abcdef"]
    talks.write("kept.vtt", "red")
    for _ in range(8):
        for _ in range(4):
            one, other = draw.sample(names, 2)
            if not (talks.folder / one).exists() or draw.random() < 0.3:
                talks.write(one, draw.choice(WORDS))
            else:
                talks.move(one, draw.choice([other, other, ".trash"]))
        talks.sync()
        assert talks.said == {path.stem: path.read_text().split()[-1] for path in talks.folder.glob("*.vtt")}


def test_a_sync_with_no_changes_opens_no_file_and_commits_nothing(talks, monkeypatch):
    talks.write("a.wav", "red")
    talks.sync()
    generation = talks.index.info()["generation"]
    monkeypatch.setattr(steps, "Steps", None)
    assert talks.sync().commits == 0
    assert talks.index.info()["generation"] == generation


def test_one_change_opens_no_other_file(talks, monkeypatch):
    talks.write("a.wav", "red")
    talks.sync()
    opened, role_of = [], changes.role_of
    monkeypatch.setattr(changes, "role_of", lambda path, options: opened.append(path.name) or role_of(path, options))
    talks.write("b.vtt", "blue")
    talks.sync()
    assert opened == ["b.vtt"]


@pytest.mark.parametrize("move", [os.rename, lambda old, new: (shutil.copy(old, new), os.unlink(old))])
def test_moved_media_keeps_its_decode_its_marks_and_its_fields(talks, move):
    talks.write("a.wav", "red")
    talks.sync()
    Marks(talks.path).mark(talks.index.search("red", exact=True)[0], False)
    talks.index.set_fields({"a": {"host": "Ana"}})
    shutil.rmtree(cache_folder())
    move(talks.folder / "a.wav", talks.folder / "b.wav")
    assert talks.sync().moved == ["b.wav"]
    assert Loudness.decoded == 1
    assert talks.said == {"b": "red"}
    assert talks.index.snapshot.audio == {"b": str(talks.folder / "b.wav")}
    assert talks.index.snapshot.fields == {"b": {"host": "Ana"}}
    assert [(mark.recording, mark.right) for mark in Marks(talks.path)] == [("b", False)]


def test_files_that_swap_names_swap_their_marks(talks):
    talks.write("a.wav", "red"), talks.write("b.wav", "blue")
    talks.sync()
    Marks(talks.path).mark(talks.index.search("red", exact=True)[0], True)
    talks.move("a.wav", "c.wav"), talks.move("b.wav", "a.wav"), talks.move("c.wav", "b.wav")
    talks.sync()
    assert talks.said == {"a": "blue", "b": "red"}
    assert Loudness.decoded == 2
    assert [mark.recording for mark in Marks(talks.path)] == ["b"]


def test_a_transcript_that_is_corrected_beside_its_backup_keeps_its_marks(talks):
    talks.write("a.vtt", "red")
    talks.sync()
    Marks(talks.path).mark(talks.index.search("red", exact=True)[0], True)
    talks.move("a.vtt", "backup.vtt"), talks.write("a.vtt", "the red")
    assert talks.sync().changed == ["a.vtt"]
    assert [mark.recording for mark in Marks(talks.path)] == ["a"]


def test_a_moved_transcript_keeps_its_speakers_who_talk_over_each_other(talks, tmp_path):
    cues = "00:01.000 --> 00:04.000\n<v Ana>Red and green\n\n00:02.000 --> 00:05.000\n<v Ben>Blue and gold\n"
    (talks.folder / "a.vtt").write_text(f"WEBVTT\n\n{cues}")
    talks.sync()
    talks.move("a.vtt", "b.vtt")
    assert talks.sync().moved == ["b.vtt"]
    # Nothing is added if every utterance has the name that reading the file would give it.
    assert Index.build(talks.path, read_lattices(talks.folder)).report.added == 0
    assert [turn.speaker for turn in talks.index.transcript("b").turns] == ["Ana", "Ben"]


def test_speech_with_no_recorded_source_is_taken_over_only_if_it_has_the_files_words(talks):
    Index.build(talks.path, [Lattice.from_words(name, [("red", 1.0, 4.0)]) for name in "ab"], tiers="word")
    talks.write("a.vtt", "red"), talks.write("b.vtt", "blue")
    assert [failure.file for failure in talks.sync().failed] == ["b.vtt"]
    talks.write("a.vtt", "gold")
    talks.sync()
    assert talks.said == {"a": "gold", "b": "red"}
    talks.sync(replace=True)
    assert talks.said == {"a": "gold", "b": "blue"}


def test_a_touched_file_is_not_read_again_and_an_edit_that_keeps_its_date_is(talks):
    touched, edited = talks.write("a.vtt", "blue"), talks.write("b.vtt", "blue")
    talks.sync()
    before = edited.stat()
    touched.touch()
    os.utime(talks.write("b.vtt", "gold"), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert talks.sync().changed == ["b.vtt"]


def test_a_transcript_takes_the_place_of_a_decode_until_it_is_deleted(talks):
    talks.write("a.wav", "red")
    talks.sync()
    talks.index.set_fields({"a": {"host": "Ana"}})
    captions = talks.write("a.vtt", "blue")
    talks.sync()
    assert talks.said == {"a": "blue"}
    assert list(talks.index.snapshot.audio) == ["a"]
    captions.unlink()
    talks.sync()
    assert talks.said == {"a": "red"}
    assert talks.index.snapshot.fields == {"a": {"host": "Ana"}}


def test_audio_and_a_description_that_come_later_are_linked_and_unlinked(talks):
    talks.write("a.vtt", "blue")
    talks.sync()
    audio, description = talks.write("a.wav", "red"), talks.folder / "a.info.json"
    description.write_text(json.dumps({"title": "Blue"}))
    assert talks.sync().recordings == []
    assert talks.index.snapshot.audio == {"a": str(audio)}
    assert talks.index.snapshot.fields == {"a": {"title": "Blue"}}
    audio.unlink(), description.unlink()
    talks.sync()
    assert talks.index.snapshot.audio == {}
    assert talks.index.snapshot.fields == {}


def test_a_sync_touches_only_what_came_from_its_folder(talks, tmp_path):
    Index.build(talks.path, read_lattices(write_captions(tmp_path / "talks2/a.vtt", "gold")), tiers="word")
    (tmp_path / "talks2/a.vtt").unlink()
    talks.write("a.vtt", "red"), talks.write("b.vtt", "blue")
    talks.sync()
    assert talks.said == {"a": "gold", "talks/a": "red", "b": "blue"}
    (talks.folder / "a.vtt").unlink()
    talks.sync()
    assert talks.said == {"a": "gold", "b": "blue"}


def test_a_recording_keeps_its_name_when_another_file_has_it_too(talks):
    talks.write("jan/talk.vtt", "red")
    talks.sync()
    talks.write("feb/talk.vtt", "blue")
    talks.sync()
    assert talks.said == {"talk": "red", "feb/talk": "blue"}


def test_what_was_indexed_without_a_sync_is_taken_over(talks):
    talks.write("a.wav", "red"), talks.write("b.vtt", "blue"), talks.write("c.vtt", "blue")
    Index.build(talks.path, read_lattices(talks.folder, **STAND_IN), tiers="word")
    shutil.rmtree(cache_folder())
    talks.write("b.vtt", "gold")
    (talks.folder / "c.vtt").unlink()
    talks.sync()
    assert talks.said == {"a": "red", "b": "gold"}
    assert Loudness.decoded == 1


def test_a_folder_is_known_through_a_link_and_after_it_moves(talks, tmp_path):
    talks.write("a.wav", "red")
    talks.sync()
    (tmp_path / "link").symlink_to(talks.folder)
    assert Index.sync(talks.path, tmp_path / "link").commits == 0
    talks.folder = talks.folder.rename(tmp_path / "elsewhere")
    assert talks.sync().moved == ["a.wav"]
    assert talks.said == {"a": "red"}


@pytest.mark.parametrize("left", [None, ".DS_Store", "notes.txt"])
def test_a_missing_or_emptied_folder_is_refused(talks, left):
    talks.write("a.vtt", "red")
    talks.sync()
    shutil.rmtree(talks.folder)
    if left:
        talks.folder.mkdir()
        (talks.folder / left).write_text("hello")
    with pytest.raises(InputError, match="Is its disk mounted"):
        talks.sync()
    assert talks.said == {"a": "red"}


def test_speech_behind_a_link_that_cannot_be_followed_is_kept(talks, tmp_path):
    talks.write("a.vtt", "red"), write_captions(tmp_path / "disk/b.vtt", "blue")
    (talks.folder / "disk").symlink_to(tmp_path / "disk")
    talks.sync()
    shutil.rmtree(tmp_path / "disk")
    talks.write("a.vtt", "gold")
    assert [failure.file for failure in talks.sync().failed] == ["disk"]
    assert talks.said == {"a": "gold", "b": "blue"}


def test_a_disk_that_is_mounted_within_the_folder_may_be_unmounted(talks, monkeypatch):
    talks.write("a.vtt", "red"), talks.write("disk/b.vtt", "blue")
    real, elsewhere = os.stat, os.stat_result((0, 1, -1, *[0] * 7))
    with monkeypatch.context() as patched:
        patched.setattr(os, "stat", lambda path, **k: elsewhere if path == f"{talks.folder}/disk" else real(path, **k))
        talks.sync()
    (talks.folder / "disk/b.vtt").unlink()
    assert [failure.file for failure in talks.sync().failed] == ["disk"]
    assert talks.said == {"a": "red", "b": "blue"}
    talks.index.remove("b")
    talks.sync()
    assert talks.sync().failed == []


def test_files_are_read_when_their_disk_comes_back_after_leaving_during_a_sync(talks, tmp_path):
    talks.write("a.vtt", "red")
    assert sync(talks.path, talks.folder, {}, tell=lambda _: talks.folder.rename(tmp_path / "away")).failed
    (tmp_path / "away").rename(talks.folder)
    assert Index.sync(talks.path, talks.folder).added == ["a.vtt"]


def test_broken_files_are_listed_until_they_are_mended_and_lose_nothing(talks):
    talks.write("a.vtt", "red")
    talks.sync()
    (talks.folder / "a.vtt").write_bytes(b"\0\1\2")
    (talks.folder / "b.wav").write_bytes(b"RIFF\0\0\0\0WAVEjunk")
    talks.write("c.vtt", "blue")
    assert [failure.file for failure in talks.sync().failed] == ["a.vtt", "b.wav"]
    assert [failure.file for failure in talks.sync().failed] == ["a.vtt", "b.wav"]
    assert talks.said == {"a": "red", "c": "blue"}
    talks.write("a.vtt", "gold"), talks.write("b.wav", "green")
    assert talks.sync().failed == []
    assert talks.said == {"a": "gold", "b": "green", "c": "blue"}


@pytest.mark.parametrize("name", ["a.vtt", "a.wav"])
def test_a_file_that_vanishes_during_a_sync_is_listed(talks, name):
    vanishing = talks.write(name, "red")
    talks.write("b.vtt", "blue")
    report = sync(talks.path, talks.folder, STAND_IN, tell=lambda _: vanishing.unlink(True))
    assert [failure.file for failure in report.failed] == [name]
    assert talks.sync().failed == []
    assert talks.said == {"b": "blue"}


def test_a_file_on_which_the_recogniser_fails_does_not_hold_up_the_others(talks, monkeypatch):
    talks.write("a.wav", "red"), talks.write("b.wav", "gold"), talks.write("c.wav", "blue")
    monkeypatch.setattr(Loudness, "known", WORDS[:3])
    (failure,) = talks.sync().failed
    assert failure.file == "b.wav"
    assert "IndexError" in failure.cause
    assert talks.said == {"a": "red", "c": "blue"}


def test_a_file_that_crashes_the_sync_is_read_last_by_the_next(talks, monkeypatch, caplog):
    def crash_on_gold(self, decode, seconds, lattices=Loudness.lattices):
        return sys.exit() if WORDS[decode["word"][0]] == "gold" else lattices(self, decode, seconds)

    for name, word in zip("abc", ("gold", "red", "blue"), strict=True):
        talks.write(f"{name}.wav", word)
    caplog.set_level("INFO", "kwsfst")
    with monkeypatch.context() as patch:
        patch.setattr(Loudness, "lattices", crash_on_gold)
        for _ in range(3):
            with pytest.raises(SystemExit):
                talks.sync()
    assert talks.said == {"b": "red", "c": "blue"}
    assert "a.wav. Any other files are read first" in caplog.text
    assert talks.sync().added == ["a.wav"]


def test_a_missing_recogniser_is_an_error_after_the_transcripts_are_in(talks):
    talks.write("a.wav", "red"), talks.write("b.vtt", "blue")
    with pytest.raises(InputError, match="no recogniser"):
        Index.sync(talks.path, talks.folder, recogniser="absent", tiers="word")
    assert talks.said == {"b": "blue"}


def test_a_file_that_failed_is_tried_again_with_other_options(talks):
    (talks.folder / "a.vtt").write_bytes("WEBVTT\n\n00:01.000 --> 00:02.000\ncafé red\n".encode("cp1252"))
    assert "--encoding" in talks.sync().failed[0].cause
    assert talks.sync(encoding="cp1252").added == ["a.vtt"]


def test_a_file_that_is_growing_waits(talks, monkeypatch):
    growing = talks.write("a.vtt", "red")
    talks.write("b.vtt", "blue"), talks.write("c.vtt", "gold").rename(talks.folder / "c.vtt.part")
    with monkeypatch.context() as patched:
        patched.setattr(folders, "SETTLING", 100)
        patched.setattr(folders.time, "sleep", lambda seconds: growing.write_text(growing.read_text() + "\n"))
        assert talks.sync().waiting == ["a.vtt"]
    assert talks.said == {"b": "blue"}
    assert talks.sync().added == ["a.vtt"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open for writing")
def test_a_copy_that_has_stalled_waits(talks):
    with open(talks.write("a.vtt", "red"), "a"):
        assert talks.sync().waiting == ["a.vtt"]
    assert talks.sync().added == ["a.vtt"]


def test_a_removed_recording_loses_its_caches_and_comes_back_while_its_file_is_there(talks):
    talks.write("a.wav", "red")
    talks.sync()
    features = cache_of(talks.index.snapshot, "a")
    features.mkdir(parents=True)
    assert list(cache_folder().rglob("*.npz"))
    talks.index.remove("a")
    assert not list(cache_folder().rglob("*.npz"))
    assert not features.exists()
    assert talks.sync().added == ["a.wav"]


def test_a_deleted_file_loses_its_cached_decodes(talks):
    talks.write("a.wav", "red"), talks.write("b.vtt", "blue")
    talks.sync()
    (talks.folder / "a.wav").unlink()
    talks.sync()
    assert not list(cache_folder().rglob("*.npz"))


def test_each_step_can_be_searched_and_many_small_segments_are_joined(talks, monkeypatch):
    monkeypatch.setattr(steps, "FIRST_STEP_BYTES", 0), monkeypatch.setattr(steps, "STEP", 0)
    monkeypatch.setattr(compact, "_SMALL_SEGMENTS", 3)
    for number in range(4):
        talks.write(f"{number}.vtt", "red")
    ready = []
    sync(talks.path, talks.folder, {"tiers": "word"}, tell=lambda report: ready.append(len(talks.said)))
    assert ready == [0, 1, 2, 3]
    assert talks.index.info()["segments"] == 1
    assert talks.sync().commits == 0


def test_two_syncs_at_once_read_each_file_once(talks):
    talks.write("a.vtt", "red")
    reports = []
    threads = [threading.Thread(target=lambda: reports.append(talks.sync())) for _ in range(2)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert sorted(report.added for report in reports) == [[], ["a.vtt"]]


def test_a_kaldi_decode_folder_is_followed_as_one_file(talks):
    talks.write("a.vtt", "red")
    (talks.folder / "decode").mkdir()
    for name in ("lat.1.gz", "words.txt"):
        shutil.copy(ROOT / "kwsfst/demo" / name, talks.folder / "decode")
    assert talks.sync().added == ["a.vtt", "decode"]
    assert talks.index.info()["utterances"] == 19
    shutil.rmtree(talks.folder / "decode")
    assert talks.sync().dropped == ["decode"]
    assert talks.index.info()["utterances"] == 1


@pytest.mark.parametrize("flags", [["--sync"], []])
def test_an_alert_prints_the_hits_of_what_was_just_added(talks, cli, tmp_path, flags):
    (tmp_path / "terms.txt").write_text("red\nblue\n")
    (tmp_path / "talks.csv").write_text("file,host\nfirst.vtt,Ana\n")
    command = ["index", talks.folder, "-o", talks.path, "--alert", tmp_path / "terms.txt", "--tiers", "word", *flags]
    talks.write("first.vtt", "red")
    assert "first" in cli(*command, "--fields", tmp_path / "talks.csv").out
    assert talks.index.snapshot.fields == {"first": {"host": "Ana"}}
    assert cli(*command).out == ""
    talks.write("second.vtt", "red"), talks.write("third.vtt", "gold")
    assert [hit["recording"] for hit in json.loads(cli(*command, "--alert-format", "json").out)] == ["second"]


@pytest.mark.slow
def test_a_killed_sync_leaves_a_whole_index(tmp_path):
    outcomes = kill_at_random({"sync": SyncTrial(tmp_path)}, 100)
    assert set(outcomes) <= {"old", "between", "new"}
    assert outcomes["between"]
