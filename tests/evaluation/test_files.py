import csv
import io
import json
import math

import numpy as np
import pytest
from lxml import etree

from kwsfst.errors import InputError
from kwsfst.evaluation import Reference
from kwsfst.formats.hit_lists import FORMATS, read_hits, write_hits
from kwsfst.formats.nist.ecf import Excerpt, read_ecf, write_ecf
from kwsfst.formats.nist.kwlist import read_kwlist, write_kwlist
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance

TERMS = [Term("=1+1", "K<1>"), Term('r&d, "new"', "K&2"), Term("'em 听", "K3"), Term("'=x", "K4"), Term("none", "K5")]
HITS = Hits.from_columns(
    TERMS,
    [Utterance("call-7", "call&co", "2", offset=100.0)],
    term=[0, 1, 2, 3],
    utterance=[0, 0, 0, 0],
    start=[100.5, 101.0, 102.25, 103.0],
    end=[101.0, 101.5, 103.0, 103.0],
    posterior=[0.5, 1.0, 0.25, 0.0],
    score=[0.75, 1.0, 1e-9, 0.0],
    matched=["-one", "are and d", "them", ""],
)
KWSLIST = '<kwslist>\n<detected_kwlist kwid="{}">\n<kw {}/>\n</detected_kwlist>\n</kwslist>'
KW = 'file="a" channel="1" tbeg="1" dur="1" score="0.5" decision="YES"'


def written(hits, form, explain=False):
    stream = io.StringIO()
    write_hits(hits, stream, form, explain)
    return stream.getvalue()


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    return tmp_path / "file"


def validate(samples, kind, text):
    etree.XMLSchema(file=str(samples / f"nist/KWSEval-{kind}.xsd")).assertValid(etree.fromstring(text.encode()))


@pytest.mark.parametrize("hits", [HITS, HITS[:0], Hits.from_columns([], [])])
def test_a_kwslist_passes_nists_schema_with_or_without_hits(samples, hits):
    text = written(hits, "kwslist")
    validate(samples, "kwslist", text)
    assert [term.get("kwid") for term in etree.fromstring(text.encode())] == [term.id for term in hits.terms]


def test_a_written_kwlist_and_ecf_pass_nists_schemas_and_read_back(samples, tmp_path):
    terms, excerpts = [*TERMS, Term("a<b", "K6", {"Kind": "x&y"})], (Excerpt("a&b", "1", 1.5, 9.0, "cts"),)
    kwlist, ecf = io.StringIO(), io.StringIO()
    write_kwlist(terms, kwlist)
    write_ecf(excerpts, ecf)
    validate(samples, "kwlist", kwlist.getvalue())
    validate(samples, "ecf", ecf.getvalue())
    assert read_kwlist(saved(tmp_path, kwlist.getvalue())) == terms
    assert read_ecf(saved(tmp_path, ecf.getvalue())).excerpts == excerpts


@pytest.mark.parametrize("form", ["jsonl", "csv"])
@pytest.mark.parametrize("terms", [TERMS, None])
def test_hits_read_back_as_they_were_written(tmp_path, form, terms):
    assert list(read_hits(saved(tmp_path, written(HITS, form)), terms)) == list(HITS)
    assert not len(read_hits(saved(tmp_path, written(HITS[:0], form)), terms))


def test_a_kwslist_keeps_places_times_scores_and_decisions(tmp_path):
    expected = [hit._replace(utterance="call&co", posterior=hit.score, matched="") for hit in HITS]
    assert list(read_hits(saved(tmp_path, written(HITS, "kwslist")), TERMS)) == expected


def test_json_lines_hold_the_known_features():
    hits = HITS.with_features({"a": [np.nan, 1, 2, np.nan], 'b"': [3, np.nan, 4.5, np.nan]})
    assert list(map(json.loads, written(hits, "jsonl", True).splitlines())) == [hit.as_dict(True) for hit in hits]
    rows = list(csv.DictReader(io.StringIO(written(hits, "csv", True))))
    assert [row['b"'] for row in rows] == ["3", "", "4.5", ""]


@pytest.mark.parametrize("wrap", [list, lambda hits: {"hits": hits, "total": 4}])
def test_a_json_list_of_hits_is_read_too(tmp_path, wrap):
    text = json.dumps(wrap([hit.as_dict() for hit in HITS]), indent=2)
    assert list(read_hits(saved(tmp_path, text), TERMS)) == list(HITS)


def test_another_kwlist_with_the_same_ids_is_noticed(tmp_path, caplog):
    read_hits(saved(tmp_path, written(HITS[:1], "jsonl")), [Term("other", "K<1>")])
    assert "'=1+1' here, but 'other' in the term list" in caplog.text


def test_a_spreadsheet_takes_no_term_for_a_formula():
    rows = list(csv.DictReader(io.StringIO(written(HITS, "csv"))))
    assert (rows[0]["term"], rows[0]["matched"], rows[2]["term"]) == ("'=1+1", "'-one", "'em 听")


def test_a_spreadsheets_semicolons_and_decimal_commas_are_read(tmp_path):
    text = "My hits\r\nTerm;Recording;Start;End;Score;Decision\r\nnone;a;1,5;2;0,25;TRUE\r\n;;;;;\r\n"
    (hit,) = read_hits(saved(tmp_path, text, "utf-16"), TERMS)
    assert (hit.kwid, hit.start, hit.score, hit.decision) == ("K5", 1.5, 0.25, True)


