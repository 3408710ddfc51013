import numpy as np
import pytest
import soundfile

from kwsfst.audio.media import audio_duration, is_audio, probe, read_audio, read_tags
from kwsfst.audio.stretches import plan
from kwsfst.errors import InputError
from kwsfst.formats.source import ReadOptions
from tests.media.making import RATE, place_of, speech, write

FORMATS = {
    "mp4": {"video": "h264"},
    "mov": {"video": "mpeg4", "codec": "pcm_s24le"},
    "mkv": {"video": "mpeg4", "codec": "flac"},
    "webm": {"codec": "libopus"},
    "ts": {"video": "mpeg2video", "codec": "mp2"},
    "avi": {"video": "mpeg4", "codec": "pcm_u8"},
    "m4a": {},
    "aac": {},
    "mp3": {"codec": "mp3"},
    "ogg": {"codec": "libopus"},
    "flac": {"codec": "flac"},
    "wav": {"codec": "pcm_mulaw", "rate": 8000},
    "aiff": {"codec": "pcm_s16be"},
}
USUAL = ("mp4", "mkv", "mp3", "ogg", "wav")
EACH_FORMAT = [pytest.param(suffix, marks=() if suffix in USUAL else pytest.mark.slow) for suffix in FORMATS]
# Formats with no timestamps cannot say how long their encoder's delay is.
DELAY = 0.07


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    return {suffix: write(folder / f"a.{suffix}", speech(seconds=8), **how) for suffix, how in FORMATS.items()}


def phrase(start=1.0):
    return speech(seconds=8)[round(start * RATE) :][:RATE]


@pytest.mark.parametrize("suffix", EACH_FORMAT)
def test_media_is_told_by_its_content(files, suffix, tmp_path):
    (tmp_path / "a.txt").write_bytes(files[suffix].read_bytes())
    assert is_audio(tmp_path / "a.txt")
    assert place_of(phrase(), read_audio(tmp_path / "a.txt")) == pytest.approx(1, abs=DELAY)


@pytest.mark.parametrize(
    "content",
    ["\ufeffhello".encode("utf-16-le"), b"G" * 3000, b"\0\0\0\x18ftypheic" + bytes(99), b"\xff\xd8\xff\xe0", b"MAC OS"],
)
def test_text_and_photographs_are_not_media(tmp_path, content):
    (tmp_path / "a.ts").write_bytes(content)
    assert not is_audio(tmp_path / "a.ts")


@pytest.mark.parametrize("suffix", EACH_FORMAT)
def test_a_seek_lands_where_reading_from_the_start_does(files, suffix):
    part = read_audio(files[suffix], start=6.5, end=7.5)
    assert len(part) == RATE
    assert place_of(part, read_audio(files[suffix])) == pytest.approx(6.5, abs=0.002)


@pytest.mark.parametrize("suffix", EACH_FORMAT)
def test_two_files_end_to_end_are_both_heard(files, suffix, tmp_path):
    (joined := tmp_path / f"a.{suffix}").write_bytes(files[suffix].read_bytes() * 2)
    length = audio_duration(files[suffix])
    assert audio_duration(joined) == pytest.approx(2 * length, abs=0.2)
    assert place_of(phrase(6), read_audio(joined, start=length + 5)) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("suffix, codec", [("mp3", "mp3"), ("aac", "aac"), ("ogg", "libopus")])
def test_the_rate_and_the_channels_may_change_at_a_join(files, tmp_path, suffix, codec):
    other = speech("parcel", 3)
    second = write(tmp_path / f"b.{suffix}", np.stack([other, other], 1), codec, rate=48000)
    (joined := tmp_path / f"a.{suffix}").write_bytes(files[suffix].read_bytes() + second.read_bytes())
    assert place_of(other[RATE : 2 * RATE], read_audio(joined)) == pytest.approx(9, abs=0.3)


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts"])
def test_sound_that_starts_after_the_picture_keeps_its_time(tmp_path, suffix):
    path = write(tmp_path / f"a.{suffix}", speech(seconds=3), video="mpeg2video", delay=2.0)
    assert place_of(phrase(), read_audio(path)) == pytest.approx(3, abs=0.01)


def test_sound_after_a_gap_keeps_its_time_and_the_gap_is_reported(tmp_path, caplog):
    path = write(tmp_path / "a.mkv", speech(), "pcm_s16le", gap=(2, 3.0))
    assert place_of(phrase(4), read_audio(path)) == pytest.approx(7, abs=0.002)
    assert not read_audio(path, start=2.5, end=4.5).any()
    assert "no sound from 2.0 to 5.0 s" in caplog.text


def test_an_mp3_with_no_length_header_is_measured_and_not_guessed(tmp_path):
    # A guess from the first frames, which are large, would be a quarter of the truth.
    parts = [(speech(seconds=2), 0.0), (speech("parcel"), 0.99)]
    for number, (samples, level) in enumerate(parts):
        soundfile.write(tmp_path / f"{number}.mp3", samples, RATE, compression_level=level, bitrate_mode="CONSTANT")
    data = b"".join((tmp_path / f"{number}.mp3").read_bytes().replace(b"Info", b"none") for number in (0, 1))
    (tmp_path / "a.mp3").write_bytes(data)
    assert audio_duration(tmp_path / "a.mp3") == pytest.approx(8.2, abs=0.2)
    assert len(read_audio(tmp_path / "a.mp3")) / RATE == pytest.approx(8.2, abs=0.2)


