from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kwsfst.errors import InputError
from kwsfst.evaluation import Reference, align
from kwsfst.formats.nist.ecf import Ecf, Excerpt
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance
from tests.evaluation.cases import hits_of, said


def rttm(tmp_path, *lines):
    """From lines of start, duration, word, subtype and speaker."""
    (tmp_path / "ref.rttm").write_text("".join(f"LEXEME a 1 {line} <NA>\n" for line in lines))
    return Reference.read(tmp_path / "ref.rttm")


def starts(reference, term):
    return reference.occurrences([Term(term) if isinstance(term, str) else term]).start.tolist()


@pytest.mark.parametrize("middle, correct", [(9.49, False), (9.5, True), (11.5, True), (11.51, False)])
def test_a_hit_is_correct_if_its_middle_is_within_half_a_second(middle, correct):
    hits = hits_of(("yes", middle - 0.25, middle + 0.25, 1))
    assert align(hits, said(("yes", 10, 11))).correct.tolist() == [correct]


def test_an_occurrence_goes_to_its_best_hit_alone():
    hits = hits_of(("yes", 10, 11, 0.6), ("yes", 10.4, 11.4, 0.9))
    assert align(hits, said(("yes", 10, 11))).correct.tolist() == [False, True]


def test_the_best_hit_gives_way_so_that_both_occurrences_are_found():
    hits = hits_of(("no", 1.2, 1.6, 0.9), ("no", 0.6, 1.0, 0.1))
    assert align(hits, said(("no", 1.0, 1.4), ("no", 1.6, 2.0))).occurrence.tolist() == [1, 0]


def test_a_long_run_of_one_word_is_paired_in_full():
    # Each occurrence would rather have the hit of the one before it.
    hits = hits_of(*(("ha", at + 0.6, at + 0.8, 1 - at / 10) for at in range(8)))
    assert align(hits, said(*(("ha", at, at + 0.4) for at in range(8)))).occurrence.tolist() == list(range(8))


@pytest.mark.parametrize("decisions", [[True, False], [False, True]])
def test_an_exact_tie_goes_to_the_accepted_hit(decisions):
    hits = hits_of(("yes", 1, 2, 0.5), ("yes", 1, 2, 0.5)).replace(decision=np.array(decisions))
    assert align(hits, said(("yes", 1, 2))).correct.tolist() == decisions


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.integers(0, 12), st.integers(1, 6)), min_size=1, max_size=4),
    st.lists(st.tuples(st.integers(0, 14), st.integers(0, 4)), min_size=1, max_size=5),
)
def test_pairs_are_as_many_and_as_well_scored_as_enumeration_finds(spoken, heard):
    words = sorted(("x", start / 4, (start + length) / 4) for start, length in spoken)
    hits = hits_of(*(("x", middle / 4, middle / 4 + 0.5, score / 4) for middle, score in heard))
    near = [[None, *(i for i, hit in enumerate(hits) if a - 0.5 <= hit.start + 0.25 <= b + 0.5)] for _, a, b in words]
    choices = ([i for i in choice if i is not None] for choice in product(*near))
    best = max((len(rows), hits.score[rows].sum()) for rows in choices if len(set(rows)) == len(rows))
    alignment = align(hits, said(*words))
    assert (alignment.correct.sum(), hits.score[alignment.correct].sum()) == best
    assert len(set(alignment.occurrence[alignment.correct])) == best[0]


def test_a_phrase_does_not_span_a_pause_of_over_half_a_second():
    reference = said(("why", 0.1, 0.7), ("not", 1.2, 2), ("why", 5, 6), ("not", 6.51, 7))
    assert starts(reference, "why not") == [0.1]


def test_a_phrase_is_one_speakers_and_ignores_the_other(tmp_path):
    reference = rttm(
        tmp_path, "1 .2 why lex A", "1.2 .2 not lex B", "5 .2 why lex A", "5.1 .2 oh lex B", "5.3 .2 not lex A"
    )
    assert starts(reference, "why not") == [5]


