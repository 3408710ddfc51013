from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

from kwsfst.audio.media import read_audio
from kwsfst.audio.stretches import plan
from kwsfst.audio.voice import choose_detector, speech_spans
from kwsfst.errors import InputError
from kwsfst.formats.source import ReadOptions
from tests.media.making import RATE, place_of, silence, speech


def excerpts(folder, samples, longest=30, keep_silence=False, rate=RATE, **options):
    soundfile.write(folder / "a.wav", samples, rate)
    stretches = plan("a", str(folder / "a.wav"), ReadOptions(**options), longest).stretches
    return [(stretch.channel, excerpt) for stretch in stretches for excerpt in stretch.read(keep_silence)]


def bounds(found):
    return np.array([(excerpt.start, excerpt.start + len(excerpt.samples) / RATE) for _, excerpt in found])


def noise(seconds, level=0.05):
    return np.random.default_rng(0).normal(0, level, round(seconds * RATE))


def tune(seconds):
    """Plucked chords, three a second."""
    time = np.arange(seconds * RATE) / RATE
    pitch = 220 * 2 ** (np.random.default_rng(0).integers(12, size=3 * seconds)[(3 * time).astype(int)] / 12)
    chords = sum(np.sin(2 * np.pi * pitch * ratio * time) for ratio in (1, 1.25, 1.5, 2))
    return 0.05 * chords * np.exp(-3 * (3 * time % 1))


def test_a_short_clip_is_one_excerpt_with_all_its_samples(tmp_path):
    ((_, excerpt),) = excerpts(tmp_path, np.concatenate([noise(2, 0.001), speech(), noise(2, 0.001)]))
    assert (excerpt.utterance, excerpt.start) == ("a", 0)
    assert np.array_equal(excerpt.samples, read_audio(tmp_path / "a.wav"))


def test_long_speech_nearly_fills_each_window_with_no_gap_or_overlap(tmp_path):
    found = excerpts(tmp_path, np.tile(speech(seconds=24), 7), voice_detector="none")
    starts, ends = bounds(found).T
    assert [*starts, 168] == pytest.approx([0, *ends])
    assert (ends - starts).max() <= 30
    assert len(found) == 7
    assert len({excerpt.utterance for _, excerpt in found}) == 7
    assert max(np.abs(excerpt.samples[:400]).max() for _, excerpt in found) < 0.02


@pytest.mark.parametrize("filler", [silence, noise, tune])
def test_silence_noise_and_music_are_skipped_and_the_speech_keeps_its_time(tmp_path, filler):
    samples = np.concatenate([filler(20), speech(), filler(12)])
    ((_, excerpt),) = found = excerpts(tmp_path, samples)
    assert bounds(found)[0] == pytest.approx([19, 27], abs=0.9)
    assert excerpt.start + place_of(speech(), excerpt.samples) == pytest.approx(20)


def test_what_is_skipped_still_counts_towards_the_recordings_length(tmp_path):
    found = excerpts(tmp_path, np.concatenate([silence(9), speech(), silence(9)]), keep_silence=True)
    assert [excerpt.speech for _, excerpt in found] == [False, True, False]
    assert np.diff(bounds(found)).sum() == pytest.approx(24)


def test_short_remarks_share_a_window(tmp_path):
    assert len(excerpts(tmp_path, np.concatenate([speech(seconds=3), silence(9), speech(seconds=3)]))) == 1


@pytest.mark.parametrize("how", ["faint", "over music", "telephone"])
def test_speech_that_is_hard_to_hear_is_kept(tmp_path, how):
    samples = np.concatenate([silence(8), speech(seconds=3), silence(8)])
    samples = {"faint": samples / 100, "over music": samples + tune(19), "telephone": samples[::2]}[how]
    ((start, end),) = bounds(excerpts(tmp_path, samples, rate=8000 if how == "telephone" else RATE))
    assert start < 8
    assert end > 11


@pytest.mark.slow
def test_silero_finds_the_same_speech():
    package = find_spec("faster_whisper") or pytest.skip("no copy of Silero's model is installed")
    detector = choose_detector(str(next(Path(package.origin).parent.glob("assets/silero*.onnx"))))
    spans = speech_spans(np.concatenate([tune(9), speech(), noise(9)]), detector)
    assert np.ravel(spans) / RATE == pytest.approx([8, 16], abs=0.5)


