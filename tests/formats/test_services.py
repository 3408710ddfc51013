"""What each service's or tool's layout has of its own. test_layouts.py has what they share."""

import io
import json

import pytest

import kwsfst
from kwsfst.errors import InputError
from kwsfst.formats.textgrid import write_textgrid
from tests.formats.reading import posteriors, read_one, said, timed
from tools.layouts import random_talk, written


@pytest.fixture
def read(tmp_path):
    def lattices(content, **options):
        (tmp_path / "a").write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
        return list(kwsfst.read_lattices(tmp_path / "a", **options))

    return lattices


@pytest.mark.parametrize(
    ("layout", "origin"),
    {
        "amazon": ("amazon", ""),
        "assemblyai": ("assemblyai", "en"),
        "elevenlabs": ("elevenlabs", "en"),
        "speechmatics": ("speechmatics", "en"),
        "whisper_cpp": ("whisper", "en"),
        "ttml": ("", "en"),
    }.items(),
)
def test_the_origin_is_what_the_file_says(read, layout, origin):
    assert read(written(layout, random_talk(0)))[0].origin[:3] == ("transcript", *origin)


def item(text, start, confidence="1.0"):
    times = {"start_time": str(start), "end_time": str(start + 1)}
    return {"type": "pronunciation", **times, "alternatives": [{"content": text, "confidence": confidence}]}


def test_amazons_channels_are_read_apart_and_once(read):
    items = [item("hello", 0), item("yes", 0.5)]
    channels = [{"channel_label": f"ch_{n}", "items": [one]} for n, one in enumerate(items)]
    lattices = read({"results": {"transcripts": [], "items": items, "channel_labels": {"channels": channels}}})
    assert [(one.place[:3], said(one)) for one in lattices] == [(("a", "a", "1"), "hello"), (("a-2", "a", "2"), "yes")]


def test_amazons_older_results_list_speakers_apart(read):
    labels = [{"items": [{"start_time": f"{n}.0", "speaker_label": f"spk_{n}"}]} for n in (0, 1)]
    (lattice,) = read({"results": {"items": [item("a", 0), item("b", 1)], "speaker_labels": {"segments": labels}}})
    assert lattice.written.speakers == ["spk_0", "spk_1"]


def words(key, **times):
    return [{key: text, "confidence": p} | {k: f(n) for k, f in times.items()} for n, (text, p) in enumerate(HEARD)]


HEARD = [("my", 1.0), ("card", 0.7)]
ITEMS = [item(text, n, p) for n, (text, p) in enumerate(HEARD)]
GOOGLE = words("word", start_offset=lambda n: {"seconds": n} if n else None, end_offset=lambda n: f"{n + 1}s")
AZURE = words("Word", Offset=lambda n: n * 10**7, Duration=lambda n: 10**7)
DEEPGRAM = words("word", start=lambda n: n, end=lambda n: n + 1)
RIVAL = {"transcript": "my cart", "confidence": 0.6}
WITH_ALTERNATIVES = {
    "amazon": {"results": {"items": ITEMS, "segments": [{"alternatives": [{"items": ITEMS}, RIVAL]}]}},
    "google": {"response": {"results": [{"alternatives": [{"words": GOOGLE}, RIVAL]}]}},
    "azure": {"RecognitionStatus": "Success", "NBest": [{"Words": AZURE}, {"Lexical": "my cart", "Confidence": 0.9}]},
    "deepgram": {"results": {"channels": [{"alternatives": [{"words": DEEPGRAM}, RIVAL]}]}},
    "speechmatics": {
        "results": [
            ITEMS[0],
            ITEMS[1]
            | {"alternatives": [{"content": "card", "confidence": 0.7}, {"content": "cart", "confidence": 0.3}]},
        ]
    },
}


@pytest.mark.parametrize("service", WITH_ALTERNATIVES)
def test_an_alternative_has_what_the_best_words_confidence_leaves(read, service):
    (lattice,) = read(WITH_ALTERNATIVES[service])
    assert timed(lattice) == [("my", 0, 1), ("card", 1, 2)]
    assert posteriors(lattice) == pytest.approx({"my": 1, "card": 0.7, "cart": 0.3})


def test_googles_results_without_word_times_run_from_one_end_to_the_next(read):
    results = [
        {"alternatives": [{"transcript": text}], "resultEndTime": end} for text, end in (("a b", "2s"), ("c", "3s"))
    ]
    assert timed(read({"results": results})[0]) == [("a", 0, 1), ("b", 1, 2), ("c", 2, 3)]


