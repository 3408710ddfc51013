"""Transcripts as meeting programs export them, and as people's own scripts save them."""

import json

import pytest

from kwsfst import read_lattices
from kwsfst.errors import InputError
from tests.formats.reading import posteriors, read_one, said, timed
from tests.formats.test_turns import captions, turns
from tools.layouts import random_talk, word_document, written

TALK = [("Ann Lee", 3, "The ferry leaves at 10:30"), ("Bo", 5, "Then we walk."), ("Ann Lee", 7, "Good.")]
TURNS = [(speaker, text) for speaker, _, text in TALK]


def exported(layout, talk=TALK):
    return "".join(layout.format(name=name, second=f"{second:02}", text=text) for name, second, text in talk)


def starts(lattice):
    return [float(lattice.written.start[first]) for first in lattice.written.first]


@pytest.mark.parametrize(
    "layout",
    [
        "[{name}] 00:00:{second}\n{text}\n\n",
        "{name}   0:{second}\n{text}\n",
        "{name} (00:{second}):\n{text}\n\n",
        "{name}\n00:00:{second}\n{text}\n",
        "[00:00:{second}] {name}: {text}\n",
        "00:00:{second} {name}\n{text}\n",
        "{name}: [00:00:{second}] {text}\n",
        "0:0:{second}.0 --> 0:0:{second}.900\n{name}\n{text}\n",
        "0:00:{second}.000,0:00:{second}.900\n({name})\n{text}\n\n",
    ],
)
def test_an_export_gives_its_speakers_words_and_starts(tmp_path, layout):
    lattice = read_one(tmp_path / "a", exported(layout))
    assert turns(lattice) == TURNS
    assert starts(lattice) == [3, 5, 7]


def test_teams_document_has_a_title_and_notices_that_are_not_speech(tmp_path):
    body = [f"\n{name}   0:{second:02}\n{text}" for name, second, text in TALK]
    paragraphs = ["Ferries & buses", "June 3, 2026, 4:00PM", "9s", "Bo started transcription", *body]
    assert turns(read_one(tmp_path / "a", word_document([*paragraphs, "Bo stopped transcription"]))) == TURNS


def test_times_of_day_count_from_the_first_line_and_across_midnight(tmp_path, caplog):
    lattice = read_one(tmp_path / "a", "[Ann] 23:59:58\nIt is very late.\n\n[Bo] 00:00:01\nIt is early.\n")
    assert starts(lattice) == [0, 3]
    assert "23:59:58" in caplog.text


def test_a_passage_goes_on_under_a_remark_that_is_listed_after_it(tmp_path):
    long = "We take the early ferry across the sound, and then the bus up to the lighthouse."
    talk = [("Ann", 1, long), ("Bo", 2, "Yes, fine."), ("Ann", 8, "That is all."), ("Bo", 10, "Good.")]
    (tmp_path / "a").write_text(exported("{name}   0:{second}\n{text}\n", talk))
    assert timed(next(iter(read_lattices(tmp_path / "a"))))[15][:2] == ("lighthouse", pytest.approx(6.5, abs=0.5))


@pytest.mark.parametrize(
    "content",
    [
        "0:00 Welcome\n2:10 The budget\n9:45 Questions\n",
        "00:11:09\tAnn Lee:\tcan you hear me\n00:11:12\tBo:\tyes I can\n",
        "10:00:01 INFO opened the file\n10:00:03 INFO closed the file\n",
        word_document(["Minutes", "We met at 10:30", "and left at 10:45"]),
    ],
    ids=["chapters", "chat", "log", "minutes"],
)
def test_other_text_with_times_is_no_transcript(tmp_path, content):
    with pytest.raises(InputError):
        read_one(tmp_path / "a", content)


