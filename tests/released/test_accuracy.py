"""The default search stays as accurate as it was in version 0.1.0."""

import pytest

import kwsfst

RELEASED_ATWV = 0.6126


def test_the_default_search_keeps_its_atwv_on_a_quarter_of_dev(corpus, tmp_path):
    lattices = kwsfst.read_lattices(corpus / "dev/lat.1.gz", words=corpus / "lang/words.txt", acoustic_scale=0.05)
    index = kwsfst.Index.build(tmp_path / "index", lattices, lexicon=corpus / "lang/lexicon.txt")
    hits = index.search(kwsfst.read_terms(corpus / "dev/kwlist.xml"))
    assert kwsfst.score(hits, corpus / "dev/ref.rttm").atwv == pytest.approx(RELEASED_ATWV, abs=0.002)
