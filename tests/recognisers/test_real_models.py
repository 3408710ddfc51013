"""Real models, which are downloaded."""

from pathlib import Path

import numpy as np
import pytest

import kwsfst
from kwsfst.audio.media import read_audio
from kwsfst.formats.data_files import read_segments
from kwsfst.ingest.recognisers.whisper_model import log_mel

av = pytest.importorskip("av")
pytest.importorskip("ctranslate2")
pytestmark = pytest.mark.slow

DEMO = Path(kwsfst.__file__).parent / "demo"
SILENCE = 6


@pytest.fixture
def film(tmp_path):
    """A video in which a sentence about a ticket follows some seconds of silence."""
    _, start, end = read_segments(DEMO / "segments")["travel-4"]
    speech = read_audio(DEMO / "audio/travel.opus", start=start, end=end)
    samples = np.concatenate([np.zeros(SILENCE * 16000, np.float32), speech])
    with av.open(str(tmp_path / "film.mp4"), "w") as file:
        video, sound = file.add_stream("mpeg4", 1, width=32, height=32), file.add_stream("aac", 16000, layout="mono")
        for _ in range(len(samples) // 16000):
            file.mux(video.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))))
        frame = av.AudioFrame.from_ndarray(samples[None], "fltp", "mono")
        frame.sample_rate, frame.pts = 16000, 0
        for packets in (sound.encode(frame), sound.encode(), video.encode()):
            file.mux(packets)
    return tmp_path / "film.mp4"


@pytest.mark.parametrize("recognisers", [["openai/whisper-tiny"], ["whisper-tiny", "wav2vec2"], ["wav2vec2"]])
def test_a_video_gives_a_hit_on_its_own_clock(film, cli, tmp_path, recognisers):
    flags = [word for name in recognisers for word in ("--recogniser", name)]
    assert cli("index", film, "-o", tmp_path / "films.idx", *flags).status == 0
    index = kwsfst.Index.open(tmp_path / "films.idx")
    hit = index.search("ticket")[0]
    assert hit.probability > 0.5
    assert SILENCE < hit.start < hit.end < index.snapshot.duration
    assert index.snapshot.origin(index.snapshot.row_of(hit.utterance)).language == "en"
    assert len(index.search("Timbuktu", min_probability=0.5)) == 0


def test_a_model_that_is_converted_already_runs_as_it_is(film, tmp_path):
    from kwsfst.ingest.recognisers.whisper import Whisper

    tiny = Whisper("openai/whisper-tiny")
    (tiny.converted() / "tokenizer.json").write_bytes((tiny.files.folder / "tokenizer.json").read_bytes())
    index = kwsfst.Index.build(tmp_path / "films.idx", kwsfst.read_lattices(film, recogniser=tiny.converted()))
    assert len(index.search("ticket", exact=True)) == 1


def test_a_tone_is_loudest_in_its_own_mel_band():
    # On Slaney's scale 1 kHz is 15 mels and 8 kHz is 45.25, so of 80 bands the one from 0 numbered 26 is nearest.
    assert log_mel(np.sin(2 * np.pi * 1000 * np.arange(16000) / 16000), 80)[:, 50].argmax() == 26