def test_kaldis_lines_count_frames_from_the_utterance_and_a_ctm_seconds_from_the_recording():
    kwid, utterance, start, end, cost = written(HITS[:1], "kaldi").split()
    assert (kwid, utterance, start, end, float(cost)) == ("K<1>", "call-7", "50", "100", pytest.approx(math.log(2)))
    assert written(HITS[2:3], "ctm") == "call&co 2 102.250 0.750 'em_听 1e-09\n"


@pytest.mark.parametrize("form", FORMATS)
def test_a_nan_score_is_never_written(form):
    with pytest.raises(InputError, match="NaN"):
        written(HITS.replace(score=np.full(4, np.nan)), form)


def test_a_kwlist_gives_attributes_language_and_case(samples):
    english, cantonese = (read_kwlist(samples / f"nist/{name}.kwlist.xml") for name in ("test9", "test8.cantonese"))
    assert (english[0].text, english[0].attributes["NGram"], english[0].keep_case) == ("yes", "1-grams", False)
    assert (cantonese[0].text, cantonese.language, cantonese[0].keep_case) == ("听到", "cantonese", True)


@pytest.mark.parametrize(
    "head, encoding",
    [
        ('<kwlist encoding="GB2312">', "gb2312"),
        ('<?xml version="1.0" encoding="GBK"?><kwlist>', "gbk"),
        ('\n<?xml version="1.0" encoding="UTF-8"?><kwlist encoding="UTF-8">', "utf-16"),
    ],
)
def test_a_kwlist_is_read_in_the_encoding_that_it_shows(tmp_path, head, encoding):
    path = saved(tmp_path, f'{head}<kw kwid="1"><kwtext>北京</kwtext></kw></kwlist>', encoding)
    assert read_kwlist(path)[0].text == "北京"


@pytest.mark.parametrize("entity", ['"expanded"', 'SYSTEM "other.txt"'])
def test_entities_are_refused(tmp_path, entity):
    text = f'<!DOCTYPE kwlist [<!ENTITY e {entity}>]><kwlist><kw kwid="1"><kwtext>&e;</kwtext></kw></kwlist>'
    with pytest.raises(InputError, match="entities are never expanded"):
        read_kwlist(saved(tmp_path, text))


@pytest.mark.parametrize(
    "text, message",
    [
        (KWSLIST.format("K3", KW)[:-4], "line 5: malformed XML"),
        (KWSLIST.format("K9", KW), "line 2: the term id K9 is not in the kwlist"),
        (KWSLIST.format("K3", KW.replace("0.5", "NaN")), "line 3: the score is NaN"),
        (KWSLIST.format("K3", KW.replace('dur="1"', 'dur="-1"')), "line 3: the duration is '-1'"),
        (KWSLIST.format("K3", KW.replace('dur="1"', "")), "line 3: this <kw> lacks 'dur'"),
        (KWSLIST.format("K3", KW.replace("YES", "maybe")), "line 3: the decision is 'maybe'"),
        ("<ecf></ecf>", "expected <kwslist>"),
        ('{"kwid": "K3", "recording": "a", "start": 1, "end": 2, "score": NaN}', "line 1: the score is NaN"),
        ('{"kwid": "K3", "recording": "a", "start": 1, "end": 2, "score": 1}\n{"kw', "line 2: malformed JSON"),
        ('{"kwid": "K3"}', "no recording, start, end, score"),
        ("kwid,recording,start,end,score\nK3,a,2,1,1", "line 2: this hit ends before it starts"),
        ("kwid,recording,start,end,score\nK3,a,1,5,2,0,5", "line 2: malformed CSV"),
        ("K3 a 10 20 0.5", "not a kwslist"),
    ],
)
def test_bad_hits_are_named_by_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as raised:
        read_hits(saved(tmp_path, text), TERMS)
    assert raised.value.file == tmp_path / "file"


@pytest.mark.parametrize(
    "read, text, message",
    [
        (read_kwlist, '<kwlist><kw kwid="1"><kwtext>a</kwtext></kw>\n<kw kwid="1"/></kwlist>', "line 2: the id 1"),
        (read_kwlist, '<kwlist><kw kwid="1"><kwtext> </kwtext></kw></kwlist>', "term 1 has no text"),
        (read_kwlist, '<kwlist><kw kwid="1"><kwtext>a <b>c</b></kwtext></kw></kwlist>', "no <b>"),
        (read_kwlist, '<kwlist compareNormalize="upper"/>', "compareNormalize"),
        (read_ecf, "<ecf/>", "no excerpts"),
        (read_ecf, '<ecf><excerpt audio_filename="a" channel="1" tbeg="x" dur="1"/></ecf>', "line 1: tbeg must be"),
        (Reference.read, "SPEAKER a 1 0 5 <NA> <NA> A <NA>", "no LEXEME lines"),
        (Reference.read, "LEXEME a 1 0 1 so lex A <NA>\nLEXEME a 1 1 1", "line 2: expected"),
        (Reference.read, "LEXEME a 1 <NA> 1 so lex A <NA>", "line 1: the start is '<NA>'"),
        (Reference.read, "LEXEME a 1 0 1 New York lex 7 <NA>", "has 10 fields"),
        (Reference.read, "a 1 0 1 New York", "a line of its own"),
        (Reference.read, "utt1 hello world", "needs the time of every word"),
    ],
)
def test_bad_term_lists_and_references_are_named_by_cause(tmp_path, read, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, text))
