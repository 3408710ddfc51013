from dataclasses import replace

import numpy as np
import pytest
import soundfile

from kwsfst.confidence.acoustic.feedback import apply_examples, rerank
from kwsfst.errors import InputError
from tests.acoustic.conftest import UNSEEN, record


@pytest.fixture
def term(searched):
    """The candidates of the word that the model never heard, and which of them are right."""
    hits = searched.data.hits
    mine = hits.term == [term.text for term in hits.terms].index(UNSEEN)
    return hits[mine], searched.data.correct[mine]


def mark(hit, right):
    return hit.recording, hit.channel, hit.start + 0.02, hit.end, right


@pytest.mark.parametrize("with_model", [False, True])
def test_a_mark_moves_the_hits_that_sound_like_it(term, trained, with_model):
    (hits, same), rescorer = term, trained[0] if with_model else None
    first = int(same.argmax())
    raised = rerank(hits, [mark(hits[first], True)], rescorer)
    assert raised.score[first] == 1
    assert raised.decision[first]
    assert raised.score[same].min() > max(raised.score[~same].max(), 0.2)
    lowered = rerank(hits, [mark(hits[first], False)], rescorer)
    assert lowered.score[first] == 0
    assert lowered.score[same].max() < min(lowered.score[~same].min(), 0.2)
    assert (raised.decision == (raised.score >= 0.5)).all()
    assert (raised.start == hits.start).all()


def test_a_mark_need_not_be_among_the_hits(term):
    hits, same = term
    first = int(same.argmax())
    rest = np.arange(len(hits)) != first
    found = rerank(hits[rest], [mark(hits[first], True), ("no such call", "1", 0.0, 1.0, False)])
    assert found.score[same[rest]].min() > found.score[~same[rest]].max()


def test_hits_without_audio_keep_their_scores(term, searched):
    hits, same = term
    (searched.folder / "audio/u3.wav").unlink()
    lost = np.array([hit.recording == "u3" for hit in hits])
    found = rerank(hits, [mark(hits[int((same & ~lost).argmax())], True)])
    assert (found.score[lost] == 0.2).all()
    assert (found.score[same & ~lost] > 0.2).all()


@pytest.mark.parametrize("with_model", [False, True])
def test_a_spoken_example_lifts_its_word(term, trained, tmp_path, with_model):
    hits, same = term
    record(tmp_path / "example.wav", [UNSEEN], 1.0, np.random.default_rng(5))
    hits = hits.replace(terms=[replace(each, example=str(tmp_path / "example.wav")) for each in hits.terms])
    found = apply_examples(hits, trained[0] if with_model else None)
    assert found.score[same].min() > max(found.score[~same].max(), 0.2)


def test_a_silent_example_is_refused(term, tmp_path):
    soundfile.write(tmp_path / "quiet.wav", np.zeros(8000), 16000)
    hits = term[0].replace(terms=[replace(each, example=str(tmp_path / "quiet.wav")) for each in term[0].terms])
    with pytest.raises(InputError, match="quiet.wav.*silent"):
        apply_examples(hits)
