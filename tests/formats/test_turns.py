"""Speakers, overlaps, notes, pieces and doubts: what the one transcript model does for every reader."""

import json

import pytest

import kwsfst
from tests.formats.reading import posteriors, read_one, said, timed


def captions(*cues):
    """WebVTT from (start, end, text), or from texts that each last two seconds."""
    cues = [cue if isinstance(cue, tuple) else (2 * n, 2 * n + 2, cue) for n, cue in enumerate(cues)]
    clock = "{:02.0f}:{:06.3f}".format
    return "WEBVTT\n\n" + "".join(f"{clock(*divmod(a, 60))} --> {clock(*divmod(b, 60))}\n{t}\n\n" for a, b, t in cues)


def segment(start, pieces, length=0.2, **more):
    words = [{"word": w, "start": start + i * length, "end": start + (i + 1) * length} for i, w in enumerate(pieces)]
    return {"start": start, "end": start + len(pieces) * length, "text": "".join(pieces), "words": words, **more}


def whisper(*segments):
    return json.dumps({"task": "transcribe", "segments": segments})


@pytest.fixture
def indexed(tmp_path):
    def build(content, **options):
        (tmp_path / "talk").write_text(content, "utf-8")
        return kwsfst.Index.build(tmp_path / "idx", kwsfst.read_lattices(tmp_path / "talk", **options), tiers="word")

    return build


def spans(index, term, **options):
    hits = index.search(term, exact=True, **options)
    return sorted((round(hit.start, 2), round(hit.end, 2), hit.speaker) for hit in hits)


def turns(lattice):
    written = lattice.written
    ends = [*written.first[1:], len(written.text)]
    rows = zip(written.speakers, written.first, ends, strict=True)
    return [(speaker, "".join(written.text[a:b]).strip()) for speaker, a, b in rows]


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ("<v.loud Ann Lee>{}", "<v Bo &amp; Co>{}</v>", ["Ann Lee", "Bo & Co"]),
        ("Ann Lee: {}", "bo's iPad (2): {}", ["Ann Lee", "bo's iPad (2)"]),
        ("[SPEAKER_00]: {}", "[SPEAKER_01]: {}", ["SPEAKER_00", "SPEAKER_01"]),
        ("(speaker 0) {}", "(speaker 1) {}", ["speaker 0", "speaker 1"]),
        ("&gt;&gt; DR. LEE: {}", "- REPORTER:\n{}", ["DR. LEE", "REPORTER"]),
        ("ANN (whispering): {}", "BO: {}", ["ANN", "BO"]),
        ("田中：{}", "Ольга: {}", ["田中", "Ольга"]),
    ],
)
def test_a_label_is_the_speaker_and_not_speech(tmp_path, first, second, names):
    lattice = read_one(tmp_path / "a", captions(first.format("Is it late?"), second.format("Not yet.")))
    assert turns(lattice) == [(names[0], "Is it late?"), (names[1], "Not yet.")]
    assert said(lattice) == "Is it late Not yet"


def test_a_label_holds_until_the_next(tmp_path):
    lattice = read_one(tmp_path / "a", captions("Ann: One.", "Two.", "Three.", "Four.\nBo: Five.", "Six.", "Seven."))
    assert turns(lattice) == [("Ann", "One. Two. Three. Four."), ("Bo", "Five. Six. Seven.")]


@pytest.mark.parametrize(
    "texts",
    [
        ["Note: the door is shut."],
        ["Note: bring a pen.", "Note: and paper."],
        ["Step 1: open it.", "Step 2: close it."],
        ["Here is the thing: it rained.", "So we left."],
        ["We went to see", "Star Wars: A New Hope.", "It was long."],
        ["We met at 10:30 today."],
        ["Ingredients: Flour and water.", "Mix them."],
        ["Two cities.", "Paris: the larger.", "Lyon: the smaller."],
        ["HERE'S THE THING: IT RAINED.", "SO WE LEFT."],
    ],
)
def test_a_colon_in_a_sentence_is_no_label(tmp_path, texts):
    assert turns(read_one(tmp_path / "a", captions(*texts))) == [("", " ".join(texts))]


MURMUR = captions((0, 1, "<v Ann>my credit"), (1, 1.3, "<v Bo>Mm."), (1.3, 2, "<v Ann>card"), (4, 5, "<v Bo>Card."))


