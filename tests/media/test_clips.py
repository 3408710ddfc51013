import csv
import io
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import opentimelineio as otio
import pytest
import soundfile

from kwsfst import Index, InputError, Lattice
from kwsfst.api.clips import plan_clips, save_clips
from kwsfst.audio.cutting import Span, cut
from kwsfst.audio.media import probe, read_audio
from kwsfst.cli.main import run
from tests.media.making import RATE, frame_numbers, place_of, speech, write

WORDS = [("lost", 1.0, 1.5), ("card", 1.5, 2.0), ("new", 6.0, 6.5), ("card", 6.5, 7.0)]
HOSTILE = "=../../up/<b>"


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    folder = tmp_path_factory.mktemp("media")
    soundfile.write(folder / "call.wav", speech("parcel", 8), RATE)
    return {"film": str(write(folder / "film.mp4", speech(seconds=8), video="h264")), HOSTILE: str(folder / "call.wav")}


@pytest.fixture(scope="module")
def index(media, tmp_path_factory):
    lattices = [Lattice.from_words(name, WORDS) for name in media]
    lattices.append(Lattice.from_words("unheard", [("lost", 0, 1), ("parcel", 1, 2)]))
    return Index.build(tmp_path_factory.mktemp("index") / "a.idx", lattices, tiers=["word"], audio=media)


def save(index, terms, folder, context=1.0, **options):
    return save_clips(plan_clips(index.snapshot, index.search(terms, exact=True), context), folder, **options)


def word_of(clip):
    return read_audio(clip.source, start=clip.start, end=clip.end)


