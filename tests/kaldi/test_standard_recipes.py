"""What Kaldi's own recipes leave on disk is read as their scripts read it."""

import gzip
import math
import random
from collections import Counter

import numpy as np
import pytest

from kwsfst import Finals, Index, Lattice, Vocabulary, read_lattices
from kwsfst.errors import InputError
from kwsfst.lattice.lattice import PhoneTimes
from kwsfst.lattice.word_pieces import joined_words
from tests.kaldi.writers import SMALL, archive, paths, write_words


@pytest.fixture
def decode(tmp_path):
    folder = tmp_path / "exp/chain/tdnn/decode"
    for name in (folder / "log", folder.parent / "init"):
        name.mkdir(parents=True)
    write_words(folder)
    (folder / "lat.1.gz").write_bytes(gzip.compress(archive({"a": SMALL})))
    return folder


@pytest.mark.parametrize(
    ("files", "seconds"),
    [
        ({}, 0.6),
        ({"../frame_shift": "0.04"}, 2.4),
        ({"../frame_shift": "0.045", "../frame_subsampling_factor": "3"}, 2.7),
        ({"../../frame_subsampling_factor": "3"}, 1.8),
        ({"../init/info.txt": "langs default\nframe_subsampling_factor 3\n"}, 1.8),
        ({"log/decode.1.log": "# nnet3-latgen-faster --frame-subsampling-factor=2 final.mdl"}, 1.2),
    ],
)
def test_the_frame_shift_is_found_where_kaldis_scripts_look(decode, files, seconds):
    for name, content in files.items():
        (decode / name).write_text(content)
    (lattice,) = read_lattices(decode)
    assert lattice.time[-1] == pytest.approx(seconds)


@pytest.mark.parametrize(("after", "warned"), [("", True), ('"ark:|lattice-scale --acoustic-scale=10.0"', False)])
def test_a_chain_decode_that_was_not_rescaled_gets_a_warning(decode, caplog, after, warned):
    (decode / "log/decode.1.log").write_text(f"# nnet3-latgen-faster --acoustic-scale=1.0 final.mdl {after}\n")
    read_lattices(decode)
    assert ("Pass --acoustic-scale 1.0" in caplog.text) == warned


def test_a_permissive_script_passes_over_what_it_cannot_read(tmp_path, caplog):
    (tmp_path / "lat.ark").write_bytes(archive({"a": SMALL}))
    (script := tmp_path / "lat.scp").write_text(f"a {tmp_path}/lat.ark:2\nb {tmp_path}/gone.ark:2\n")
    words = write_words(tmp_path)
    assert [lattice.utterance for lattice in read_lattices(f"scp,p:{script}", words=words)] == ["a"]
    assert "gone.ark" in caplog.text
    with pytest.raises(InputError, match="gone.ark"):
        list(read_lattices(f"scp:{script}", words=words))


def test_the_fifth_column_of_segments_is_the_channel_from_zero(decode):
    (decode / "segments").write_text("a call 10.0 10.6 1\n")
    (lattice,) = read_lattices(decode)
    assert (lattice.recording, lattice.channel) == ("call", "2")


def test_that_column_divides_a_ctm_of_two_sides(tmp_path):
    (segments := tmp_path / "segments").write_text("agent call 0 5 0\ncaller call 0 5 1\n")
    (ctm := tmp_path / "call.ctm").write_text("call A 1 1 hello\ncall B 2 1 refund\n")
    said = {lattice.utterance: lattice.best_words()[0].word for lattice in read_lattices(ctm, segments=segments)}
    assert said == {"agent": "hello", "caller": "refund"}


def test_a_wrong_table_of_words_is_called_by_its_name(decode):
    (short := decode / "short.txt").write_text("<eps> 0\nyes 1\n")
    with pytest.raises(InputError, match="is not in .*short.txt"):
        list(read_lattices(decode, words=short))


@pytest.mark.parametrize("references", ["", "K1 1 10 20 1\n"])
def test_compute_atwv_scores_an_empty_list_as_zero(cli, tmp_path, references):
    (tmp_path / "ref").write_text(references)
    (tmp_path / "hits").write_text("")
    result = cli("kaldi", "compute-atwv", 100, f"ark,t:{tmp_path}/ref", f"ark,t:{tmp_path}/hits")
    assert [line.rpartition(" ")[2] for line in result.out.splitlines()] == ["0.0000"] * 5


def test_a_phrase_crosses_noise_and_laughter_but_no_unknown_word(tmp_path):
    tokens = ["[laughter]", "[VOCALIZED-NOISE]", "<cough>", "{breath}", "<unk>", "<spoken_noise>"]
    said = [Lattice.from_words(token, [("late", 0, 1), (token, 1, 1.3), ("fee", 1.3, 2)]) for token in tokens]
    index = Index.build(tmp_path / "index", said, tiers=["word"])
    assert {hit.utterance for hit in index.search("late fee", exact=True)} == set(tokens[:4])
    assert [hit.start for hit in index.search("[laughter]", exact=True)] == [1]


PIECES = Vocabulary(["<eps>", "to@@", "day", "to", "can@@", "cel", "<sil>"])


def random_pieces(seed):
    chance = random.Random(seed)
    arcs = [(state, state + 1) for state in range(4) for _ in range(2)] + [(0, 2), (1, 4), (2, 4)]
    label, cost = chance.choices(range(len(PIECES)), k=len(arcs)), [chance.random() for _ in arcs]
    return Lattice.from_arcs("u", PIECES, *zip(*arcs, strict=True), label, 0, cost, finals=Finals([4]), time=range(5))


def sentences(lattice):
    """Each path's text as Kaldi's scoring filter joins it, with its summed probability."""
    found = Counter()
    for words, cost in paths(lattice):
        text = " ".join(word for word, _, _ in words if word != "<sil>")
        found[f"{text} ".replace("@@ ", "").strip()] += math.exp(-cost)
    return found


@pytest.mark.parametrize("seed", range(15))
def test_joining_pieces_keeps_every_sentence_and_its_probability(seed):
    joined = joined_words(random_pieces(seed))
    assert not joined.vocabulary.has_pieces
    assert sentences(joined) == pytest.approx(sentences(random_pieces(seed)), rel=5e-3)


def test_a_joined_word_has_its_pieces_time_and_phones():
    sounds = Vocabulary(["<eps>", "T", "AH", "D", "EY"])
    phones = PhoneTimes(sounds, np.array([0, 2, 4], np.int32), np.arange(1, 5), np.ones(4), np.empty(0))
    pieces = Lattice.from_arcs(
        "u", PIECES, [0, 1], [1, 2], [1, 2], 0, 0, finals=Finals([2]), time=[0, 1, 3], phones=phones
    )
    joined = joined_words(pieces)
    assert joined.best_words() == [("today", 0, 3)]
    assert joined.phones.label[: joined.phones.first[1]].tolist() == [1, 2, 3, 4]


def test_a_sub_word_decode_is_read_as_words(decode):
    (decode / "words.txt").write_text("<eps> 0\nto@@ 1\nany 2\nday 3\n")
    (lattice,) = read_lattices(decode)
    assert [[word for word, _, _ in words] for words, _ in paths(lattice)] == [["any", "day"], ["today"]]