def test_a_phrase_goes_on_across_a_murmur(indexed):
    index = indexed(MURMUR)
    assert spans(index, "credit card") == [(0.3, 2, "Ann")]
    assert spans(index, "mm") == [(1, 1.3, "Bo")]
    assert spans(index, "credit mm") == []


def test_overlapping_speech_adds_no_hours_and_no_recording(indexed):
    index = indexed(MURMUR)
    assert index.snapshot.duration == 5
    assert {hit.recording for hit in index.search(["mm", "card"], exact=True)} == {"talk"}
    assert index.verify() == []


def test_a_speaker_is_selected_by_turn_even_with_a_limit(indexed):
    index = indexed(MURMUR)
    assert spans(index, "card", speakers="Bo", limit=1) == [(4, 5, "Bo")]
    assert spans(index, "card", speakers="Ann", limit=1) == [(1.3, 2, "Ann")]
    assert list(index.snapshot.speakers) == ["Ann", "Bo"]


def test_a_speaker_given_for_the_utterance_has_all_its_turns(indexed, tmp_path):
    (tmp_path / "utt2spk").write_text("talk studio\n")
    (tmp_path / "segments").write_text("talk show 100 110\n")
    index = indexed(MURMUR, utt2spk=tmp_path / "utt2spk", segments=tmp_path / "segments")
    assert spans(index, "mm", speakers="studio", recordings="show") == [(101, 101.3, "studio")]


def test_turns_and_layers_outlast_compaction(indexed, tmp_path):
    index = indexed(MURMUR)
    before = index.transcript("talk")
    kwsfst.Index.build(
        index.path, kwsfst.Lattice.from_words("other", [("card", 0, 1)], origin=index.snapshot.origin(0))
    )
    index.compact()
    assert len(index.snapshot.segments) == 1
    assert index.transcript("talk") == before
    assert index.snapshot.duration == 6


def test_a_phrase_does_not_join_two_speakers(indexed):
    assert spans(indexed(captions("<v Ann>I have credit", "<v Bo>card games bore me")), "credit card") == []


def test_a_remark_inside_a_long_caption_leaves_its_times(indexed):
    index = indexed(captions((0, 8, "one two six ten"), (0.5, 1, "Yes."), (8, 9, "end")))
    assert spans(index, "ten end") == [(6, 9, "")]
    assert spans(index, "yes") == [(0.5, 1, "")]


def test_a_caption_that_is_still_shown_ends_at_the_next(tmp_path):
    lattice = read_one(tmp_path / "a", captions((0, 4, "one two"), (2, 6, "six ten")))
    assert timed(lattice) == [("one", 0, 1), ("two", 1, 2), ("six", 2, 4), ("ten", 4, 6)]


def test_a_listed_caption_with_a_duration_lasts_until_the_next(tmp_path):
    listed = [{"text": "it&#39;s", "start": 1, "duration": 6}, {"text": "tea", "start": 3, "duration": 2}]
    assert timed(read_one(tmp_path / "a", json.dumps(listed))) == [("it's", 1, 3), ("tea", 3, 5)]


def test_overlapping_segments_keep_their_own_order_and_times(indexed):
    index = indexed(whisper(segment(0, [" a", " b", " c", " d"]), segment(0.3, [" w", " x", " y", " z"])))
    assert spans(index, "a b c d") == [(0, 0.8, "")]
    assert spans(index, "w x y z") == [(0.3, 1.1, "")]


def test_hits_show_the_words_as_written(indexed):
    index = indexed(captions("[Music] Well, my “Credit Card” is gone!", "明日は、会議です。"))
    assert index.contexts(index.search("credit card", exact=True), 2) == [
        (["Well,", "my"], ["“Credit", "Card”"], ["is", "gone!"])
    ]
    assert index.contexts(index.search("会議", exact=True), 2) == [(["日は、"], ["会議"], ["です。"])]


def test_the_command_line_shows_speakers(indexed, cli):
    path = indexed(MURMUR).path
    assert "  Bo: [Card.]\n" in cli("search", path, "card", "--exact", "--speaker", "Bo").out
    assert json.loads(cli("search", path, "mm", "--exact", "--format", "jsonl").out)["speaker"] == "Bo"
    assert cli("search", path, "mm", "--exact", "--format", "csv").out.endswith(",Bo\n")
    lines = ["[00:00:00] Ann: my credit card", "[00:00:01] Bo: Mm.", "[00:00:04] Bo: Card."]
    assert cli("transcript", path, "talk").out.splitlines() == lines
    assert "no recording 'tlak'" in cli("transcript", path, "tlak").err


