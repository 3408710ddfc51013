"""What a newcomer types by mistake gets an answer that says so."""

import json
import os
import pickle
import sys
from contextlib import contextmanager

import pytest

import kwsfst
from kwsfst.cli import main
from kwsfst.errors import DamagedIndexError, InputError, MissingExtraError, require
from kwsfst.evaluation.transcripts import transcripts_of

CTM = "call 1 1 0.4 credit 0.9\ncall 1 1.4 0.4 card 0.9\ncall 1 95 0.4 credit 0.8\n"
KWLIST = '<kwlist compareNormalize="lowercase"><kw kwid="K1"><kwtext>card</kwtext></kw></kwlist>'


@pytest.fixture
def here(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "call.ctm").write_text(CTM)
    (tmp_path / "terms.txt").write_text("credit\ncard\n")
    assert cli("index", "call.ctm", "-o", "calls.idx", "--tiers", "word")[::2] == (0, "calls.idx: added 1 utterance.\n")
    return tmp_path


@pytest.fixture
def search(here, cli):
    return lambda *arguments: cli("search", "calls.idx", *arguments)


def starts(result):
    return [json.loads(line)["start"] for line in result.out.splitlines()]


@pytest.mark.parametrize("limit, offset, expected", [(10**30, 0, [1, 95]), (2**63 - 1, 1, [95]), (1, 10**30, [])])
def test_a_page_may_be_of_any_size_and_anywhere(search, limit, offset, expected):
    assert starts(search("credit", "--limit", limit, "--offset", offset, "--format", "jsonl")) == expected


@pytest.mark.parametrize("time", ["90", "1:30", "0:01:30.00", "9e1"])
def test_a_time_is_seconds_or_as_the_table_shows_it(search, time):
    assert starts(search("credit", "--start", time, "--format", "jsonl")) == [95]
    assert starts(search("credit", "--end", time, "--format", "jsonl")) == [1]


@pytest.mark.parametrize("term, count", [("credit", 2), ("card", 1), ("card credit", 0)])
def test_a_json_file_is_one_document_that_reads_back(search, here, term, count):
    search(term, "-o", "hits.json", "--explain")
    assert [hit["term"] for hit in json.loads((here / "hits.json").read_text())] == [term] * count
    assert len(kwsfst.read_hits("hits.json")) == count


def test_a_dash_is_standard_output(search, here):
    assert starts(search("card", "-o", "-", "--format", "jsonl")) == [1.4]
    assert not (here / "-").exists()


def test_a_term_given_twice_is_searched_once(search):
    listed = search("card", "card", "--kwlist", "terms.txt", "--format", "kwslist").out
    assert listed.count('kwid="card"') == listed.count('kwid="credit"') == 1


@contextmanager
def piped(content):
    reader, writer = os.pipe()
    os.write(writer, content.encode())
    os.close(writer)
    yield f"/dev/fd/{reader}"
    os.close(reader)


@pytest.mark.parametrize("content", ["card\n", KWLIST])
def test_a_term_list_may_come_through_a_pipe(search, content):
    with piped(content) as path:
        assert starts(search("--kwlist", path, "--format", "jsonl")) == [1.4]


@pytest.mark.parametrize("content", [CTM, "call credit card credit\n", 'call "credit card," ... credit?\n'])
def test_a_reference_may_be_piped_and_punctuated(here, content):
    with piped(content) as path:
        (words,) = transcripts_of(kwsfst.Index.open("calls.idx").snapshot, path).values()
    assert [(word, round(start)) for word, start, _ in words] == [("credit", 1), ("card", 1), ("credit", 95)]


def test_a_missing_extra_gives_the_command_that_installs_it():
    with pytest.raises(MissingExtraError, match=r'pip install "(kwsfst|\.)\[plot\]"'):
        require("a_package_that_is_absent", "plot")


@pytest.mark.parametrize(
    "arguments, status, message",
    [
        (["card", "--recording", "call.wav"], 0, "no recording 'call.wav'. Its recordings have names such as 'call'"),
        (["card", "--speaker", "a"], 0, "--utt2spk"),
        (["card", "--threshold", "50"], 0, "accepts nothing"),
        (["terms.txt"], 0, "pass --kwlist"),
        (["card", "-o", "hits.xlsx"], 0, "--format"),
        (["card", "--start", "noon"], 1, "--start takes seconds"),
        (["card", "--end", "1:-30"], 1, "--end takes seconds"),
        (["@x", "--list", "x=terms.txt"], 1, "Add --pattern"),
        (["caf\udce9", "-o", "hits.csv"], 1, "not UTF-8"),
        (["card", "-o", "calls.idx"], 1, "this is a folder"),
        (["--kwlist", "terms.txt", "-o", "./terms.txt"], 1, "already reads"),
    ],
)
def test_a_mistaken_search_says_what_to_change(search, here, arguments, status, message):
    result = search(*arguments)
    assert result.status == status
    assert message in result.err
    assert (here / "terms.txt").read_text() == "credit\ncard\n"