def test_azures_fast_transcription_counts_milliseconds(read):
    span = {"offsetMilliseconds": 1500, "durationMilliseconds": 500}
    phrase = {**span, "text": "Yes.", "locale": "de-DE", "confidence": 0.5, "words": [{"text": "Yes.", **span}]}
    (lattice,) = read({"combinedPhrases": [], "phrases": [phrase]})
    assert timed(lattice) == [("Yes", 1.5, 2)]
    assert posteriors(lattice) == pytest.approx({"Yes": 0.5})
    assert lattice.origin.language == "de"


@pytest.mark.parametrize(
    "result",
    [
        {"combinedPhrases": [], "phrases": [{"text": "Yes.", "offset": 61500, "duration": 500}]},
        {"recognizedPhrases": [{"nBest": [{"display": "Yes."}], "offset": "PT1M1.5S", "duration": "PT0.5S"}]},
        {"RecognitionStatus": "Success", "DisplayText": "Yes.", "Offset": 615000000, "Duration": 5000000},
    ],
)
def test_azures_offsets_have_three_units(read, result):
    assert timed(read(result)[0]) == [("Yes", 61.5, 62)]


def test_a_job_that_failed_is_refused(read):
    with pytest.raises(InputError, match="status is 'error'"):
        read({"id": "1", "status": "error", "words": None})


def test_sounds_that_a_service_marks_are_not_speech(read):
    sound = {"text": "(a door is being shut somewhere)", "start": 1, "end": 2, "type": "audio_event"}
    scribe = [{"text": "so", "start": 0, "end": 1, "type": "word", "logprob": -0.6931472}, sound]
    assert posteriors(read({"language_code": "eng", "words": scribe})[0]) == pytest.approx({"so": 0.5})
    elements = [{"type": "text", "value": "so", "ts": 0, "end_ts": 1}, {"type": "unknown", "value": "<inaudible>"}]
    assert said(read({"monologues": [{"speaker": 0, "elements": elements}]})[0]) == "so"


def test_nemos_lines_are_recordings_and_its_frames_need_their_length(read):
    frames = [{"word": "hi", "start_offset": 10, "end_offset": 20}]
    lines = "\n".join(json.dumps({"audio_filepath": f"/d/{n}/t.wav", "timestamps_word": frames}) for n in "ab")
    assert {one.utterance: timed(one) for one in read(lines, frame_shift=0.08)} == {
        "a/t": [("hi", 0.8, 1.6)],
        "b/t": [("hi", 0.8, 1.6)],
    }
    with pytest.raises(InputError, match="--frame-shift"):
        read(lines)


def test_youtubes_automatic_words_end_at_the_next_and_not_with_their_line(read):
    events = [
        {"tStartMs": 1000, "dDurationMs": 9000, "segs": [{"utf8": "one"}, {"utf8": " two", "tOffsetMs": 300}]},
        {"tStartMs": 1590, "aAppend": 1, "segs": [{"utf8": "\n"}]},
        {"tStartMs": 1600, "dDurationMs": 9000, "segs": [{"utf8": "six", "acAsrConf": 0}]},
    ]
    assert timed(read({"events": events})[0]) == [("one", 1, 1.3), ("two", 1.3, 1.6), ("six", 1.6, 2)]


@pytest.mark.parametrize(
    ("root", "body"),
    [
        ("", '<div begin="1m"><p begin="1s" dur="2000ms">one<br/>two</p></div>'),
        ('frameRate="25"', '<p begin="00:01:00:25" end="1575f">one <span>t</span>wo</p>'),
        ('tickRate="10000000"', '<p begin="610000000t" end="630000000t">one\n   two</p>'),
        ("", '<div timeContainer="seq"><p dur="61s"/><p dur="2s">one two</p></div>'),
        ("", '<p begin="60s" end="70s"><span begin="1s" end="2s">one</span> <span begin="2s" end="3s">two</span></p>'),
        ("", '<p begin="61s" end="63s"><span begin="61s">one</span> <span begin="62s" end="63s">two</span></p>'),
        ("", '<p begin="61s" end="63s">one<span ruby="text">wan</span> two<metadata>no</metadata></p>'),
    ],
)
def test_ttml_times_in_every_notation(read, root, body):
    assert timed(read(f"<tt {root}><body>{body}</body></tt>")[0]) == [("one", 61, 62), ("two", 62, 63)]


