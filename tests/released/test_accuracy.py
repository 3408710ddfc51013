"""The default search's accuracy is pinned. A change may move the pin up; version 0.1.0 had 0.6126."""

import pytest

import kwsfst

ATWV = 0.6157


def test_the_default_search_keeps_its_atwv_on_a_quarter_of_dev(corpus, tmp_path):
    lattices = kwsfst.read_lattices(corpus / "dev/lat.1.gz", words=corpus / "lang/words.txt", acoustic_scale=0.05)
    index = kwsfst.Index.build(tmp_path / "index", lattices, lexicon=corpus / "lang/lexicon.txt")
    hits = index.search(kwsfst.read_terms(corpus / "dev/kwlist.xml"))
    assert kwsfst.score(hits, corpus / "dev/ref.rttm").atwv == pytest.approx(ATWV, abs=0.002)
