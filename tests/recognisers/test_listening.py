from itertools import product
from pathlib import Path

import numpy as np
import pytest

import kwsfst
from kwsfst.confidence.listening.listeners import spelling_score
from kwsfst.errors import InputError
from kwsfst.formats.data_files import read_segments, read_transcripts

DEMO = Path(kwsfst.__file__).parent / "demo"
BLANK, BOUNDARY = 0, 1


def by_enumeration(matrix, letters):
    """The best run of frames that is a boundary, a CTC spelling of the letters, and a boundary."""
    scores = []
    for first, last in product(range(len(matrix)), repeat=2):
        for path in product([BLANK, 2, 3], repeat=max(last - first - 1, 0)):
            if [token for at, token in enumerate(path) if token != BLANK and path[at - 1 : at] != (token,)] == letters:
                scores.append(matrix[np.arange(first, last + 1), [BOUNDARY, *path, BOUNDARY]].sum())
    return max(scores)


@pytest.mark.parametrize("letters", [[2], [2, 3], [2, 2], [3, 2, 2]])
def test_a_spelling_scores_its_best_alignment_between_two_boundaries(letters):
    matrix = -np.random.default_rng(len(letters)).exponential(size=(7, 4))
    found = spelling_score(matrix, letters, matrix[:, BLANK], matrix[:, BOUNDARY])
    assert found == pytest.approx(by_enumeration(matrix, letters))


def miswritten(tmp_path, **options):
    """The demo's sentence about a ticket, as a transcript that has "wicket" in its place."""
    _, start, end = read_segments(DEMO / "segments")["travel-4"]
    words = [word.replace("ticket", "wicket") for word in read_transcripts(DEMO / "text")["travel-4"]]
    step = (end - start) / len(words)
    timed = [(word, i * step, (i + 1) * step) for i, word in enumerate(words)]
    lattice = kwsfst.Lattice.from_words("travel-4", timed, recording="travel", offset=start)
    return kwsfst.Index.build(tmp_path / "calls.idx", [lattice], **options)


def test_listening_again_needs_audio(tmp_path):
    pytest.importorskip("ctranslate2")
    with pytest.raises(InputError, match="needs the audio"):
        miswritten(tmp_path).search("ticket", listen=True)


@pytest.mark.slow
def test_listening_again_tells_what_was_said_from_what_only_looks_like_the_transcript(tmp_path):
    from kwsfst.confidence.listening.rescorer import ListenAgain

    hits = miswritten(tmp_path, audio=DEMO / "audio").search(["ticket", "wicked"], limit=1)
    even = np.full(2, 0.5)
    said, unsaid = ListenAgain()(hits.replace(score=even, probability=even)).score
    assert said > 0.5 > unsaid
