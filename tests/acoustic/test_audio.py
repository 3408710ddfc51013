import shlex

import numpy as np
import pytest
import soundfile

from kwsfst.audio.media import find_audio, is_audio, read_audio
from kwsfst.errors import InputError


def tone(hertz, rate, seconds=1.0):
    return 0.4 * np.sin(2 * np.pi * hertz * np.arange(int(rate * seconds)) / rate)


def pitch(samples):
    return round(np.abs(np.fft.rfft(samples)).argmax() * 16000 / len(samples))


@pytest.mark.parametrize(
    "name, rate, options",
    [
        ("a.wav", 44100, {}),
        ("a.flac", 22050, {}),
        ("a.opus", 48000, {"format": "OGG", "subtype": "OPUS"}),
        ("a.mp3", 32000, {}),
        ("a.sph", 8000, {"format": "NIST", "subtype": "ULAW"}),
    ],
)
def test_each_side_of_a_call_is_read_at_any_rate(tmp_path, name, rate, options):
    soundfile.write(tmp_path / name, np.column_stack([tone(440, rate), tone(1000, rate)]), rate, **options)
    entry = find_audio(tmp_path)["a"]
    assert is_audio(entry)
    assert len(read_audio(entry)) == 16000
    assert [pitch(read_audio(entry, side, start=0.25, end=0.75)) for side in "1A2B"] == [440, 440, 1000, 1000]
    with pytest.raises(InputError, match="no channel 3"):
        read_audio(entry, "3")


def test_a_span_is_cut_at_the_sample_and_at_the_end_of_the_audio(tmp_path):
    ramp = np.arange(16000, dtype=np.int16)
    soundfile.write(tmp_path / "a.wav", ramp, 16000)
    assert (read_audio(tmp_path / "a.wav", start=0.5, end=0.75) * 32768 == ramp[8000:12000]).all()
    assert len(read_audio(tmp_path / "a.wav", start=0.75, end=9)) == 4000
    assert len(read_audio(tmp_path / "a.wav", start=5, end=9)) == 0


def test_the_paths_of_a_wav_scp_hold_from_any_folder(tmp_path):
    (tmp_path / "data/train").mkdir(parents=True)
    soundfile.write(tmp_path / "my call.wav", tone(440, 16000), 16000)
    (tmp_path / "wav.ark").write_bytes(b"b " + (tmp_path / "my call.wav").read_bytes() + b"c RIFF")
    (tmp_path / "data/train/wav.scp").write_bytes(b"\xef\xbb\xbfa\tmy call.wav\r\n\r\nb wav.ark:2\r\n")
    found = find_audio(tmp_path / "data/train")
    assert found == {"a": str(tmp_path / "my call.wav"), "b": str(tmp_path / "wav.ark:2")}
    assert (read_audio(found["a"]) == read_audio(found["b"])).all()


def test_a_command_runs_only_when_allowed(tmp_path):
    soundfile.write(tmp_path / "a.wav", tone(440, 16000), 16000)
    (tmp_path / "wav.scp").write_text(f"a cd {shlex.quote(str(tmp_path))}; touch ran; cat a.wav |\nb exit 3 |\n")
    with pytest.raises(InputError, match="line 1.*--allow-commands"):
        find_audio(tmp_path / "wav.scp")
    found = find_audio(tmp_path / "wav.scp", allow_commands=True)
    with pytest.raises(InputError, match="--allow-commands"):
        read_audio(found["a"])
    assert not (tmp_path / "ran").exists()
    assert pitch(read_audio(found["a"], allow_commands=True)) == 440
    with pytest.raises(InputError, match="status 3"):
        read_audio(found["b"], allow_commands=True)


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "cannot decode"),
        (b"RIFF not really", "cannot decode"),
        (b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\n", "sph2pipe"),
    ],
)
def test_corrupt_audio_is_named_in_the_error(tmp_path, content, cause):
    (tmp_path / "bad.wav").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.wav.*{cause}"):
        read_audio(tmp_path / "bad.wav")


def test_two_recordings_of_one_name_go_by_their_paths(tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "1.wav").touch()
    assert list(find_audio(tmp_path)) == ["a/1", "b/1"]
