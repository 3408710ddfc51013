from pathlib import Path

import numpy as np
import pytest

import kwsfst
from kwsfst.audio.media import read_audio
from kwsfst.errors import InputError
from kwsfst.formats.data_files import read_segments, read_transcripts
from kwsfst.ingest.decoding import Workers, decoded
from kwsfst.ingest.finder import read_lattices
from kwsfst.ingest.held import Held
from kwsfst.ingest.recognisers import sphinx
from kwsfst.lattice.lattice import Lattice
from tests.formats.reading import posteriors, said, timed

soundfile = pytest.importorskip("soundfile")
pytest.importorskip("pocketsphinx")

DEMO = Path(kwsfst.__file__).parent / "demo"


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KWSFST_DECODES", str(tmp_path / "decodes"))


def test_audio_gives_words_and_phones_and_a_rerun_does_not_decode(tmp_path, monkeypatch):
    _, start, end = read_segments(DEMO / "segments")["travel-4"]
    soundfile.write(
        tmp_path / "call.flac", read_audio(DEMO / "audio/travel.opus", rate=44100, start=start, end=end), 44100
    )
    source = read_lattices(tmp_path / "call.flac")
    decoded(source, Held(), Workers(jobs=1))
    assert len(list(tmp_path.glob("decodes/*/*.npz"))) == 1
    words, phones = source
    assert posteriors(words)["ticket"] > 0.3
    assert "albuquerque" in words.vocabulary.ids
    assert (phones.unit, phones.place) == ("phone", words.place)
    assert "K" in said(phones).split()
    assert source.audio == {"call": str(tmp_path / "call.flac")}
    assert source.lexicon.is_file()
    assert len(said(list(read_lattices(tmp_path / "call.flac", phone_loop=True))[1]).split()) > 10
    monkeypatch.setattr(sphinx, "_run", None)
    again, _ = source
    assert (timed(again), posteriors(again)) == (timed(words), posteriors(words))


def bursts(seconds, pauses):
    samples = np.random.default_rng(len(pauses)).normal(0, 0.1, seconds * 16000)
    for start, end in pauses:
        samples[round(start * 16000) : round(end * 16000)] *= 0.001
    return samples


@pytest.fixture
def deaf(monkeypatch):
    """Cutting is tested without the cost of decoding."""
    monkeypatch.setattr(sphinx.PocketSphinx, "decode", lambda self, clips, **_: [{"none": np.zeros(1)}] * len(clips))
    monkeypatch.setattr(sphinx.PocketSphinx, "lattices", lambda *_: [Lattice.from_words("", [("<eps>", 0, 1)])])


def test_long_audio_is_cut_at_pauses_with_no_gap_or_overlap(tmp_path, deaf):
    soundfile.write(tmp_path / "long.wav", bursts(62, [(16, 16.5), (44, 44.5)]), 16000)
    places = [lattice.place for lattice in read_lattices(tmp_path / "long.wav") if lattice.unit == "word"]
    assert [place.offset for place in places] == pytest.approx([0, 16.25, 44.25], abs=0.15)
    assert [place.offset + place.duration for place in places] == pytest.approx([*(p.offset for p in places[1:]), 62])
    assert {place.recording for place in places} == {"long"}


def test_the_sides_of_a_call_are_decoded_apart_and_other_stereo_is_mixed(tmp_path, deaf):
    left, right = bursts(4, [(0, 2)]), bursts(4, [(2, 3), (3, 4)])
    soundfile.write(tmp_path / "call.wav", np.stack([left, right], 1), 16000)
    soundfile.write(tmp_path / "room.wav", np.stack([left, np.roll(left, 9) / 2], 1), 16000)
    places = {lattice.place[:3] for lattice in read_lattices(tmp_path)}
    assert places == {("call-1", "call", "1"), ("call-2", "call", "2"), ("room", "room", "1")}


def test_audio_beside_its_transcript_is_attached_and_not_decoded(tmp_path):
    soundfile.write(tmp_path / "talk.wav", bursts(1, []), 16000)
    (tmp_path / "talk.srt").write_text("1\n00:00:00,000 --> 00:00:01,000\nHello.\n")
    source = read_lattices(tmp_path)
    assert [said(lattice) for lattice in source] == ["Hello"]
    assert list(source.audio) == ["talk"]


def test_damaged_audio_is_named(tmp_path):
    (tmp_path / "bad.wav").write_bytes(b"RIFF\0\0\0\0WAVEjunk")
    with pytest.raises(InputError, match="bad.wav: cannot decode"):
        kwsfst.Index.build(tmp_path / "calls.idx", read_lattices(tmp_path))


def test_the_demo_has_a_word_off_the_best_path_and_a_name_that_is_unknown():
    lattices = read_lattices(DEMO / "lat.1.gz", words=DEMO / "words.txt", acoustic_scale=0.05)
    parcel = next(lattice for lattice in lattices if lattice.utterance == "parcel-4")
    text = read_transcripts(DEMO / "text")
    assert "refund" in text["parcel-4"]
    assert "refund" not in said(parcel)
    assert posteriors(parcel)["refund"] > 0.01
    assert "reykjavik" in text["travel-1"]
    assert "reykjavik" not in parcel.vocabulary.ids
