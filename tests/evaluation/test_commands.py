import csv
import io
import json
import shutil

import numpy as np
import pytest
from pytest import approx

from kwsfst.errors import InputError
from kwsfst.evaluation import Reference, compare, plot, score, write_alignment
from kwsfst.formats.hit_lists import read_hits
from kwsfst.values.term import Term
from tests.evaluation.cases import hits_of, nist, said

SPLIT, ASCII, HYPHENS = "--split-characters", "--keep-ascii", "--delete-hyphens"


@pytest.fixture(scope="module")
def kaldi(corpus):
    dev = corpus / "dev"
    reference = Reference.read(dev / "ref.rttm")
    return score(dev / "kaldi.kwslist.xml", reference, dev / "ecf.xml", dev / "kwlist.xml"), reference


@pytest.mark.parametrize(
    "ecf, name, options, expected",
    [
        ("test5.short", "test5", [], (25, 17, 0, 0.6333, 0.6333)),
        ("test5", "test5", [], (35, 17, 10, -36.6813, 0.2)),
        ("test9", "test9", [], (7, 6, 4, -73.15, 0.5833)),
        ("test3.scoring", "test3", [], (16, 12, 12, 0.1811, 0.263)),
        ("test8", "test8.cantonese", [], (2, 1, 0, 0.5, 0.5)),
        ("test8", "test8.cantonese", [SPLIT], (6, 3, 0, 0.5, 0.5)),
        ("test8", "test8.cantonese", [SPLIT, ASCII], (4, 3, 0, 0.75, 0.75)),
        ("test8", "test8.cantonese", [SPLIT, HYPHENS], (8, 4, 0, 0.5, 0.5)),
        ("test8", "test8.cantonese", [SPLIT, ASCII, HYPHENS], (5, 4, 0, 0.8, 0.8)),
    ],
)
def test_nists_cases_score_as_kwseval_scores_them(cli, samples, ecf, name, options, expected):
    values = json.loads(cli("score", *nist(samples, name, ecf), *options, "--json").out)
    assert [values[key] for key in ("targets", "correct", "false_alarms", "atwv", "mtwv")] == approx(expected, abs=5e-5)


def test_kaldis_hits_score_as_the_corpus_says(kaldi):
    report, _ = kaldi
    groups = [report, *report.by_attribute("OOV").values()]
    assert [group.atwv for group in groups] == approx([0.4467, 0.5902, 0.1775], abs=5e-5)
    assert [group.mtwv for group in groups] == approx([0.4501, 0.5954, 0.1880], abs=5e-5)


def test_no_digit_depends_on_the_order_of_hits_even_when_they_tie(kaldi, corpus):
    hits = kaldi[0].alignment.hits
    hits = hits.replace(score=np.round(hits.score, 1))
    results = []
    for order in (np.arange(len(hits)), np.random.default_rng(0).permutation(len(hits))):
        report, rows = score(hits[order], kaldi[1], corpus / "dev/ecf.xml"), io.StringIO()
        write_alignment(report.alignment, rows)
        results.append((report.as_dict(resamples=50), rows.getvalue()))
    assert results[0] == results[1]


def test_the_table_shows_totals_attributes_and_terms(cli, samples):
    rows = [line.split() for line in cli("score", *nist(samples, "test5"), "--per-term").out.splitlines()]
    assert ["ATWV", "-36.6813"] in [row[:2] for row in rows]
    assert ["Characters", "=", "7", "1", "5", "2", "5"] in [row[:7] for row in rows]
    assert ["TERM-01", "yes", "15", "10", "2", "5"] in [row[:6] for row in rows]


def test_the_alignment_has_a_row_for_every_hit_and_miss():
    hits = hits_of(("=a", 1, 2, 0.9), ("=a", 5, 6, 0.2), ("=a", 9, 10, 0.8), ("=a", 20, 21, 0.1))
    rows = io.StringIO()
    write_alignment(score(hits, said(("=a", 1, 2), ("=a", 5, 6), ("=a", 30, 31))).alignment, rows)
    table = list(csv.DictReader(io.StringIO(rows.getvalue())))
    assert [row["alignment"] for row in table] == ["CORR", "MISS", "FA", "CORR!DET", "MISS"]
    assert (table[4]["term"], table[4]["ref_bt"], table[4]["sys_bt"]) == ("'=a", "30.000", "")


def test_a_search_with_no_hits_scores_zero(tmp_path):
    report = score(hits_of(terms=["yes"]), said(("yes", 1, 2)))
    values = report.as_dict(per_term=True)
    assert [values[key] for key in ("atwv", "mtwv", "otwv", "stwv", "fom", "precision")] == [0, 0, 0, 0, 0, None]
    for kind in ("det", "roc", "reliability"):
        plot(report, tmp_path / f"{kind}.svg", kind)