def test_a_lattices_transcript_is_its_best_path_in_the_recordings_time(tmp_path):
    lattice = kwsfst.Lattice.from_words("u", [("hello", 0, 1)], recording="call", offset=60, speaker="s1")
    (turn,) = kwsfst.Index.build(tmp_path / "idx", lattice, tiers="word").transcript("call").turns
    assert (turn.speaker, turn.words) == ("s1", [kwsfst.Word("hello", 60, 61)])


@pytest.mark.parametrize(
    ("text", "speech"),
    [
        ("[door slams] we left", "we left"),
        ("(upbeat jazz tune) we left", "we left"),
        ("we (rires) left", "we left"),
        ("we (the whole crowd is laughing) left", "we left"),
        ("we *clears throat* left", "we left"),
        ("we * Musik * left", "we left"),
        ("the fee (about ten euros) is due", "the fee about ten euros is due"),
        ("so 2 * 3 * 4 and f*** that s***", "so 2 3 4 and f that s"),
    ],
)
def test_a_note_is_not_speech_in_a_caption_or_across_timed_words(tmp_path, text, speech):
    words = [f" {word}" for word in text.split()]
    one_a_segment = [{"text": word, "start": i, "end": i + 1} for i, word in enumerate(words)]
    assert said(read_one(tmp_path / "a", captions(text))) == speech
    assert said(read_one(tmp_path / "a", whisper(segment(0, words)))) == speech
    assert said(read_one(tmp_path / "a", whisper(*one_a_segment))) == speech


@pytest.mark.parametrize(
    "pieces",
    [
        [" the", " ca", "f", "é", "."],
        ["▁the", "▁ca", "<0x66>", "<0xC3>", "<0xA9>"],
        ["Ġthe", "Ġca", "fÃ", "©"],
        ["the", "ca", "##f", "##é"],
        ["the", "ca@@", "f@@", "é"],
    ],
)
def test_pieces_are_joined_in_json_and_in_a_ctm(tmp_path, pieces):
    assert said(read_one(tmp_path / "a", whisper(segment(0, pieces)))) == "the café"
    rows = "".join(f"a 1 {i / 5:.1f} 0.2 {piece.replace(' ', '▁')}\n" for i, piece in enumerate(pieces))
    assert said(read_one(tmp_path / "a", rows)) == "the café"


def test_letters_are_joined_as_the_segments_text_has_them(tmp_path):
    letters = segment(0, list("でZoomIn会"), text="でZoom In会")
    expected = [("で", 0, 0.2), ("Zoom", 0.2, 1), ("In", 1, 1.4), ("会", 1.4, 1.6)]
    assert timed(read_one(tmp_path / "a", whisper(letters))) == expected


def test_a_maltese_letter_is_no_mark_of_a_piece(tmp_path):
    assert said(read_one(tmp_path / "a", whisper(segment(0, ["Ġorġ", "mar"], text="Ġorġ mar")))) == "Ġorġ mar"


def test_tokens_that_lost_their_bytes_give_way_to_their_segments_text(tmp_path):
    assert said(read_one(tmp_path / "a", whisper(segment(0, [" caf", "\ufffd", "\ufffd"], text=" café")))) == "café"


def test_words_listed_after_the_segments_get_their_punctuation(tmp_path):
    whole = segment(0, ["Yes", "it", "is"], text=" Yes, it is.")
    document = json.dumps({"segments": [whole | {"words": None}], "words": whole["words"]})
    assert turns(read_one(tmp_path / "a", document)) == [("", "Yes, it is.")]


@pytest.mark.parametrize(
    "texts",
    [
        ["one two", "one two\nsix", "one two\nsix\nten", "six\nten\nend"],
        ["one", "one two", "one two six", "one two six\nten", "ten end"],
        ["one<00:00:01.000><c> two</c>", "one two", "one two\nsix<00:00:05.000> ten", "six ten", "six ten\nend"],
    ],
)
def test_rolling_captions_count_once(tmp_path, texts):
    assert said(read_one(tmp_path / "a", captions(*texts))) == "one two six ten end"