@pytest.mark.parametrize(
    "content",
    [
        "start\tend\ttext\n59000\t61000\tyes\n",
        'start,end,text\n59000,61000," yes"\n',
        "Text;Start;End;Note\nyes;59000.0;61000.0;fine\n",
        "Start (s),End (s),Segment\n59.0,61.0,yes\n",
        "WEBVTT\n\n59.000 --> 1:01.000\nyes\n",
        "[59.00s -> 61.00s]  yes\n",
        'WEBVTT\n\n00:59.000 --> 01:01.000\n{"speakerName": "Ann", "spokenText": "yes"}\n',
        '{"word": [{"word": "yes", "start_offset": 738, "end_offset": 763, "start": 59, "end": 61}]}',
        '{"text": "yeah", "start": 59, "end": 60}\n{"text": "yes", "start": 59, "end": 61, "is_final": true}',
        '{"data": {"transcription": {"words": [{"text": "yes", "start": 59, "end": 61}]}}}',
        "1\n00: 00: 59,000 -> 00: 01: 01,000\nyes\n",
        "WEBVTT\n\n00:59.000 --> 01:01.000\n\nyes\n\nNOTE not this\n",
        '[{"text": "yes", "start": 59000, "end": 61000}]',
        '[{"text": "yes", "startMs": 59000, "endMs": 61000}]',
        '{"entries": [{"text": "yes", "startOffset": "00:00:59.0000000", "endOffset": "00:01:01.0000000"}]}',
        '{"type": "Results", "start": 59, "duration": 2, "channel": {"alternatives": [{"transcript": "yes"}]}}',
    ],
)
def test_times_in_other_notations(tmp_path, content):
    assert timed(read_one(tmp_path / "a", content)) == [("yes", 59, 61)]


def test_webex_names_the_speaker_above_the_times(tmp_path):
    content = 'WEBVTT\n\n1 "Ann" (17)\n00:01.000 --> 00:02.000\nHello.\n\n2 "Bo" (9)\n00:02.000 --> 00:03.000\nHi.\n'
    assert turns(read_one(tmp_path / "a", content)) == [("Ann", "Hello."), ("Bo", "Hi.")]


def test_the_first_lines_of_ordinary_captions_are_speech(tmp_path):
    content = captions("Nora\nand her brother", "Then Paris,\nby train", "Yes.\nOf course.", "Yes.\nAgain.")
    assert said(read_one(tmp_path / "a", content)).startswith("Nora and her brother Then Paris by train Yes")


def test_a_word_in_colour_is_timed_by_its_caption(tmp_path):
    content = captions('<font color="#00ff00">red</font> door', 'red <font color="#00ff00">door</font>')
    assert timed(read_one(tmp_path / "a", content)) == [("red", 0, 2), ("door", 2, 4)]


@pytest.mark.parametrize("wrong", [(10, 1), (100, 11)])
def test_one_cue_that_ends_before_it_starts_is_mended(tmp_path, caplog, wrong):
    content = captions(*[(*wrong, "odd") if n == 5 else f"w{n}" for n in range(12)])
    assert timed(read_one(tmp_path / "a", content))[5] == ("odd", 10, 10.4)
    assert "line 18" in caplog.text


def test_a_file_of_such_cues_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3.*ends before"):
        read_one(tmp_path / "a", captions((2, 1, "a"), (4, 3, "b")))


@pytest.mark.parametrize("layout", ["deepgram", "whisperx", "azure"])
def test_a_result_may_be_one_field_of_the_file(tmp_path, layout):
    content = written(layout, random_talk(0))
    wrapped = read_one(tmp_path / "b", f'{{"ok": true, "answer": {content}}}')
    assert timed(wrapped) == timed(read_one(tmp_path / "a", content))


def test_two_results_in_one_file_are_refused_and_not_halved(tmp_path):
    content = written("deepgram", random_talk(0))
    with pytest.raises(InputError, match="this JSON"):
        read_one(tmp_path / "a", f'{{"monday": {content}, "tuesday": {content}}}')


WORDS = [{"text": "Hello.", "start": 0, "end": 1}, {"text": "Hi.", "start": 1, "end": 2}]
CHUNKS = [{"text": word["text"], "timestamp": [word["start"], word["end"]]} for word in WORDS]
NAMED = list(zip("AB", WORDS, strict=True))


