import gzip
import math
import struct

import pytest

from tests.kaldi.writers import SMALL, Arc, archive, binary

YES, NO = math.log1p(math.exp(-1)), math.log1p(math.exp(1))
PROXIES = "K \n0 1 1 1 2\n0 1 2 2 0.25\n0 2 0 0 3\n2 1 1 1\n1 3 3 3\n3 0.5\n\n"


@pytest.fixture
def search(cli, tmp_path, monkeypatch):
    """Runs the pipelines of make_index.sh and search_index.sh, and gives the rows of results."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "utter_id").write_text("a 7\nb 9\n")
    (tmp_path / "lat").write_bytes(archive({"a": SMALL}))

    def call(keywords, *options, index_options=()):
        (tmp_path / "keywords").write_bytes(keywords if isinstance(keywords, bytes) else keywords.encode())
        usual = "--max-states-scale=4", "--allow-partial=true", "--strict=true"
        steps = [
            ("lattice-to-kws-index", *usual, *index_options, "ark:utter_id", "ark:cat lat|", "ark:part"),
            ("kws-index-union", "--skip-optimization=false", "--max-states=1000000", "ark:part", "ark:|gzip -c > i.gz"),
            ("kws-search", "--negative-tolerance=-1", *options, "ark:gzip -cdf i.gz|", "ark:keywords")
            + ("ark,t:|gzip -c > result.gz", "ark,t:stats"),
        ]
        for step in steps:
            result = cli("kaldi", *step)
            assert result.status == 0, result.err
        return rows(gzip.decompress((tmp_path / "result.gz").read_bytes()).decode())

    return call


def rows(text):
    return [
        (key, *(pytest.approx(float(n), abs=1e-4) for n in rest)) for key, *rest in map(str.split, text.splitlines())
    ]


def test_results_are_kaldis_rows_of_ids_frames_and_costs(search, tmp_path):
    phrase = binary([Arc(0, 1, 2), Arc(1, 2, 3), Arc(2, None)], "standard")
    keywords = b"K1 \n0 1 1 1\n1\n\nK2 " + phrase + b"absent \n0 1 70000 70000\n1\n\nempty \n\n"
    assert search(keywords) == [("K1", 7, 0, 30, YES), ("K2", 7, 0, 60, NO)]
    assert rows((tmp_path / "stats").read_text())[1] == ("K2", 7, 0, 60, NO, 0, 2, 3, 0)


def test_each_proxy_has_its_own_row_at_its_least_cost(search):
    assert search(PROXIES) == [("K", 7, 0, 60, NO + 0.75), ("K", 7, 0, 60, YES + 2.5)]


@pytest.mark.parametrize("option", ["--nbest=1", "--keyword-nbest=1", "--keyword_beam=1"])
def test_pruning_keeps_the_best(search, option):
    assert search(PROXIES, option) == [("K", 7, 0, 60, NO + 0.75)]


def test_a_keyword_may_have_a_cycle(search):
    assert search("K \n0 0 4 4 1\n0 1 3 3 0.5\n1\n\n") == [("K", 7, 40, 60, 0.5)]


@pytest.mark.parametrize("frames, expected", [(30, [("K", 7, 0, 180, YES)]), (27, [])])
def test_subsampling_scales_times_and_the_longest_pause(search, frames, expected):
    factor = "--frame-subsampling-factor=3"
    found = search("K \n0 1 1 1\n1 2 3 3\n2\n\n", factor, index_options=[factor, f"--max-silence-frames={frames}"])
    assert found == expected


def test_a_union_holds_all_its_indices_and_results_may_be_binary(search, cli, tmp_path):
    search("K \n0 1 3 3\n1\n\n")
    (tmp_path / "lat").write_bytes(archive({"unlisted": SMALL, "b": SMALL}))
    assert "unlisted" in cli("kaldi", "lattice-to-kws-index", "ark:utter_id", "ark:lat", "ark:second").err
    assert cli("kaldi", "kws-index-union", "ark:cat part second |", "ark:both").status == 0
    assert cli("kaldi", "kws-search", "ark:both", "ark:keywords", "ark:result").status == 0
    entries = list(struct.iter_unpack("<4sbi" + "bd" * 4, (tmp_path / "result").read_bytes()))
    assert sorted(entry[:3] + entry[4:9:2] for entry in entries) == [(b"K \0B", 4, 4, u, 40, 60) for u in (7, 9)]


def test_no_lattices_is_a_failure_only_when_strict(search, cli, tmp_path):
    (tmp_path / "none").touch()
    arguments = "ark:utter_id", "ark:none", "ark:part"
    assert cli("kaldi", "lattice-to-kws-index", "--strict", "--verbose=1", *arguments).status == 1
    assert cli("kaldi", "lattice-to-kws-index", "--strict=false", *arguments).status == 0


@pytest.mark.parametrize(
    "damage, cause",
    [(lambda index: index[:-50], "cut short"), (lambda _: b"global " + binary(SMALL), "Kaldi's own indices")],
)
def test_an_index_that_is_cut_or_kaldis_own_is_refused(search, cli, tmp_path, damage, cause):
    search(PROXIES)
    (tmp_path / "part").write_bytes(damage((tmp_path / "part").read_bytes()))
    result = cli("kaldi", "kws-search", "ark:part", "ark:keywords", "ark:result")
    assert result.status == 1
    assert cause in result.err


def test_compute_atwv_prints_and_aligns_as_kaldi_does(cli, tmp_path):
    """The expected lines are those of Kaldi's compute-atwv for the same files."""
    (tmp_path / "ref").write_text("A 1 100 150 1\nA 1 400 450 1\nB 2 10 60 1\n")
    (tmp_path / "hyp").write_text("A 1 105 150 0.9\nA 1 110 160 0.6\nA 1 400 440 0.3\nB 1 10 60 0.2\nC 1 0 9 1\n")
    result = cli("kaldi", "compute-atwv", 10000, f"ark,t:{tmp_path}/ref", f"ark:{tmp_path}/hyp", tmp_path / "ali.csv")
    assert result.out.splitlines() == [
        "aproximate ATWV = 0.2000",
        "aproximate STWV = 0.5000",
        "aproximate MTWV = 0.4500",
        "aproximate MTWV threshold = 0.2500",
        "aproximate OTWV = 0.4500",
    ]
    assert (tmp_path / "ali.csv").read_text().splitlines()[1:] == [
        ",1,1,A,A,1,1.5,1.05,1.5,0.9,YES,CORR",
        ",1,1,A,A,,,1.1,1.6,0.6,YES,FA",
        ",1,1,A,A,4,4.5,4,4.4,0.3,NO,MISS",
        ",1,1,B,B,,,0.1,0.6,0.2,NO,CORR!DET",
        ",1,1,C,C,,,0,0.09,1,YES,FA",
        ",2,1,B,B,0.1,0.6,,,,,MISS",
    ]