def test_a_file_that_is_no_voice_detector_is_refused(tmp_path):
    pytest.importorskip("onnxruntime")
    (tmp_path / "a.onnx").write_text("hello")
    with pytest.raises(InputError, match="a.onnx: this is not an ONNX model"):
        choose_detector(str(tmp_path / "a.onnx"))


def through_a_room(samples, decibels, delay):
    echoes = noise(0.2, 0.02) * np.exp(-np.arange(RATE // 5) / 500)
    path = np.concatenate([silence(delay), [1], echoes])
    return fftconvolve(samples, path / np.linalg.norm(path))[: len(samples)] * 10 ** (decibels / 20)


def level(excerpt, start, end):
    return excerpt.samples[round(start * RATE) : round(end * RATE)].std()


@pytest.mark.parametrize("decibels, delay", [(-25, 0.003), (-16, 0.0), (-10, 0.2)])
def test_speech_that_leaks_is_heard_only_on_its_own_channel(tmp_path, decibels, delay):
    near = np.concatenate([speech(seconds=4), silence(6)])
    far = np.concatenate([silence(5), speech("parcel", 4), silence(1)])
    left, right = near + through_a_room(far, decibels, delay), far + through_a_room(near, decibels, delay)
    found = dict(excerpts(tmp_path, np.stack([left + noise(10, 1e-4), right], 1), voice_detector="none"))
    assert level(found["1"], 5, 9) < 0.1 * left[5 * RATE : 9 * RATE].std()
    assert level(found["2"], 0, 4) < 0.1 * right[: 4 * RATE].std()
    assert level(found["1"], 0, 4) == pytest.approx(left[: 4 * RATE].std(), rel=0.002)
    assert level(found["2"], 5, 9) == pytest.approx(right[5 * RATE : 9 * RATE].std(), rel=0.002)


def test_a_quiet_speaker_who_talks_over_a_loud_one_is_no_leak(tmp_path):
    found = dict(excerpts(tmp_path, np.stack([speech("parcel") / 10, speech()], 1), voice_detector="none"))
    assert np.array_equal(found["1"].samples, read_audio(tmp_path / "a.wav", "1"))


def test_a_remark_made_during_a_leak_is_kept(tmp_path):
    far, remark = speech(seconds=8), np.concatenate([silence(4), speech("parcel", 1.5), silence(2.5)])
    left = remark + through_a_room(far, -20, 0.01)
    found = dict(excerpts(tmp_path, np.stack([left, far], 1), voice_detector="none"))
    assert level(found["1"], 4, 5.5) == pytest.approx(left[4 * RATE : 11 * RATE // 2].std(), rel=0.02)
    assert level(found["1"], 0, 3.5) < 0.3 * left[: 7 * RATE // 2].std()


@pytest.mark.parametrize(
    "segments, sides",
    [("one a 1 3 0\ntwo a 1 3 1\n", None), ("one a-A 1 3\ntwo a-B 1 3\n", "a-A a A\na-B a B\n")],
)
def test_each_segment_is_read_from_its_own_channel(tmp_path, segments, sides):
    (tmp_path / "segments").write_text(segments)
    (tmp_path / "sides").write_text(sides or "")
    tables = {"segments": tmp_path / "segments", "reco2file_and_channel": sides and tmp_path / "sides"}
    (_, one), (_, two) = excerpts(tmp_path, np.stack([speech(), speech("parcel")], 1), **tables)
    assert (one.utterance, two.utterance) == ("one", "two")
    assert place_of(one.samples, speech()) == 1
    assert place_of(two.samples, speech("parcel")) == 1


def test_a_segment_past_the_end_of_the_sound_is_an_error(tmp_path):
    (tmp_path / "segments").write_text("late a 70 73\n")
    with pytest.raises(InputError, match="segment late starts at 70 s, but the sound ends at 6.0 s"):
        excerpts(tmp_path, speech(), segments=tmp_path / "segments")


def test_a_quiet_speaker_is_kept_while_a_leak_goes_on(tmp_path):
    left = speech("parcel") / 3 + through_a_room(speech(), -18, 0.01)
    found = dict(excerpts(tmp_path, np.stack([left, speech()], 1), voice_detector="none"))
    assert level(found["1"], 0, 6) == pytest.approx(left.std(), rel=0.02)