def test_a_sound_search_prints_only_its_hits(search):
    assert search("card", "--recording", "call", "-o", "hits.txt") == (0, "", "")


@pytest.mark.parametrize(
    "content, arguments, status, message",
    [
        ("call 1 9 0.4 debit\n", ["call.ctm", "other"], 0, "utterance call comes twice"),
        ("", ["call.ctm", "--tiers", "word,phone", "--language", "es"], 0, "Pass --lexicon"),
        ("gato G A T O\nperro P E R O\n", ["call.ctm", "--lexicon", "other"], 0, "hardly any of the recogniser's"),
        ("talk talk.wav\n", ["call.ctm", "--audio", "other"], 0, "such as 'talk', not 'call'"),
        ("", ["call.ctm", "--acoustic-scale", "12"], 0, "pass 0.0833"),
        ("", ["call.ctm", "--acoustic-scale", "1e300"], 1, "at most"),
        ("", ["call.ctm", "--word-penalty", "-1e30"], 1, "at most"),
        ("", ["call.ctm", "--frame-shift", "1e-30"], 1, "is in seconds"),
        ("", ["call.ctm", "--model", "other"], 1, "Pass the model to search"),
    ],
)
def test_inputs_that_do_not_belong_together_are_named(here, cli, content, arguments, status, message):
    (here / "other").write_text(content)
    (here / "talk.wav").touch()
    result = cli("index", *arguments, "-o", "new.idx")
    assert result.status == status
    assert message in result.err
    assert "--replace" not in result.err


@pytest.mark.parametrize("name, warned", [("call", False), ("call-1", True)])
def test_phones_of_no_indexed_utterance_get_a_warning(here, cli, name, warned):
    (here / "phones.ctm").write_text(f"{name} 1 1 0.1 K\n{name} 1 1.1 0.1 R\n")
    assert ("share no utterance" in cli("index", "phones.ctm", "-o", "calls.idx", "--unit", "phone").err) == warned


@pytest.mark.parametrize("error, message", [(MemoryError(), "not enough memory"), (KeyError("x"), "KWSFST_TRACEBACK")])
def test_an_unforeseen_failure_is_one_line(monkeypatch, capsys, error, message):
    def fail(arguments):
        raise error

    monkeypatch.delenv("KWSFST_TRACEBACK", raising=False)
    monkeypatch.setattr(main, "run", fail)
    for name in ("freeze", "set_threshold"):
        monkeypatch.setattr(main.gc, name, lambda *_: None)
    monkeypatch.setattr(sys, "argv", ["kwsfst"])
    with pytest.raises(SystemExit, match="1"):
        main.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_python_takes_options_as_the_command_line_writes_them(here, monkeypatch):
    monkeypatch.setenv("HOME", str(here))
    index = kwsfst.Index.build("~/own.idx", kwsfst.read_lattices("~/call.ctm"), tiers="word,grapheme")
    assert index.path == here / "own.idx"
    assert index.info()["units"]["word"]["derived_tiers"] == ["grapheme"]
    assert len(kwsfst.Index.merge("merged.idx", "~/own.idx").search("credit", tiers="word")) == 2
    with pytest.raises(InputError, match="whole numbers"):
        index.search("credit", limit=1.5)


def test_python_takes_ids_paths_and_a_lone_pronunciation(here):
    index = pickle.loads(pickle.dumps(kwsfst.Index.open("calls.idx")))
    for name in ("hits.csv", "hits.xml", "hits.json", "hits"):
        kwsfst.write_hits(index.search({"K1": "card"}, start=None, end=None), name)
        assert [(hit.kwid, hit.start) for hit in kwsfst.read_hits(name)] == [("K1", 1.4)]
    assert (here / "hits.csv").read_text().startswith("term,kwid,")
    assert kwsfst.Term("card", pronunciations="K AA R D") == kwsfst.Term("card", pronunciations=["K AA R D"])


def test_a_rescorer_that_gives_no_number_is_named(here):
    def broken(hits):
        return hits.replace(score=hits.score * float("nan"))

    with pytest.raises(InputError, match="broken gave a score"):
        kwsfst.Index.open("calls.idx").search("card", rescorers=[broken], normalise="none")


def test_opening_reads_only_the_head_of_a_long_manifest(here):
    manifest = here / "calls.idx" / "manifest.json"
    long = manifest.read_bytes() + b"x" * 20_000
    manifest.write_bytes(long)
    index = kwsfst.Index.open("calls.idx")
    with pytest.raises(DamagedIndexError):
        index.search("card")
    manifest.write_bytes(
        long.replace(b'"format_version":2', b'"format_version":3').replace(b"x" * 20_000, b" " * 20_000)
    )
    with pytest.raises(InputError, match="format version 3"):
        kwsfst.Index.open("calls.idx")
