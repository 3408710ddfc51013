"""CTC matrices and FSTs, whose time is counted in frames."""

import itertools
import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import InputError
from kwsfst.ingest.finder import read_lattices
from tests.formats.reading import posteriors, read_one, said, timed


def ctc(tmp_path, matrix, tokens, **options):
    np.save(tmp_path / "a.npy", matrix)
    (tmp_path / "vocab.json").write_text(json.dumps({token: i for i, token in enumerate(tokens)}))
    return read_one(tmp_path / "a.npy", **options)


@given(st.integers(0, 10**6), st.sampled_from([np.array, np.log, lambda p: np.log(p) + 7]))
def test_ctc_posteriors_equal_the_sum_over_alignments(tmp_path_factory, seed, form):
    p = 0.2 + 0.2 * np.random.default_rng(seed).dirichlet(np.ones(4), 3)
    expected = Counter()
    for path in itertools.product(range(4), repeat=3):
        for word in "".join("_ ab"[column] for column, _ in itertools.groupby(path)).replace("_", "").split():
            expected[word] += p[range(3), path].prod()
    lattice = ctc(tmp_path_factory.mktemp("ctc"), form(p), ["<pad>", "|", "a", "b"])
    assert posteriors(lattice) == pytest.approx(dict(expected), abs=1e-4)


@pytest.mark.parametrize(
    ("tokens", "path"),
    [
        (["<blk>", "▁", "▁go", "od", "d", "ay"], [0, 2, 2, 3, 0, 1, 4, 5]),
        (["[PAD]", "go", "##od", "d", "##ay"], [0, 1, 1, 2, 0, 0, 3, 4]),
        (["go@@", "od", "d@@", "ay"], [4, 0, 0, 1, 4, 4, 2, 3]),
    ],
)
def test_word_pieces_join_into_timed_words(tmp_path, tokens, path):
    lattice = ctc(tmp_path, np.eye(max(path) + 1)[path], tokens, frame_shift=0.04)
    assert timed(lattice) == [("good", 0.04, 0.16), ("day", 0.24, 0.32)]


def test_an_archive_holds_a_matrix_for_each_utterance(tmp_path):
    np.savez(tmp_path / "all.npz", one=np.eye(3)[[2, 0, 2]], two=np.eye(3)[[2, 2, 1, 2]][None])
    (tmp_path / "list").write_text("<blk> 0\n<space> 1\no 2\n")
    lattices = read_lattices(tmp_path / "all.npz", tokens=tmp_path / "list")
    assert {lattice.utterance: said(lattice) for lattice in lattices} == {"one": "oo", "two": "o o"}


def test_tokens_that_do_not_fit_are_refused(tmp_path):
    with pytest.raises(InputError, match="5 columns, but there are 2 tokens"):
        ctc(tmp_path, np.eye(5), ["<blk>", "a"])


A, B = -math.log(0.6), -math.log(0.4)
K2 = f"0 1 0 0 0\n1 2 5 1 {-A}\n1 2 6 2 {-B}\n2 3 7 0 0\n3 4 0 0 -1\n3 4 0 0 -2\n4 5 8 3 0\n5 6 -1 -1 0\n6\n"


@pytest.fixture
def words(tmp_path):
    (tmp_path / "words.txt").write_text("<eps> 0\nyes 1\nno 2\nsir 3\n")
    return tmp_path / "words.txt"


@pytest.mark.parametrize(
    "content",
    [
        f"0 1 yes {A}\n0 1 no {B}\n1 2 sir\n2\n",
        f"7\t1\t1\t1\t{A}\n7\t1\t2\t2\t{B}\n1\t2\t3\t3\n2\t0.5\n",
        f"0 1 1 {-A}\n0 1 2 {-B}\n1 2 3 0\n2 3 -1 0\n3\n",
        K2,
    ],
)
def test_openfst_has_costs_and_k2_has_scores(tmp_path, words, content):
    assert posteriors(read_one(tmp_path / "a", content, words=words)) == pytest.approx(
        {"yes": 0.6, "no": 0.4, "sir": 1}
    )


def test_a_word_spans_its_frames_up_to_the_last_that_is_not_blank(tmp_path, words):
    assert timed(read_one(tmp_path / "a", K2, words=words)) == [("yes", 0.04, 0.12), ("sir", 0.16, 0.2)]


@given(
    st.lists(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 30)), min_size=1, max_size=3), min_size=1, max_size=5)
)
def test_joining_frames_into_words_keeps_posteriors(tmp_path_factory, frames):
    arcs = [f"{t} {t + 1} 9 {f'w{w}' if w else '<eps>'} {c / 10}" for t, row in enumerate(frames) for w, c in row]
    text = "\n".join([*arcs, f"{len(frames)} 99 9 <eps> 0", "99"])
    expected = Counter()
    for row in frames:
        for word, cost in row:
            expected[f"w{word}"] += math.exp(-cost / 10) / sum(math.exp(-other / 10) for _, other in row)
    del expected["w0"]
    lattice = read_one(tmp_path_factory.getbasetemp() / "random.fst", text)
    assert posteriors(lattice) == pytest.approx(dict(expected), abs=1e-5)


def test_a_pynini_fst_is_a_lattice_with_no_real_times(caplog):
    pynini = pytest.importorskip("pynini")
    table = pynini.SymbolTable()
    for word in ("<eps>", "yes", "no", "sir"):
        table.add_symbol(word)
    fst = pynini.accep("yes sir", A, token_type=table) | pynini.accep("no sir", B, token_type=table)
    (lattice,) = read_lattices({"reply": fst.set_output_symbols(table)})
    assert lattice.utterance == "reply"
    assert "no times" in caplog.text
    assert posteriors(lattice) == pytest.approx({"yes": 0.6, "no": 0.4, "sir": 1}, abs=1e-5)


def test_a_weight_that_drowns_the_others_is_refused(tmp_path):
    lattice = read_one(tmp_path / "a", "0 1 yes 1.5\n0 1 no 0.5\n1 1e20\n")
    with pytest.raises(InputError, match="too much to be compared"):
        posteriors(lattice)


def test_k2s_openfst_text_counts_its_blanks_as_frames(tmp_path, words):
    arcs = "0 1 0 0 0.1\n1 2 0 0 0.1\n2 3 5 1 0.1\n3 4 6 0 0.1\n4 5 0 0 0.1\n5 -0\n"
    assert timed(read_one(tmp_path / "k2", arcs, words=words)) == [("yes", 0.08, 0.16)]
    assert timed(read_one(tmp_path / "fstprint", arcs.replace(" ", "\t"), words=words)) == [("yes", 0, 0.02)]


def test_byte_tokens_are_joined_and_added_tokens_are_found(tmp_path):
    (tmp_path / "vocab.json").write_text('{"<pad>": 0, "\\u2581caf": 1, "<0xC3>": 2, "<0xA9>": 3}')
    (tmp_path / "added_tokens.json").write_text('{"</s>": 5, "<s>": 4}')
    np.save(tmp_path / "a.npy", np.eye(6)[[0, 4, 1, 2, 3, 0, 0]] * 20)
    assert timed(read_one(tmp_path / "a.npy", frame_shift=0.1)) == [("café", 0.2, 0.5)]
