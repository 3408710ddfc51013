import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import InputError
from kwsfst.formats.kaldi.model import read_transitions
from kwsfst.ingest.finder import read_lattices
from tests.kaldi.writers import TOPOLOGIES, WORDS, Arc, archive, model, paths, write_words

PHONES = ["<eps>", "SIL", "a_B", "a_I", "a_E", "a_S", "b_B", "b_I", "b_E"]
POSITIONS = {"L": "nonword", "B": "begin", "I": "internal", "E": "end", "S": "singleton"}
LEXICON = [(0, [1]), (1, [2, 8]), (1, [2, 7, 4]), (2, [5]), (3, [6, 3, 3, 8]), (4, [2, 8])]


@pytest.fixture(scope="module")
def lang(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lang")
    write_words(folder)
    (folder / "phones.txt").write_text("".join(f"{phone} {i}\n" for i, phone in enumerate(PHONES)))
    (folder / "word_boundary").write_text("".join(f"{i} {POSITIONS[p[-1]]}\n" for i, p in enumerate(PHONES) if i))
    (folder / "align_lexicon").write_text("".join(f"{w} {w} {' '.join(map(str, p))}\n" for w, p in LEXICON))
    for topology in TOPOLOGIES:
        (folder / topology).write_bytes(model(len(PHONES) - 1, topology))
    return folder


def aligned(lang, arcs, topology="hmm", by="word_boundary", form="binary"):
    (lang / "archive").write_bytes(archive({"a": arcs}, form))
    options = {"words": lang / "words.txt", "kaldi_model": lang / topology, by: lang / by}
    (lattice,) = read_lattices(lang / "archive", **options)
    return lattice


def frames_of(phone, topology, loops, reorder=True):
    """The transition ids of a phone that loops so many times in each state."""
    states, ids = len(TOPOLOGIES[topology][0]), []
    for state in range(states):
        loop = 2 * ((phone - 1) * states + state) + 1
        ids += [loop + 1] + [loop] * loops if reorder else [loop] * loops + [loop + 1]
    return ids


def scattered(rng, labels, ids, fresh, cost):
    """A path from state 0 whose frames are cut at random, with no regard to its words."""
    labels = [*labels, *[0] * 2]
    labels.insert(rng.randrange(len(labels)), 0)
    cuts = [0, *sorted(rng.randint(0, len(ids)) for _ in labels)]
    states = [0, *range(fresh, fresh + len(labels))]
    arcs = [Arc(states[i], states[i + 1], w, 0.0, 0.0, tuple(ids[cuts[i] : cuts[i + 1]])) for i, w in enumerate(labels)]
    return [*arcs, Arc(states[-1], None, 0, cost, 0.0, tuple(ids[cuts[-1] :]))]


@pytest.mark.parametrize("by", ["word_boundary", "align_lexicon"])
@pytest.mark.parametrize("topology, reorder", [("hmm", True), ("hmm", False), ("chain", True)])
@given(seed=st.integers(0, 2**32))
def test_words_get_their_own_frames_wherever_their_labels_lie(lang, by, topology, reorder, seed):
    rng, arcs, expected = random.Random(seed), [], []
    for path in range(3):
        labels, ids, words = [], [], []
        # Each path has its own number of words, as no two paths of a determinized lattice say the same.
        while len(labels) <= path:
            word, phones = rng.choice(LEXICON)
            start = len(ids)
            ids += [i for phone in phones for i in frames_of(phone, topology, rng.randint(0, 2), reorder)]
            labels += [word] * bool(word)
            words += [(WORDS[word], start, len(ids))] * bool(word)
        # Paths meet in the final state, so they must be equally long.
        shortest = len(frames_of(1, topology, 0))
        silence = frames_of(1, topology, 0, reorder)
        ids += silence + [silence[-1] - 1] * (200 - len(ids) - shortest) if reorder else []
        ids += [] if reorder else [1] * (200 - len(ids) - shortest) + silence
        arcs += scattered(rng, labels, ids, 1 + 10 * path, path + 1.0)
        expected.append((tuple(words), path + 1.0))
    assert paths(aligned(lang, arcs, topology, by, rng.choice(["binary", "text Lattice"]))) == sorted(expected)


def test_phones_have_their_true_lengths_and_plain_names(lang):
    ids = frames_of(1, "hmm", 1) + frames_of(2, "hmm", 0) + frames_of(8, "hmm", 2)
    lattice = aligned(lang, [Arc(0, 1, 1, 1.0, 0.0, tuple(ids[:2])), Arc(1, None, ids=tuple(ids[2:]))])
    phones = lattice.phones.take(np.flatnonzero(lattice.label))
    assert [phones.vocabulary[label] for label in phones.label] == ["a", "b"]
    assert phones.length.tolist() == pytest.approx([0.03, 0.09])


@pytest.mark.parametrize("by", ["word_boundary", "align_lexicon"])
def test_a_word_that_the_recording_cuts_off_keeps_the_frames_that_it_has(lang, by):
    ids = frames_of(5, "hmm", 0) + frames_of(6, "hmm", 1) + frames_of(3, "hmm", 0)[:2]
    arcs = [Arc(0, 1, 2, 1.0, 0.0, tuple(ids)), Arc(1, 2, 3), Arc(2, None)]
    assert paths(aligned(lang, arcs, by=by)) == [((("no", 0, 3), ("maybe", 3, 11)), 1.0)]


def test_a_state_level_lattice_sums_its_alignments_without_listing_them(lang):
    """Word 2's phone has three states, which 60 frames can pass through in 59 * 58 / 2 ways."""
    loop, frames = frames_of(5, "hmm", 1)[1], 60
    arcs = [Arc(0, 3, 2, 1.0, 0.0, (loop + 1,))]
    for t in range(1, frames):
        for s in range(3):
            arcs += [Arc(3 * t + s, 3 * t + 3 + s, ids=(loop + 2 * s,))]
            arcs += [Arc(3 * t + s, 3 * t + 4 + s, ids=(loop + 2 * s + 3,))] * (s < 2)
    lattice = aligned(lang, [*arcs, Arc(3 * frames + 2, None)], form="binary Lattice")
    assert paths(lattice) == [((("no", 0, 60),), round(1 - math.log(59 * 58 / 2), 3))]


@pytest.mark.parametrize(
    "by, label, ids",
    [
        ("word_boundary", 2, [9999]),
        ("word_boundary", 2, frames_of(5, "hmm", 0)[:2] + frames_of(1, "hmm", 0)),
        ("word_boundary", 2, frames_of(3, "hmm", 0)),
        ("align_lexicon", 3, frames_of(5, "hmm", 0)),
    ],
)
def test_a_path_that_the_model_cannot_explain_is_refused_and_not_dropped(lang, by, label, ids):
    sound = Arc(0, 1, 2, 1.0, 0.0, tuple(frames_of(5, "hmm", 0)))
    with pytest.raises(InputError, match="does not fit"):
        aligned(lang, [sound, Arc(0, 1, label, 2.0, 0.0, tuple(ids)), Arc(1, None)], by=by)


@pytest.mark.parametrize("by", ["word_boundary", "align_lexicon"])
def test_random_frames_and_labels_never_crash_the_aligner(lang, by):
    rng, refused = random.Random(by), 0
    for _ in range(150):
        ids = [i for _ in range(rng.randint(1, 4)) for i in frames_of(rng.randint(1, 8), "chain", rng.randint(0, 1))]
        labels = [rng.randint(1, 5) for _ in range(rng.randint(0, 3))]
        try:
            lattice = aligned(lang, scattered(rng, labels, ids, 1, 1.0), "chain", by)
        except InputError:
            refused += 1
        else:
            assert [word.word for word in lattice.best_words()] == [WORDS[label] for label in labels]
    assert 0 < refused < 150


@pytest.mark.parametrize("in_binary", [True, False])
@pytest.mark.parametrize("topology, finals", [("hmm", [6, 12]), ("chain", [2, 4])])
def test_transition_ids_count_through_each_state_in_turn(tmp_path, topology, finals, in_binary):
    (tmp_path / "final.mdl").write_bytes(model(2, topology, in_binary))
    transitions = read_transitions(tmp_path / "final.mdl")
    assert transitions.phone.tolist() == [0] + [1] * finals[0] + [2] * finals[0]
    assert np.flatnonzero(transitions.is_final).tolist() == finals
    assert np.flatnonzero(transitions.is_loop).tolist() == list(range(1, finals[1], 2))


@pytest.mark.parametrize("in_binary", [True, False])
def test_a_damaged_model_is_read_or_refused(tmp_path, in_binary):
    rng, whole, refused = random.Random(1), model(3, "hmm", in_binary), 0
    for _ in range(200):
        at = rng.randrange(len(whole))
        rest = whole[at + 2 :] if rng.random() < 0.8 else b""
        (tmp_path / "final.mdl").write_bytes(whole[:at] + rng.choice([rng.randbytes(2), b"\xff\x7f", b"99"]) + rest)
        try:
            read_transitions(tmp_path / "final.mdl")
        except InputError:
            refused += 1
    assert refused > 80
