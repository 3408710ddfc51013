from itertools import islice

import pytest

import kwsfst
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.evaluation import Reference, align
from kwsfst.ingest.finder import read_lattices


@pytest.fixture
def index_of(tmp_path):
    return lambda *lattices: kwsfst.Index.build(tmp_path / "index", lattices, tiers=["word"], jobs=1)


@pytest.fixture(scope="session")
def spoken(corpus, tmp_path_factory):
    """Training data from 90 real utterances, with every word that they hold as a term."""
    source = read_lattices(corpus / "train/lat.1.gz", words=corpus / "lang/words.txt", acoustic_scale=0.05)
    index = kwsfst.Index.build(tmp_path_factory.mktemp("spoken") / "index", islice(source, 90), tiers=["word"], jobs=1)
    snapshot, reference = index.snapshot, Reference.read(corpus / "train/ref.rttm")
    transcripts = {row: reference.words_in(snapshot.utterances[row]) for row in snapshot.rows().tolist()}
    said = {word.word for words in transcripts.values() for word in words if len(word.word) > 3}
    terms = sorted(word for word in said if snapshot.vocabulary().find(word)) + ["of the", "in the", "it was"]
    hits = index.search(terms, exact=True, normalise="none")
    speakers = {row: f"speaker {row // 15}" for row in transcripts}
    return TrainingData(snapshot, hits, align(hits, reference).correct, transcripts, speakers)