def test_terms_that_are_never_spoken_give_null_and_a_warning(caplog):
    values = score(hits_of(("no", 1, 2, 1)), said(("yes", 1, 2))).as_dict(per_term=True)
    assert (json.loads(json.dumps(values, allow_nan=False))["atwv"], values["unspoken_false_alarms"]) == (None, 1)
    assert "no term occurs" in caplog.text


def test_a_kwlist_adds_the_terms_that_were_not_searched():
    reference = said(("yes", 1, 2), ("no", 3, 4))
    report = score(hits_of(("yes", 1, 2, 1)), reference, kwlist=[Term("no"), Term("yes")])
    assert report.atwv == 0.5
    with pytest.raises(InputError, match="same terms"):
        compare(report, score(hits_of(("yes", 1, 2, 1)), reference))


def test_a_duration_stands_in_for_the_ecf(cli, samples, tmp_path):
    arguments = [*nist(samples, "test8.cantonese")[:-2], "--json"]
    (tmp_path / "utt2dur").write_text("file 30\nFILE01 20\n")
    assert json.loads(cli("score", *arguments, "--utt2dur", tmp_path / "utt2dur").out)["duration"] == 50
    guessed = cli("score", *arguments)
    assert json.loads(guessed.out)["duration"] == approx(29.4)
    assert "no ECF or duration" in guessed.err


def test_two_systems_are_compared_and_share_the_plots(cli, samples, tmp_path):
    hits, *others = nist(samples, "test5")
    cli("fuse", hits, "--threshold", 2, "-o", tmp_path / "silent.csv")
    plots = [word for kind in ("plot", "roc", "reliability") for word in (f"--{kind}", tmp_path / f"{kind}.svg")]
    result = cli("score", hits, tmp_path / "silent.csv", *others, "--json", *plots, "--name", "$a$", "--name", "_b")
    assert json.loads(result.out)["comparisons"][0]["atwv"]["mean"] == approx(36.6813, abs=5e-5)
    for path in plots[1::2]:
        assert "$a$: " in path.read_text()
        assert "_b: " in path.read_text()


def test_a_reference_of_other_speech_is_refused(cli, samples):
    arguments = nist(samples, "test5")
    arguments[2] = samples / "nist/test8.cantonese.rttm"
    result = cli("score", *arguments)
    assert (result.status, result.out) == (1, "")
    assert "shares no file" in result.err


def test_no_output_overwrites_an_input(cli, samples, tmp_path):
    hits, *others = nist(samples, "test5")
    copy = shutil.copyfile(hits, tmp_path / "hits.xml")
    assert cli("score", copy, *others, "--alignment", copy).status == 1
    assert copy.read_bytes() == hits.read_bytes()


def test_fuse_takes_lists_of_different_formats(cli, samples, tmp_path):
    hits = nist(samples, "test5")[0]
    cli("fuse", hits, "--normalise", "sto", "-o", tmp_path / "sto.jsonl")
    cli("fuse", hits, tmp_path / "sto.jsonl", "--weight", 1, "--weight", 3, "-o", tmp_path / "fused.xml")
    original, fused = read_hits(hits).ranked(), read_hits(tmp_path / "fused.xml")
    shares = original.score / np.bincount(original.term, original.score)[original.term]
    assert fused.score == approx((original.score + 3 * shares) / 4)
    assert "--duration" in cli("fuse", hits, "--normalise", "kst").err


def test_kst_of_kaldis_posteriors_takes_kaldis_decisions(cli, corpus, kaldi, tmp_path):
    rows = [line.split() for line in (corpus / "dev/kaldi-hits.txt").read_text().splitlines()]
    report = kaldi[0]
    known = {term.id for term in report.alignment.hits.terms if term.attributes["OOV"] == "0"}
    lines = ["kwid,recording,start,end,score", *(",".join(row) for row in rows if row[0] in known)]
    (tmp_path / "raw.csv").write_text("\n".join(lines))
    cli("fuse", tmp_path / "raw.csv", "--normalise", "kst", "--duration", report.duration, "-o", tmp_path / "kst.csv")
    ours, theirs = (
        {(hit.kwid, hit.recording) for hit in hits[hits.decision] if hit.kwid in known}
        for hits in (read_hits(tmp_path / "kst.csv"), report.alignment.hits)
    )
    # Kaldi merges a few duplicates before it normalises.
    assert len(ours & theirs) > 0.97 * len(ours | theirs)
