import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.api.index import Index
from kwsfst.errors import InputError
from kwsfst.ingest.finder import read_lattices
from tests.formats.reading import posteriors, read_one, said, timed

ROWS = st.lists(st.tuples(st.integers(0, 300), st.integers(0, 60), st.integers(1, 1000)), min_size=1, max_size=12)


@given(ROWS)
def test_a_ctms_confidences_are_its_posteriors_however_words_overlap(tmp_path_factory, rows):
    text = "".join(f"f 1 {a / 100:.2f} {d / 100:.2f} w{i} {p / 1000}\n" for i, (a, d, p) in enumerate(rows))
    lattice = read_one(tmp_path_factory.getbasetemp() / "random.ctm", text)
    assert posteriors(lattice) == pytest.approx({f"w{i}": row[2] / 1000 for i, row in enumerate(rows)}, rel=1e-4)
    assert said(lattice).split() == [f"w{i}" for i in sorted(range(len(rows)), key=lambda i: rows[i][0])]


@pytest.mark.parametrize(
    "content",
    [
        ";; a comment\nf 1 0.5 0.25 yes 0.8\n\nf 1 1.0 0.5 no -1\n",
        "file\tchannel\tstart\tduration\tword\tconfidence\nf\t1\t0.5\t0.25\tyes\t0.8\nf\t1\t1.0\t0.5\tno\n",
        '"f","1",0.5,0.25,"yes",0.8\n"f","1",1,0.5,"no",\n',
        "Results\nWord,End (s),Start (s),Notes,Conf\nyes,0.75,0.5,,0.8\nno,1.5,1,sure\n",
        "f;1;0,5;0,25;yes;0,8\nf;1;1;0,5;no;1\n",
        "f 1 1.0 0.5 no(2) NA lex spk\nf 1 0.5 0.25 yes;tag 0.8 lex spk\n",
    ],
)
def test_a_ctm_is_the_same_however_it_was_saved(tmp_path, content):
    lattice = read_one(tmp_path / "a.ctm", content.replace("\n", "\r\n").encode("utf-16"))
    assert timed(lattice) == [("yes", 0.5, 0.75), ("no", 1, 1.5)]
    assert posteriors(lattice) == pytest.approx({"yes": 0.8, "no": 1})


def test_alternatives_share_their_stretch(tmp_path):
    rows = ["0 0.2 i", "* * <ALT_BEGIN>", "0.2 0.1 do", "0.3 0.2 not", "* * <ALT>", "0.2 0.3 don't", "* * <ALT_END>"]
    lattice = read_one(tmp_path / "a.ctm", "".join(f"f A {row}\n" for row in rows))
    assert posteriors(lattice) == pytest.approx({"i": 1, "do": 0.5, "not": 0.5, "don't": 0.5})


def test_a_ctm_of_end_times_is_refused(tmp_path):
    with pytest.raises(InputError, match="end times"):
        read_one(tmp_path / "a.ctm", "".join(f"f 1 {i}.0 {i}.5 word\n" for i in range(9)))


@pytest.mark.parametrize("rows", ["u1 1 0.5 0.2 AH_B\nu2 1 1.0 0.2 B\n", "call B 10.5 0.2 AH\ncall B 21.0 0.2 B\n"])
def test_a_ctm_lands_in_the_same_utterances_by_segment_or_by_recording(tmp_path, rows):
    for name, content in {"ctm": rows, "segments": "u1 r 10 15\nu2 r 20 25\n", "files": "r call B\n"}.items():
        (tmp_path / name).write_text(content)
    options = {"segments": tmp_path / "segments", "reco2file_and_channel": tmp_path / "files", "unit": "phone"}
    assert [(lattice.place[:5], timed(lattice)) for lattice in read_lattices(tmp_path / "ctm", **options)] == [
        (("u1", "call", "B", 10, 5), [("AH", 0.5, 0.7)]),
        (("u2", "call", "B", 20, 5), [("B", 1, 1.2)]),
    ]


WORDS = [(" Pay", 0.0, 0.3, 0.9), (" 42", 0.3, 0.8, 1.0), (" dollars,", 0.8, 1.2, 0.4)]


def whisper_words(text="word", confidence="probability", strip=str):
    return [{text: strip(w), "start": start, "end": end, confidence: p} for w, start, end, p in WORDS]


def segment(words):
    return {"start": 0, "end": 1.2, "text": " Pay 42 dollars,", "words": words}


def token(text, start, end, p):
    return {"text": text, "offsets": {"from": start, "to": end}, "p": p}