@pytest.mark.parametrize("join", [False, True])
def test_each_clip_holds_its_word_where_the_table_says(index, tmp_path, join):
    clips = save(index, "card", tmp_path, join=join)
    with open(tmp_path / "clips.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 4
    assert len({row["file"] for row in rows}) == (1 if join else 4)
    for clip, row in zip(clips, rows, strict=True):
        found = place_of(word_of(clip), read_audio(tmp_path / row["file"]))
        assert found == pytest.approx(float(row["offset"]), abs=0.002)


@pytest.mark.parametrize("suffix, codec", [("mp4", "h264"), ("mkv", "h264"), ("ts", "h264"), ("avi", "mpeg4")])
def test_a_video_is_cut_at_the_frame_and_not_at_a_key_frame(tmp_path, suffix, codec):
    source = write(tmp_path / f"a.{suffix}", speech(), "mp2" if suffix == "ts" else "pcm_s16le", codec)
    cut([Span(str(source), 3.5, 4.5)], tmp_path / "clip.mp4", video=True)
    assert frame_numbers(tmp_path / "clip.mp4") == pytest.approx(np.arange(35, 45) % 12, abs=0.4)


def test_a_video_from_a_phone_is_stood_upright(tmp_path):
    with av.open(str(tmp_path / "a.mp4"), "w") as file:
        picture = file.add_stream("mpeg4", 10, width=64, height=48)
        picture.set_display_rotation(-90)
        sound = file.add_stream("aac", RATE, layout="mono")
        left_is_white = np.zeros((48, 64, 3), np.uint8) + (np.arange(64) < 32)[:, None].astype(np.uint8) * 255
        frame = av.AudioFrame.from_ndarray(speech(seconds=1)[None], "fltp", "mono")
        frame.sample_rate, frame.pts, frame.time_base = RATE, 0, Fraction(1, RATE)
        file.mux([*picture.encode(av.VideoFrame.from_ndarray(left_is_white)), *picture.encode()])
        file.mux([*sound.encode(frame), *sound.encode()])
    cut([Span(str(tmp_path / "a.mp4"), 0, 0.3)], written := io.BytesIO(), video=True)
    with av.open(io.BytesIO(written.getvalue())) as file:
        shown = next(file.decode(video=0)).to_ndarray(format="gray")
    assert shown.shape == (64, 48)
    assert shown[:28].min() > 200
    assert shown[36:].max() < 50


def test_a_video_gives_video_unless_only_its_sound_is_asked_for(index, tmp_path):
    assert [clip.file[-4:] for clip in save(index, "new", tmp_path)] == [".wav", ".mp4"]
    assert [clip.file[-4:] for clip in save(index, "new", tmp_path, video=False)] == [".wav", ".wav"]


def test_context_stops_at_the_ends_of_the_recording(index, tmp_path):
    clip = save(index, "new", tmp_path, context=60, video=False)[0]
    assert (clip.clip_start, clip.clip_end) == (0, 8)


def test_hits_that_overlap_are_heard_once_in_a_joined_file(index, tmp_path):
    save(index, ["new", "new card"], tmp_path, join=True, video=False)
    assert probe(tmp_path / "joined.wav").duration == pytest.approx(2 * 3.0)


def test_a_recordings_name_leads_nowhere_and_is_no_formula(index, tmp_path):
    clips = save(index, "new", tmp_path / "in" / "here", video=False)
    assert {path.parent for path in tmp_path.rglob("*.*")} == {tmp_path / "in" / "here"}
    assert clips[0].file == "001_new_=.._.._up_b_0m06s.wav"
    assert f",'{HOSTILE}," in (tmp_path / "in/here/clips.csv").read_text()


def test_a_link_in_the_folder_is_not_followed(index, tmp_path):
    (tmp_path / "precious").write_text("kept")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/joined.wav").symlink_to(tmp_path / "precious")
    save(index, "new", tmp_path / "out", join=True, video=False)
    assert (tmp_path / "precious").read_text() == "kept"


def test_a_recording_with_no_audio_is_listed_and_the_rest_go_on(index, tmp_path):
    clips = save(index, "lost", tmp_path, video=False)
    assert [bool(clip.file) for clip in clips] == [True, True, False]
    assert "without audio" in clips[2].problem


def test_it_is_an_error_if_no_hit_has_audio(index, tmp_path):
    with pytest.raises(InputError, match="no clip can be saved. unheard was indexed without audio"):
        save(index, "parcel", tmp_path)


def test_the_timeline_refers_to_the_recordings_and_marks_each_hit(index, media, tmp_path):
    save(index, "new", tmp_path)
    timeline = otio.adapters.read_from_file(str(tmp_path / "timeline.otio"))
    (gap, film), sounds = timeline.video_tracks()[0], timeline.audio_tracks()[0]
    assert isinstance(gap, otio.schema.Gap)
    assert film.media_reference.target_url == "file://" + media["film"]
    assert (film.source_range.start_time.to_seconds(), film.duration().to_seconds()) == (5.0, 2.5)
    assert [(mark.name, mark.marked_range.start_time.to_seconds()) for mark in film.markers] == [("new", 6.0)]
    assert sounds[1].range_in_parent() == film.range_in_parent()


def test_the_command_saves_the_likely_hits(index, tmp_path):
    assert run(["clips", str(index.path), "new card", "--exact", "--audio-only", "--join", "-o", str(tmp_path)]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["clips.csv", "joined.wav", "timeline.otio"]


def test_hits_under_the_least_probability_are_not_saved(index, tmp_path):
    hits = index.search("new", exact=True).replace(probability=np.array([0.4, 0.6]))
    assert [clip.probability for clip in index.clips(hits, tmp_path, video=False)] == [0.6]


def test_audio_is_added_to_an_index_with_no_other_input(cli, media, tmp_path):
    path = Index.build(tmp_path / "a.idx", [Lattice.from_words("film", WORDS)], tiers=["word"]).path
    assert cli("index", "-o", path).status == 2
    assert cli("index", "--audio", Path(media["film"]).parent, "-o", path).status == 0
    assert [clip.problem for clip in save(Index.open(path), "lost", tmp_path / "clips")] == [""]
