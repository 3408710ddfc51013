import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kwsfst
from kwsfst.api.request import as_terms
from kwsfst.audio.media import read_audio
from kwsfst.confidence.acoustic.archive_samples import compare_hits
from kwsfst.errors import InputError

SPEECH = Path(kwsfst.__file__).parent / "demo/audio/travel.opus"
# The recording is four seconds of speech, twice over. So only the second "wicket" sounds like "ticket".
WORDS = [("ticket", 1.0, 1.6), ("and", 1.6, 2.4), ("wicket", 2.4, 3.0), ("or", 3.0, 5.0), ("wicket", 5.0, 5.6)]


@pytest.fixture
def index(tmp_path):
    twice = np.tile(read_audio(SPEECH, end=4.0)[:64000], 2)
    soundfile.write(tmp_path / "call.wav", twice + np.random.default_rng(0).normal(0, 0.002, len(twice)), 16000)
    lattice = kwsfst.Lattice.from_words("call", WORDS, duration=8.0)
    return kwsfst.Index.build(tmp_path / "index", [lattice], audio={"call": str(tmp_path / "call.wav")}, jobs=1)


def candidates(index, scores, term="ticket"):
    _, start, end = zip(*WORDS[::2], strict=True)
    snapshot, terms = index.snapshot, as_terms(term)
    return kwsfst.Hits.from_columns(terms, snapshot.utterances, [0] * 3, [0] * 3, start, end, scores, snapshot=snapshot)


@pytest.mark.parametrize("longest", [60, 1], ids=["heard whole", "heard in excerpts"])
def test_a_sure_hit_lifts_the_one_that_sounds_like_it_and_lowers_the_other(index, monkeypatch, longest):
    monkeypatch.setattr("kwsfst.confidence.acoustic.excerpts._LONGEST_HEARD_WHOLE", longest)
    sure, unlike, alike = compare_hits(candidates(index, [0.99, 0.1, 0.1])).score
    assert sure == 0.99
    assert unlike < 0.05
    assert alike > 0.2


def test_a_term_with_no_likely_hit_keeps_its_scores(index):
    assert compare_hits(candidates(index, [0.1, 0.1, 0.1])).score.tolist() == [0.1] * 3


def test_a_hit_is_not_its_own_sample(index):
    assert compare_hits(candidates(index, [0.6, 0.1, 0.1])).score[0] == 0.6


def test_a_patterns_hits_are_not_compared(index):
    hits = candidates(index, [0.99, 0.1, 0.1], kwsfst.Term("(ticket|wicket)", pattern=True))
    assert compare_hits(hits).score.tolist() == [0.99, 0.1, 0.1]


def test_hits_whose_audio_is_gone_keep_their_scores_with_a_warning(index, tmp_path, caplog):
    (tmp_path / "call.wav").unlink()
    assert compare_hits(candidates(index, [0.99, 0.1, 0.1])).score.tolist() == [0.99, 0.1, 0.1]
    assert "3 of 3 hits could not be heard" in caplog.text


def test_a_search_lifts_the_place_where_the_term_was_misspelled(index, cli, tmp_path):
    before, after = (
        {round(hit.start, 1): hit.probability for hit in index.search("ticket", compare_hits=on)}
        for on in (False, True)
    )
    assert after[5.0] > before[5.0]
    assert after[2.4] < before[2.4]
    cli("search", tmp_path / "index", "ticket", "--compare-hits", "-o", tmp_path / "hits.jsonl")
    lines = map(json.loads, (tmp_path / "hits.jsonl").read_text().splitlines())
    assert {round(line["start"], 1): line["probability"] for line in lines} == pytest.approx(after, abs=1e-3)


def test_comparing_hits_needs_audio(tmp_path):
    index = kwsfst.Index.build(tmp_path / "index", [kwsfst.Lattice.from_words("call", WORDS)], jobs=1)
    with pytest.raises(InputError, match="needs the audio"):
        index.search("ticket", compare_hits=True)