@pytest.mark.parametrize(
    "document",
    [
        {"chunks": CHUNKS, "speakers": [chunk | {"speaker": name} for name, chunk in zip("AB", CHUNKS, strict=True)]},
        {"words": WORDS, "paragraphs": [{"start": word["start"], "speaker": name} for name, word in NAMED]},
        {"languageCode": "eng", "words": [word | {"type": "word", "speakerId": name} for name, word in NAMED]},
        {
            "speakers": [{"name": name, "time": str(word["start"])} for name, word in NAMED],
            "words": [{"name": word["text"], "time": str(word["start"]), "duration": "1"} for word in WORDS],
        },
    ],
    ids=["insanely-fast-whisper", "paragraphs", "elevenlabs", "speechmatics"],
)
def test_speakers_are_found_wherever_they_are_listed(tmp_path, document):
    assert turns(read_one(tmp_path / "a", json.dumps(document))) == [("A", "Hello."), ("B", "Hi.")]


def test_lines_that_name_their_recordings_are_kept_apart(tmp_path):
    (tmp_path / "a").write_text(json.dumps([word | {"recording_id": name} for name, word in NAMED]))
    assert [(one.utterance, said(one)) for one in read_lattices(tmp_path / "a")] == [("A", "Hello"), ("B", "Hi")]


def test_one_wild_time_does_not_move_the_words_after_it(tmp_path):
    words = [{"word": f"w{n}", "start": start, "end": start + 1} for n, start in enumerate([0, 900, 2, 3])]
    found = timed(read_one(tmp_path / "a", json.dumps({"words": words})))
    assert found[:3] == [("w0", 0, 1), ("w2", 2, 3), ("w3", 3, 4)]


def test_a_cue_from_before_the_start_is_kept(tmp_path):
    content = "WEBVTT\n\n-00:00:01.500 --> 00:00:02.000\nearly\n\n00:00:02.000 --> 00:00:04.000\nlate\n"
    assert timed(read_one(tmp_path / "a", content)) == [("early", 0, 2), ("late", 2, 4)]


def test_a_caption_that_grows_from_one_start_times_each_new_word(tmp_path):
    content = captions((0, 1, "we"), (0, 2, "we take"), (0, 3, "we take it"))
    assert timed(read_one(tmp_path / "a", content)) == [("we", 0, 1), ("take", 1, 2), ("it", 2, 3)]


def test_googles_interim_results_are_left_out(tmp_path):
    heard = [("we", {"stability": 0.1}), ("we take it", {"isFinal": True})]
    results = [{"alternatives": [{"transcript": text}], "resultEndTime": "2s", **flag} for text, flag in heard]
    assert said(read_one(tmp_path / "a", json.dumps({"results": results}))) == "we take it"


@pytest.mark.parametrize("pieces", ["▁fer ry ▁port", "fer@@ ry port"])
def test_a_services_word_pieces_are_joined(tmp_path, pieces):
    words = [{"word": text, "startOffset": f"{n}s", "endOffset": f"{n + 1}s"} for n, text in enumerate(pieces.split())]
    lattice = read_one(tmp_path / "a", json.dumps({"results": [{"alternatives": [{"words": words}]}]}))
    assert timed(lattice) == [("ferry", 0, 2), ("port", 2, 3)]


def test_azures_zero_is_no_confidence(tmp_path):
    word = {"Word": "yes", "Offset": 0, "Duration": 10**7, "Confidence": 0.0}
    lattice = read_one(tmp_path / "a", json.dumps({"NBest": [{"Confidence": 0.8, "Words": [word]}]}))
    assert posteriors(lattice) == pytest.approx({"yes": 0.8})


def test_brackets_in_conversation_analysis_hold_speech(tmp_path):
    text = "so:: (.) <<all> we [could le]ave> ((laughs)) now="
    grid = f'"ooTextFile"\n"TextGrid"\n0 4 <exists> 1\n"IntervalTier" "Ann" 0 4 1\n0 4 "{text}"\n'
    assert said(read_one(tmp_path / "a", grid)) == "so we could leave now"