def test_xml_entities_are_never_expanded(read):
    with pytest.raises(InputError, match="entities"):
        read('<!DOCTYPE tt [<!ENTITY a "x">]>\n<tt><body><p begin="1s" end="2s">&a;</p></body></tt>')


def grid(**tiers):
    """Praat's full format, with a second for each text."""
    text = 'File type = "ooTextFile"\nObject class = "TextGrid"\nxmin = 0\nxmax = 9\n'
    text += f"tiers? <exists>\nsize = {len(tiers)}\n"
    for number, (name, texts) in enumerate(tiers.items(), 1):
        text += f'item [{number}]:\nclass = "IntervalTier"\nname = "{name}"\nxmin = 0\nxmax = 9\n'
        text += f"intervals: size = {len(texts)}\n"
        text += "".join(
            f'intervals [{n + 1}]:\nxmin = {n}\nxmax = {n + 1}\ntext = "{t}"\n' for n, t in enumerate(texts)
        )
    return text


def test_a_textgrid_gives_its_words_once_and_its_phones_on_request(read):
    content = grid(
        phones=["OW", "sp", "N"], words=['""oh""', "sp", "no"], sentence=["Oh no."], translation=["Ach nein"]
    )
    assert timed(read(content)[0]) == [("oh", 0, 1), ("no", 2, 3)]
    assert said(read(content, unit="phone")[0]) == "OW N"


def test_tiers_of_no_known_kind_are_speakers(read):
    (lattice,) = read(grid(Ann=["Ready? {LG}", ""], Bo=["", "Yes."], comments=["loud"]))
    assert said(lattice) == "Ready Yes"
    assert lattice.written.speakers == ["Ann", "Bo"]


@pytest.mark.parametrize(
    ("name", "speaker"), [("Speaker A words", "Speaker A"), ("tx@Bo", "Bo"), ("FT", "FT"), ("segments", "")]
)
def test_a_tiers_name_holds_its_speaker(read, name, speaker):
    assert read(grid(**{name: ["It is late."]}))[0].written.speakers == [speaker]


def test_a_textgrid_that_is_cut_short_is_refused(read):
    with pytest.raises(InputError, match="cut short"):
        read(grid(words=["a", "b"])[:-20])


def test_exported_hits_are_no_transcript(tmp_path):
    place = kwsfst.Lattice.from_words("a", [("card", 0, 1)])
    hits = kwsfst.Index.build(tmp_path / "idx", place, tiers="word").search("card", exact=True)
    write_textgrid(hits, stream := io.StringIO())
    with pytest.raises(InputError, match="unknown format"):
        read_one(tmp_path / "a.TextGrid", stream.getvalue())


def test_elans_text_may_hang_from_a_tier_of_ids_and_its_media_may_be_offset(read):
    def ref(tier, parent, name, text):
        value = f'<REF_ANNOTATION ANNOTATION_ID="{tier}" ANNOTATION_REF="{parent}"><ANNOTATION_VALUE>{text}'
        value += "</ANNOTATION_VALUE></REF_ANNOTATION>"
        return f'<TIER TIER_ID="{name}" PARENT_REF="ref@A"><ANNOTATION>{value}</ANNOTATION></TIER>'

    (lattice,) = read(
        '<ANNOTATION_DOCUMENT><HEADER><MEDIA_DESCRIPTOR TIME_ORIGIN="10000"/></HEADER><TIME_ORDER>'
        '<TIME_SLOT TIME_SLOT_ID="s" TIME_VALUE="0"/><TIME_SLOT TIME_SLOT_ID="e" TIME_VALUE="2000"/></TIME_ORDER>'
        '<TIER TIER_ID="ref@A" PARTICIPANT="Ann"><ANNOTATION>'
        '<ALIGNABLE_ANNOTATION ANNOTATION_ID="a1" TIME_SLOT_REF1="s" TIME_SLOT_REF2="e">'
        "<ANNOTATION_VALUE>story.001</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION></TIER>"
        f"{ref('a2', 'a1', 'tx@A', 'uno dos')}{ref('a3', 'a1', 'ft@A', 'one two')}</ANNOTATION_DOCUMENT>"
    )
    assert timed(lattice) == [("uno", 10, 11), ("dos", 11, 12)]
    assert lattice.written.speakers == ["Ann"]
