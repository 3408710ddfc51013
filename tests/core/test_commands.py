"""index, search, info and export, from the command line."""

import csv
import gzip
import io
import json
import math
from collections import Counter

import pytest

from kwsfst import Index, read_lattices
from kwsfst.formats.term_list import read_terms
from tests.core.paths import build, posteriors

WORDS = "<eps> 0\nmy 1\ncredit 2\ncard 3\ncart 4\nplease 5\n"


def entry(name, last="2 3 3 1.0986123,0,", extra=""):
    """A lattice in Kaldi's text form: my credit (cart | card) please, with 0.1 s for each word."""
    arcs = ["0 1 1 0,0,", "1 2 2 0,0,", "2 3 4 0,0,", last, "3 4 5 0,0,", *([extra] if extra else [])]
    return "\n".join([name, *(arc + "_".join("1" * 10) for arc in arcs), "4 0,0,", "", ""])


@pytest.fixture
def index(cli, tmp_path, monkeypatch):
    """Runs `kwsfst index` on an archive's text. The index already holds call-1."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "words.txt").write_text(WORDS)

    def run(archive, *more, output="calls.idx"):
        (tmp_path / "lat.ark").write_bytes(archive if isinstance(archive, bytes) else archive.encode())
        return cli("index", "lat.ark", "-o", output, "--words", "words.txt", "--tiers", "word", *more)

    assert run(entry("call-1")).status == 0
    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def hits_of(cli, *arguments):
    result = cli("search", "calls.idx", "--exact", "--format", "jsonl", *arguments)
    assert result.status == 0
    return [json.loads(line) for line in result.out.splitlines()]


BAD = {
    "word id 9": entry("call-3", last="2 3 9 0,0,"),
    "cycle": entry("call-3", extra="3 1 1 0,0,"),
    "NaN": entry("call-3", last="2 3 3 nan,0,"),
    "no complete path": "call-3\n0 1 1 0,0,1\n2 0,0,\n\n",
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_lattice_is_named_and_leaves_the_index_as_it_was(index, tmp_path, cause):
    before = contents(tmp_path / "calls.idx")
    result = index(entry("call-2") + BAD[cause])
    assert result.status == 1
    assert all(part in result.err for part in ("lat.ark", "call-3", cause))
    assert contents(tmp_path / "calls.idx") == before


@pytest.mark.parametrize("data", [b"", b"\x89PNG\r\n\x1a\n\0\1\2", gzip.compress((entry("a") * 50).encode())[:-20]])
def test_a_file_that_cannot_be_read_makes_no_index(index, tmp_path, data):
    result = index(data, output="new.idx")
    assert result.status == 1
    assert "lat.ark" in result.err
    assert not (tmp_path / "new.idx").exists()


def test_skip_bad_goes_on_and_lists_what_it_skipped(index, cli):
    result = index(entry("call-2") + BAD["cycle"] + entry("call-4"), "--skip-bad")
    assert result.status == 0
    assert "call-3" in result.err
    assert sorted(hit["utterance"] for hit in hits_of(cli, "card")) == ["call-1", "call-2", "call-4"]


def test_an_utterance_is_never_doubled(index, cli):
    other = entry("call-1", last="2 3 3 0,0,")
    assert "2 already there" in index(other + entry("call-2") + entry("call-2")).err
    assert sorted((hit["utterance"], round(hit["posterior"], 3)) for hit in hits_of(cli, "card")) == [
        ("call-1", 0.25),
        ("call-2", 0.25),
    ]
    assert index(other, "--replace").status == 0
    assert [round(hit["posterior"], 3) for hit in hits_of(cli, "card")] == [0.5, 0.25]


def test_a_folder_of_other_files_is_not_written_to(index, tmp_path):
    for name in ("thesis.tex", "manifest.json"):
        (tmp_path / name[0]).mkdir()
        (tmp_path / name[0] / name).write_text("{}")
        result = index(entry("call-2"), output=name[0])
        assert result.status == 1
        assert "is not a" in result.err
        assert list(contents(tmp_path / name[0])) == [name]


def test_each_output_format_gives_the_hit(index, cli):
    (hit,) = hits_of(cli, "credit card", "--normalise", "none")
    quarter = pytest.approx(0.25, abs=1e-5)
    assert hit == {
        **{"term": "credit card", "kwid": "credit card", "matched": "credit card", "decision": False},
        **{"recording": "call-1", "channel": "1", "utterance": "call-1", "start": 0.1, "end": 0.3},
        **{"posterior": quarter, "score": quarter, "probability": quarter},
    }
    search = ("search", "calls.idx", "card", "--exact")
    (row,) = csv.DictReader(io.StringIO(cli(*search, "--format", "csv").out))
    assert (row["recording"], float(row["start"]), float(row["posterior"])) == ("call-1", 0.2, quarter)
    name, channel, start, length, word, _ = cli(*search, "--format", "ctm").out.split()
    assert (name, channel, float(start), float(length), word) == ("call-1", "1", 0.2, 0.1, "card")
    assert all(word in cli(*search).out for word in ("call-1", "my credit", "card", "please"))


def test_only_the_table_has_a_default_limit(index, cli):
    index("".join(entry(f"call-{n}") for n in range(2, 16)))
    assert len(hits_of(cli, "card")) == 15
    assert len(hits_of(cli, "card", "--limit", 4)) == 4
    assert cli("search", "calls.idx", "card", "--exact").out.count("call-") == 10
    assert cli("search", "calls.idx", "card", "--exact", "--limit", 0).out.count("call-") == 15


def test_info_counts_the_speech(index, cli):
    index(entry("call-2"))
    info = json.loads(cli("info", "calls.idx", "--json").out)
    assert (info["utterances"], info["seconds"], info["segments"]) == (2, 0.8, 2)
    assert "2 utterances" in cli("info", "calls.idx").out


@pytest.mark.parametrize("command", ["info", "verify", "compact", "search a", "remove a", "export -o a.fst"])
def test_a_missing_index_is_an_error_and_is_not_made(cli, tmp_path, command):
    name, *more = command.split()
    result = cli(name, tmp_path / "absent.idx", *more)
    assert result.status == 1
    assert "no such index" in result.err
    assert not list(tmp_path.iterdir())


def test_the_export_is_an_openfst_file_with_symbol_tables(index, cli):
    pynini = pytest.importorskip("pynini")
    assert cli("export", "calls.idx", "-o", "calls.fst").status == 0
    fst, words, outputs = (
        pynini.Fst.read("calls.fst"),
        *map(pynini.SymbolTable.read_text, ("calls.isyms", "calls.osyms")),
    )
    found = pynini.compose(pynini.accep("credit card", arc_type="log", token_type=words), fst)
    ((_, place, cost),) = pynini.arcmap(found, map_type="to_std").paths(output_token_type=outputs).items()
    assert place == "call-1 @0.100 @0.300"
    assert math.exp(-float(cost)) == pytest.approx(0.25, rel=1e-4)


def test_posteriors_agree_with_kaldis_on_real_lattices(corpus, tmp_path):
    dev = corpus / "dev"
    build(tmp_path / "index", read_lattices(dev / "lat.1.gz", words=corpus / "lang/words.txt", acoustic_scale=0.05))
    index, ours, kaldi = Index.open(tmp_path / "index"), Counter(), Counter()
    known, names = index.snapshot.vocabulary().find, {place.name for place in index.snapshot.utterances}
    terms = [term for term in read_terms(dev / "kwlist.xml") if all(map(known, term.words))]
    for hit in posteriors(index, terms):
        ours[hit.kwid, hit.utterance] += hit.posterior
    ids = {term.kwid for term in terms}
    for kwid, name, _, _, posterior in map(str.split, (dev / "kaldi-hits.txt").read_text().splitlines()):
        if kwid in ids and name in names:
            kaldi[kwid, name] += float(posterior)
    close = [abs(ours[pair] - kaldi[pair]) <= 0.01 for pair in ours.keys() | kaldi.keys()]
    assert len(close) > 2000
    assert sum(close) >= 0.995 * len(close)
