"""One talk gives the same hits, speakers and transcript in every layout."""

from itertools import pairwise

import pytest

import kwsfst
from tools.layouts import LAYOUTS, random_talk, written

SEEDS = range(4)
TALKS = {seed: random_talk(seed, murmurs=seed > 0) for seed in SEEDS}


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    for layout in LAYOUTS:
        for seed, talk in TALKS.items():
            text = (
                written(layout, talk).replace("talk 1", f"{layout}{seed} 1").replace("talk.wav", f"{layout}{seed}.wav")
            )
            (folder / f"{layout}{seed}").write_text(text, "utf-8")
    return kwsfst.Index.build(folder / "idx", kwsfst.read_lattices(folder), tiers="word")


def occurrences(talk):
    """Each word, and each pair that one speaker says with a pause of at most half a second."""
    found = {(word.bare.lower(), word.start, word.end, turn.name) for turn in talk for word in turn.words}
    for name in {turn.name for turn in talk}:
        words = [word for turn in talk if turn.name == name for word in turn.words]
        close = [(a, b) for a, b in pairwise(words) if b.start - a.end <= 500]
        found |= {(f"{a.bare} {b.bare}".lower(), a.start, b.end, name) for a, b in close}
    return found


@pytest.fixture(scope="module")
def hits(index):
    said = sorted({term for talk in TALKS.values() for term, *_ in occurrences(talk) if " " not in term})
    found = {}
    for hit in index.search([*said, *(f"{a} {b}" for a in said for b in said)], exact=True):
        row = hit.term, round(hit.start * 1000), round(hit.end * 1000), hit.speaker
        found.setdefault(hit.recording, []).append(row)
    return found


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_hits_are_what_was_said(hits, layout):
    for seed, talk in TALKS.items():
        assert sorted(hits[f"{layout}{seed}"]) == sorted(occurrences(talk))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_words_come_back_as_they_were_written(index, layout):
    for seed, talk in TALKS.items():
        turns = index.transcript(f"{layout}{seed}").turns
        kept = [(round(word.start * 1000), word.text, turn.speaker) for turn in turns for word in turn.words]
        assert sorted(kept) == sorted((word.start, word.text, turn.name) for turn in talk for word in turn.words)


@pytest.mark.parametrize("format", ["srt", "vtt", "json"])
def test_a_transcript_that_is_written_out_reads_back_the_same(index, tmp_path, format):
    transcript = index.transcript("whisperx1")
    with open(tmp_path / "again", "w", encoding="utf-8") as file:
        kwsfst.write_transcript(transcript, file, format)
    again = kwsfst.Index.build(tmp_path / "idx", kwsfst.read_lattices(tmp_path / "again"), tiers="word")
    assert again.transcript("again").turns == transcript.turns