@pytest.mark.parametrize("size", [0, 32000, 10**7, 0xFFFFFFFF])
def test_a_wav_is_read_whole_whatever_size_its_header_gives(tmp_path, size):
    soundfile.write(tmp_path / "a.wav", speech(), RATE)
    data = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "b.wav").write_bytes(data[:40] + size.to_bytes(4, "little") + data[44:])
    assert np.array_equal(read_audio(tmp_path / "b.wav"), read_audio(tmp_path / "a.wav"))


def test_the_tags_after_a_wavs_samples_are_not_taken_for_sound(tmp_path):
    soundfile.write(tmp_path / "a.wav", speech(), RATE)
    with open(tmp_path / "a.wav", "ab") as file:
        file.write(b"id3 " + (9001).to_bytes(4, "little") + b"x" * 9001 + b"\0")
    assert audio_duration(tmp_path / "a.wav") == 6


def test_channels_in_opposite_phase_do_not_cancel(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack([speech(), -speech()], 1), RATE)
    assert read_audio(tmp_path / "a.wav", None).std() == pytest.approx(speech().std(), rel=0.01)


def test_speech_in_the_centre_of_surround_sound_is_heard(tmp_path):
    path = write(tmp_path / "a.m4a", speech(seconds=3)[:, None] * [0, 0, 1, 0, 0, 0])
    assert place_of(phrase(), read_audio(path, None)) == pytest.approx(1, abs=0.002)


def test_a_probe_gives_the_container_the_picture_and_the_length(files):
    media = probe(files["mp4"])
    assert (media.container, media.audio_codec, media.video_codec) == ("mov", "aac", "h264")
    assert (media.width, media.height, media.frame_rate) == (64, 48, 10)
    assert media.duration == pytest.approx(8, abs=0.01)
    assert probe(files["m4a"]).video_codec is None


@pytest.mark.parametrize("suffix", ["m4a", "mp3", "ogg", "mkv"])
def test_tags_are_read_under_the_same_names_from_each_format(tmp_path, suffix):
    tags = {"title": "Zürich <1>", "date": "2021-03-04"}
    path = write(tmp_path / f"a.{suffix}", speech(seconds=1), FORMATS[suffix].get("codec", "aac"), tags=tags)
    assert tags.items() <= read_tags(path).items()


def test_a_video_with_no_sound_says_so(tmp_path):
    with pytest.raises(InputError, match="a.mp4: the file has no sound track"):
        probe(write(tmp_path / "a.mp4", speech(seconds=1), None, "mpeg4"))


def test_an_encrypted_file_says_so(tmp_path):
    keys = {"encryption_scheme": "cenc-aes-ctr", "encryption_key": "ab" * 16, "encryption_kid": "cd" * 16}
    with pytest.raises(InputError, match="a.m4a: the file is protected"):
        probe(write(tmp_path / "a.m4a", speech(seconds=1), options=keys))


def test_an_mp4_that_was_cut_before_its_index_says_so(files, tmp_path):
    (tmp_path / "a.mp4").write_bytes(files["mp4"].read_bytes()[:20000])
    with pytest.raises(InputError, match="a.mp4: the file is cut short"):
        probe(tmp_path / "a.mp4")


@pytest.mark.parametrize("suffix", ["mkv", "webm", "mp3", "flac"])
def test_a_file_that_is_cut_short_gives_an_error_and_what_it_has(files, suffix, tmp_path):
    data = files[suffix].read_bytes()
    (path := tmp_path / f"a.{suffix}").write_bytes(data[: len(data) // 2])
    missing, rest = plan("a", str(path), ReadOptions(voice_detector="none")).stretches
    with pytest.raises(InputError, match=r"cut short.* out of 8\.\d s"):
        missing.read()
    assert place_of(phrase(), rest.read()[0].samples) == pytest.approx(1, abs=DELAY)


def test_a_playlist_that_is_named_like_a_video_opens_no_other_file(files, tmp_path, monkeypatch):
    monkeypatch.chdir(files["flac"].parent)
    (path := files["flac"].with_name("list.mp4")).write_text("ffconcat version 1.0\nfile a.flac\n")
    with pytest.raises(InputError, match="cannot decode"):
        read_audio(path)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", FORMATS)
def test_damage_anywhere_gives_sound_or_a_clear_error(files, suffix, tmp_path):
    random, data = np.random.default_rng(0), files[suffix].read_bytes()
    for number, at in enumerate([*random.integers(0, 300, 2), random.integers(len(data))]):
        (path := tmp_path / f"{number}.{suffix}").write_bytes(data[:at] + random.bytes(8) + data[at + 8 :])
        try:
            assert np.isfinite(read_audio(path, None, end=9)).all()
        except InputError as error:
            assert error.file == str(path)