ALIGNED = [{"word": "42"} if w["word"] == "42" else w for w in whisper_words("word", "score", str.strip)]
TOKENS = [("[_BEG_]", 0, 0, 0.9), (" Pay", 0, 300, 0.9), (" 42", 300, 800, 1), (" doll", 800, 1000, 0.8)]
TOKENS += [("ars", 1000, 1200, 0.5), (",", 1200, 1300, 0.3), ("[_TT_65]", 1300, 1300, 0.2)]
FLAVOURS = {
    "openai-whisper": {"text": "", "segments": [segment(whisper_words()) | {"tokens": [50364, 11]}]},
    "faster-whisper": [segment([[start, end, word, p] for word, start, end, p in WORDS])],
    "WhisperX": {"segments": [segment(ALIGNED)], "word_segments": ALIGNED},
    "whisper-timestamped": {"segments": [segment(whisper_words("text", "confidence", str.strip))]},
    "whisper.cpp": {"transcription": [token(" Pay 42 dollars,", 0, 1300, 1) | {"tokens": [token(*t) for t in TOKENS]}]},
    "whisper.cpp -ml 1": {"transcription": [token(*t) for t in TOKENS[1:-1]]},
    "words after segments": {"segments": [segment(None)], "words": whisper_words(strip=str.strip)},
}


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_every_whisper_gives_the_same_words(tmp_path, flavour):
    lattice = read_one(tmp_path / "call.wav.json", json.dumps(FLAVOURS[flavour], indent=1))
    assert (lattice.utterance, timed(lattice)) == ("call", [("Pay", 0, 0.3), ("42", 0.3, 0.8), ("dollars", 0.8, 1.2)])
    assert posteriors(lattice) == pytest.approx({"Pay": 0.9, "42": 1, "dollars": 0.4})


def test_whisper_cpps_cut_characters_are_rejoined(tmp_path):
    tokens = [token(" caf@", 0, 200, 1), token("#", 200, 300, 1)]
    data = json.dumps({"transcription": [token(" cafe", 0, 300, 1) | {"tokens": tokens}]}).encode()
    assert timed(read_one(tmp_path / "a.json", data.replace(b"@", b"\xc3").replace(b"#", b"\xa9"))) == [
        ("café", 0, 0.3)
    ]


@pytest.mark.parametrize(
    "content",
    [
        '{"segments": [{"start": 61, "end": 62, "text": " One, two!"}, {"start": 63, "end": 64, "text": " 3"}]}',
        '{"chunks": [{"timestamp": [61, 62], "text": " One two"}, {"timestamp": [63, 64], "text": " 3"}]}',
        "1\n00:01:01,000 --> 00:01:02,000\n{\\an8}<i>- One,</i>\n- two! [MUSIC]\n\n"
        "2\n00:01:03,000 --> 00:01:04,000\n3\n",
        "WEBVTT\n\nNOTE no words\n\nfirst\n01:01.000 --> 01:02.000 align:start\n<v Host>One&nbsp;two\n\n"
        "second\n01:03.000 --> 01:04.000\n3\n",
        "WEBVTT\n\n01:01.000 --> 01:02.000\n \nOne<00:01:01.500><c> two</c>\n\n01:02.000 --> 01:02.010\nOne two\n \n\n"
        "01:03.000 --> 01:04.000\n3\n",
        "1\n00:01:01,000 --> 00:01:01,500\n<u>One</u> two\n\n2\n00:01:01,500 --> 00:01:02,000\nOne <u>two</u>\n\n"
        "3\n00:01:03,000 --> 00:01:04,000\n<u>3</u>\n",
        "[00:01:01.000 --> 00:01:02.000]  One two\n[00:01:03.000 --> 00:01:04.000]  3\nwhisper_print_timings: 5 ms\n",
    ],
)
def test_a_segments_words_share_its_time_and_count_once(tmp_path, content):
    assert timed(read_one(tmp_path / "a", content)) == [("One", 61, 61.5), ("two", 61.5, 62), ("3", 63, 64)]


@given(st.lists(st.tuples(st.none() | st.integers(0, 50), st.integers(0, 9)), min_size=1, max_size=10))
def test_no_whisper_word_is_lost_or_moved_out_of_order(tmp_path_factory, rows):
    words = [
        {"word": f"w{i}"} | ({} if a is None else {"start": a / 10, "end": (a + d) / 10})
        for i, (a, d) in enumerate(rows)
    ]
    text = " ".join(word["word"] for word in words)
    document = json.dumps({"segments": [{"start": 0, "end": 6, "text": text, "words": words}]})
    assert said(read_one(tmp_path_factory.getbasetemp() / "random.json", document)) == text