def test_a_line_that_is_said_again_counts_again(tmp_path):
    lattice = read_one(tmp_path / "a", captions("Go on.", "Go on.", "No.", "No. Not yet."))
    assert posteriors(lattice) == pytest.approx({"Go": 2, "on": 2, "No": 2, "Not": 1, "yet": 1})


def test_invented_lines_and_loops_are_doubted_and_move_no_real_word(indexed, caplog):
    invented = segment(0, [" Thanks", " for", " watching"], 5, no_speech_prob=0.9, avg_logprob=-1.4)
    sure_of_it = segment(1, [" real", " words"], no_speech_prob=0.9, avg_logprob=-0.2)
    loop = [segment(20, [" so", " on"]), *(segment(20.4 + n / 1000, [" so", " on"], 0) for n in range(30))]
    index = indexed(whisper(invented, sure_of_it, *loop, segment(20.5, [" after"])))
    assert spans(index, "real words") == [(1, 1.4, "")]
    assert spans(index, "after") == [(20.5, 20.7, "")]
    assert list(index.search("watching", exact=True).posterior) == pytest.approx([0.1], abs=1e-3)
    assert sum(index.search("so", exact=True).posterior > 0.5) == 1
    assert caplog.text.count("are doubted") == 1


def test_teams_pads_no_field_of_a_time(tmp_path):
    content = "WEBVTT\n\n0:0:59.5 --> 0:1:2.40\n<v Ann>Yes.</v>\n"
    assert timed(read_one(tmp_path / "a", content)) == [("Yes", 59.005, 62.04)]


def test_whisper_cpps_tokens_lie_in_their_segment_when_silences_were_cut_out(tmp_path):
    tokens = [{"text": text, "offsets": {"from": at, "to": at + 500}} for text, at in ((" one", 2000), (" two", 2500))]
    document = {"transcription": [{"text": " one two", "offsets": {"from": 50000, "to": 51000}, "tokens": tokens}]}
    assert timed(read_one(tmp_path / "a", json.dumps(document))) == [("one", 50, 50.5), ("two", 50.5, 51)]


def test_chunks_whose_times_restart_follow_each_other(tmp_path):
    times = {"a": [0, 28], "b": [0, 5], "c": [5, 29], "d": [0, 2]}
    document = {"chunks": [{"timestamp": pair, "text": f" {text} {text}"} for text, pair in times.items()]}
    assert [start for _, start, _ in timed(read_one(tmp_path / "a", json.dumps(document)))[::2]] == [0, 28, 33, 57]


def test_times_that_start_again_after_a_long_piece_are_warned_of(tmp_path, caplog):
    cues = [(at, at + 4, f"a{at} b{at} c{at}") for start in (0, 1) for at in range(start, 60, 4)]
    (tmp_path / "a").write_text(captions(*cues))
    assert [len(timed(lattice)) for lattice in kwsfst.read_lattices(tmp_path / "a")] == [45, 45]
    assert "If its times start again" in caplog.text


def test_chunks_of_letters_and_tokens_with_only_starts_are_joined(tmp_path):
    chunks = [{"text": letter, "timestamp": [n, n + 1]} for n, letter in enumerate("to be")]
    assert timed(read_one(tmp_path / "a", json.dumps({"chunks": chunks}))) == [("to", 0, 2), ("be", 3, 5)]
    tokens = {"text": "to be", "tokens": [" t", "o", " be"], "timestamps": [0, 0.1, 0.3]}
    assert timed(read_one(tmp_path / "a", json.dumps(tokens))) == [("to", 0, 0.3), ("be", 0.3, 0.7)]


def test_decimal_commas_are_read_with_a_warning(tmp_path, caplog):
    content = '{"result": [{"conf" : 0,5, "end" : 1,25, "start" : 0,75, "word" : "oui"}], "text": "oui"}'
    assert timed(read_one(tmp_path / "a", content)) == [("oui", 0.75, 1.25)]
    assert caplog.text.count("decimal commas") == 1


def test_a_punctuated_ctm_has_plain_words_and_keeps_the_written_ones(tmp_path):
    lattice = read_one(tmp_path / "a", "a 1 0.0 0.5 Lost\na 1 0.5 0.2 [noise]\na 1 0.7 0.5 card. 0.5\n")
    assert posteriors(lattice) == pytest.approx({"Lost": 1, "card": 0.5})
    assert turns(lattice) == [("", "Lost card.")]