def test_fragments_and_filled_pauses_start_no_term_and_break_a_phrase(tmp_path):
    reference = rttm(tmp_path, "1 .2 so frag A", "2 .2 so lex A", "2.2 .1 uh fp A", "2.3 .2 what lex A")
    assert (starts(reference, "so"), starts(reference, "uh"), starts(reference, "so what")) == ([2], [], [])


def test_case_counts_only_for_a_term_that_keeps_it():
    reference = said(("Bill", 1, 2), ("bill", 3, 4))
    assert (starts(reference, "BILL"), starts(reference, Term("Bill", keep_case=True))) == ([1, 3], [1])


def test_characters_share_their_words_time():
    found = said(("星期", 1, 2), ("三", 2, 2.4)).by_characters().occurrences([Term("期三")])
    assert (found.start.tolist(), found.end.tolist()) == ([1.5], [2.4])


def test_only_what_lies_inside_an_excerpt_counts():
    ecf = Ecf((Excerpt("audio/a.sph", "1", 0, 10), Excerpt("audio/a.sph", "1", 2, 3), Excerpt("a.sph", "2", 0, 99)))
    hits = hits_of(("yes", 5, 6, 1), ("yes", 9.5, 10.5, 1), ("yes", 20, 21, 1))
    alignment = align(hits, said(("yes", 5, 6), ("yes", 20, 21)), ecf)
    assert (alignment.scored.tolist(), alignment.targets.tolist()) == ([True, False, False], [1])


def test_overlapping_excerpts_count_once_and_split_calls_by_half():
    sides = Excerpt("a.sph", "1", 0, 100, "cts"), Excerpt("a.sph", "2", 0, 100, "cts")
    assert Ecf((*sides, Excerpt("b.sph", "1", 10, 70, "splitcts"))).duration == 130


def test_a_dot_in_a_recordings_name_is_no_extension():
    hits = hits_of(("yes", 1, 2, 1, "call.x"), ("yes", 1, 2, 1, "call.y"))
    reference = Reference.from_words({"call.x": [("yes", 1, 2)], "call.y": []})
    alignment = align(hits, reference, Ecf.from_durations({"call.x": 30, "call.y": 40}))
    assert (alignment.correct.tolist(), alignment.duration) == ([True, False], 70)


def test_kaldis_channel_letters_are_nists_numbers():
    hits = hits_of(("yes", 1, 2, 1)).replace(utterances=[Utterance("a-B", "a", "B")])
    assert align(hits, Reference.from_words({("a", "2"): [("yes", 1, 2)]})).correct.all()
    with pytest.raises(InputError, match="shares no channel"):
        align(hits, said(("yes", 1, 2)))


def test_hits_of_an_index_do_not_miss_what_it_does_not_hold():
    reference = Reference.from_words({"a": [("yes", 1, 2)], "b": [("yes", 1, 2)]})
    hits = hits_of(("yes", 1, 2, 1))
    assert align(hits, reference).targets.tolist() == [2]
    assert align(replace(hits, snapshot=object()), reference).targets.tolist() == [1]
    assert align(hits, reference.only(["a"])).targets.tolist() == [1]


def test_an_utterances_words_are_timed_from_its_start():
    reference = said(("one", 1, 2), ("two", 10.5, 11), ("three", 30, 31))
    assert reference.words_in(Utterance("u", "a", "1", 10, 5)) == [("two", 0.5, 1)]


def test_a_ctm_stands_in_for_an_rttm(tmp_path):
    lines = ["1 .2 why", "1.2 .1 <sil>", "* * <ALT_BEGIN>", "1.3 .2 not", "* * <ALT>", "1.3 .2 knot", "* * <ALT_END>"]
    (tmp_path / "ref.ctm").write_text(";; a comment\n" + "".join(f"a A {line}\n" for line in lines))
    reference = Reference.read(tmp_path / "ref.ctm")
    assert (starts(reference, "why not"), starts(reference, "knot")) == ([1], [])
