import io
from itertools import islice

import pytest
from lxml import etree

from kwsfst.api.index import Index
from kwsfst.evaluation import Reference, align, score
from kwsfst.formats.hit_lists import write_hits
from kwsfst.ingest.finder import read_lattices


@pytest.fixture(scope="module")
def minute(corpus, tmp_path_factory):
    """An index of about a minute of real speech, and the reference of the whole split."""
    lattices = read_lattices(corpus / "dev/lat.1.gz", words=corpus / "lang/words.txt", acoustic_scale=0.05)
    index = Index.build(tmp_path_factory.mktemp("minute") / "idx", list(islice(lattices, 4)), tiers=["word"], jobs=1)
    return index, Reference.read(corpus / "dev/ref.rttm")


def test_search_accepts_the_plainly_spoken_words_of_a_minute_of_speech(minute):
    index, reference = minute
    spoken = [word.word for utterance in index.snapshot.utterances for word in reference.words_in(utterance)]
    hits = index.search(sorted(set(spoken)), exact=True)
    plain = align(hits, reference).correct & (hits.posterior > 0.7)
    assert hits.duration < 120
    assert plain.sum() > 10
    assert hits.decision[plain].all()
    assert not hits.decision[hits.posterior < 0.02].any()
    assert score(hits, reference).targets == len(spoken)


def test_a_kwslist_counts_the_words_that_the_index_lacks(minute):
    stream = io.StringIO()
    write_hits(minute[0].search(["the night", "the pulchinellos"], exact=True), stream, "kwslist")
    assert [term.get("oov_count") for term in etree.fromstring(stream.getvalue().encode())] == ["0", "1"]