def spoken(text, start=0):
    return [{"word": word, "start": start + i, "end": start + i + 1} for i, word in enumerate(text.split())]


def test_vosks_scores_become_posteriors_of_whole_hypotheses(tmp_path):
    scores = {"call me": 312.0, "tall tea": 312 - math.log(3)}
    first = {
        "alternatives": [{"confidence": score, "result": spoken(text), "text": text} for text, score in scores.items()]
    }
    stream = [first, {"partial": "no"}, {"text": ""}, {"result": [spoken("now", 2)[0] | {"conf": 0.5}], "text": "now"}]
    lattice = read_one(tmp_path / "a.json", "\n".join(json.dumps(result, indent=2) for result in stream))
    assert posteriors(lattice) == pytest.approx({"call": 0.75, "me": 0.75, "tall": 0.25, "tea": 0.25, "now": 0.5})


NBEST = """NBestList2.0
(-100) -pau- ( st: 0 et: 0.1 g: 0 a: -3 ) hi ( st: 0.1 et: 0.5 g: -1 a: -9 ) hh ( st: 0.1 et: 0.2 g: 0 a: -4 )
(-110) high ( st: 0.1 et: 0.5 g: -1 a: -9 )
"""
MESH = """name talk
numaligns 3
posterior 2
align 0 <s> 2
align 1 the 1.5 a 0.3 *DELETE* 0.2
info 1 the 0.2 0.3 -50 -2 dh:ah 10:20
info 1 a 0.3 0.4 -55 -3 ah 40
align 2 cat 2
info 2 cat 0.5 0.4 -90 -4 : :
reference 2 cat
"""


def test_srilms_scores_are_bytelogs_and_its_phones_are_not_words(tmp_path):
    odds = 1.0001 ** (1024 * 10)
    lattice = read_one(tmp_path / "a", NBEST, acoustic_scale=1)
    assert posteriors(lattice) == pytest.approx({"hi": odds / (odds + 1), "high": 1 / (odds + 1)})
    assert lattice.acoustic[lattice.best_path()].sum() == pytest.approx(9 * 1024 * math.log(1.0001))


def test_a_mesh_keeps_its_posteriors_and_times(tmp_path):
    lattice = read_one(tmp_path / "a", MESH)
    assert (lattice.utterance, timed(lattice)) == ("talk", [("the", 0.2, 0.5), ("cat", 0.5, 0.9)])
    assert posteriors(lattice) == pytest.approx({"the": 0.75, "a": 0.15, "cat": 1})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("NBestList1.0\n(-10) hi\n", "no times"),
        ("numaligns 1\nposterior 1\nalign 0 hi 1\n", "acoustic-mesh"),
        ('{"text": "hello there"}', "no times"),
        ('{"alternatives": [{"confidence": 200, "text": "hi"}]}', "SetWords"),
        ('{"segments": [{"start": 0, "end": 1, "text": "hi"}', "cut short"),
        ('{"a":' * 100_000, "nested too deeply"),
        ('{"name": "a package"}', "not Whisper's or Vosk's"),
        ('{"text": "hi", "words": [{"text": "hi", "start": 25, "end": 65}]}', "must be in seconds"),
    ],
    ids=range(8),
)
def test_output_that_cannot_be_placed_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_one(tmp_path / "a", content)


def test_phrases_match_whole_words_in_order_in_any_case(tmp_path):
    (tmp_path / "a.srt").write_text("1\n00:00:01,000 --> 00:00:04,000\nThis team won. I am sure, this team.\n")
    (tmp_path / "b.ctm").write_text("b 1 0 0.2 my 0.5\nb 1 0.2 0.2 old 0.2\nb 1 0.4 0.2 card 0.9\n")
    index = Index.build(tmp_path / "idx", read_lattices(tmp_path / "a.srt", tmp_path / "b.ctm"), tiers=["word"])
    expected = {"i am": [1], "this team": [1, 1], "my old card": [0.09], "my card": []}
    for term, found in expected.items():
        assert [hit.posterior for hit in index.search(term, exact=True)] == pytest.approx(found, abs=2e-3)


def test_one_word_segments_far_apart_stay_words_and_a_decimal_keeps_its_point(tmp_path):
    texts = [" Yes.", "No.", " .5", "Okay"]
    segments = [{"start": 5 * i, "end": 5 * i + 1, "text": text} for i, text in enumerate(texts)]
    (tmp_path / "talk.json").write_text(json.dumps({"segments": segments}))
    (lattice,) = read_lattices(tmp_path / "talk.json")
    assert lattice.best_words() == [("Yes", 0, 1), ("No", 5, 6), ("0.5", 10, 11), ("Okay", 15, 16)]
