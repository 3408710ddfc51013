import gzip
import io
import math
import pickle
import random
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import InputError
from kwsfst.formats.kaldi.lattices import LatticeReader
from kwsfst.formats.kaldi.stream import Stream
from kwsfst.formats.symbols import read_symbols
from kwsfst.ingest.finder import read_lattices
from kwsfst.lattice.lattice import Lattice
from tests.kaldi.writers import FORMS, SMALL, WORDS, Arc, archive, binary, paths, write_words

SMALL_PATHS = [((("no", 0, 30), ("maybe", 40, 60)), 4.15), ((("yes", 0, 30), ("maybe", 40, 60)), 3.15)]


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    return write_words(tmp_path_factory.mktemp("lang"))


@pytest.fixture(scope="module")
def read(words):
    """The lattices and errors that a file with these bytes gives."""

    def call(data, **options):
        (path := words.parent / "archive").write_bytes(data)
        return [item for part in read_lattices(path, **{"words": words} | options).parts for item in part.read()]

    return call


def random_lattice(rng):
    """Arcs over states that are numbered in no order, and the paths that they make."""
    times = sorted(rng.sample(range(1, 40), rng.randint(1, 5)))
    times, names = [0, *times], rng.sample(range(len(times) + 1), len(times) + 1)
    spans = [(s, s + 1) for s in range(len(times) - 1)]
    spans += [tuple(sorted(rng.sample(range(len(times)), 2))) for _ in range(rng.randint(0, 5))]
    rows = [(s, t, rng.randrange(len(WORDS)), rng.randint(1, 40) / 4, rng.randint(-40, 40) * 2.5) for s, t in spans]

    def onward(state):
        if state == len(times) - 1:
            yield (), 0.0
        for source, target, label, graph, acoustic in rows:
            for rest, cost in onward(target) if source == state else ():
                word = (WORDS[label], times[source], times[target])
                yield (word,) * bool(label) + rest, cost + graph + acoustic / 10

    arcs = [Arc(names[s], names[t], *rest, (3,) * (times[t] - times[s])) for s, t, *rest in rows]
    return [*arcs, Arc(names[-1], None)], sorted((found, round(cost, 3)) for found, cost in onward(0))


@pytest.mark.parametrize("form", FORMS)
@given(seed=st.integers(0, 2**32))
def test_every_form_of_an_archive_gives_the_paths_that_were_written(read, form, seed):
    arcs, expected = random_lattice(random.Random(seed))
    first, second = read(archive({"a": SMALL, "b": arcs}, form))
    assert (first.utterance, paths(first)) == ("a", SMALL_PATHS)
    assert (second.utterance, paths(second)) == ("b", expected)


@pytest.mark.parametrize("form", ["binary", "text"])
@pytest.mark.parametrize("block", [8, 61])
def test_a_lattice_may_be_far_larger_than_a_block(form, block):
    arcs = [Arc(s, s + 1, 1 + s % 3, s, 0.5, (s + 1,) * 15) for s in range(5000)] + [Arc(5000, None)]
    lattice = LatticeReader(None, keep_ids=True)(Stream(io.BytesIO(FORMS[form](arcs)), block)).lattice
    assert lattice.graph[:-1].tolist() == list(range(5000))
    assert lattice.ids.tolist() == [i for arc in arcs for i in arc.ids]


def test_scales_penalty_and_frame_shift_apply(read):
    options = {"acoustic_scale": 0.5, "lm_scale": 2, "word_penalty": 10, "frame_shift": 0.03}
    (lattice,) = read(gzip.compress(archive({"a": SMALL})), **options)
    assert paths(lattice)[1] == ((("yes", 0, 90), ("maybe", 120, 180)), 14 * 0.5 + 1.75 * 2 + 20)


@pytest.mark.parametrize("form", ["binary", "text"])
@pytest.mark.parametrize(
    "arcs, cause",
    [
        ([Arc(0, 1, 99, ids=(1,)), Arc(1, None)], "words.txt (largest id 5)"),
        ([Arc(0, 1, 1, ids=(1,)), Arc(1, 0, 1, ids=(1,)), Arc(1, None)], "cycle"),
        ([Arc(0, 1, 1, ids=(1,)), Arc(2, None)], "no complete path"),
        ([Arc(0, 1, 1, math.nan, ids=(1,)), Arc(1, None)], "NaN"),
        ([], "empty"),
    ],
)
def test_a_bad_lattice_is_named_and_the_next_is_still_read(read, form, arcs, cause):
    _, bad, after = read(archive({"before": SMALL, "bad": arcs, "after": SMALL}, form))
    assert cause in bad.cause
    assert bad.utterance == "bad"
    assert str(bad.file).endswith("archive")
    assert paths(after) == SMALL_PATHS


@pytest.mark.parametrize("form", ["binary", "text"])
def test_an_archive_that_is_cut_inside_a_lattice_is_an_error(read, form):
    whole, first = archive({"a": SMALL, "second": SMALL}, form), len(archive({"a": SMALL}, form))
    for length in range(first + 1, len(whole) - 3, 7):
        sound, cut = read(whole[:length])
        assert isinstance(sound, Lattice)
        assert isinstance(cut, InputError)
    assert "cut short" in str(read(gzip.compress(whole)[:-9])[-1])


@pytest.mark.parametrize("states", [10_000_000, 2**60, -5])
def test_a_header_that_claims_too_many_states_is_refused(read, states):
    (error,) = read(b"a " + binary(SMALL, states=states))
    assert isinstance(error, InputError)
    assert error.utterance == "a"


@pytest.mark.parametrize("form", FORMS)
def test_damaged_archives_give_lattices_or_errors_and_never_crash(read, form):
    rng, whole, refused = random.Random(form), archive({"a": SMALL, "b": SMALL}, form), 0
    for _ in range(60):
        data = bytearray(whole)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 4)] = rng.choice(
                [rng.randbytes(4), b"\xff" * 4, b"\n", b" ", b",", b"9" * 12]
            )
        refused += any(isinstance(item, InputError) for item in read(bytes(data)))
    assert refused > 20


@pytest.mark.parametrize("encoding, line_end", [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_text_archive_survives_an_editor(read, encoding, line_end):
    arcs = [SMALL[0]._replace(label=5), *SMALL[1:]]
    saved = archive({"a": arcs, "b": SMALL}, "words").decode().replace("\n", line_end).encode(encoding)
    first, second = read(saved, words=None)
    assert (first.utterance, first.best_words()[0].word, paths(second)) == ("a", "naïve", SMALL_PATHS)


def test_a_numeral_among_words_is_a_word(read):
    _, lattice = read(archive({"a": SMALL, "b": [Arc(0, 1, 4, 1.0, ids=(1,)), Arc(1, None)]}, "words"))
    assert lattice.best_words()[0].word == "7"


@pytest.mark.parametrize("form", ["binary", "text"])
def test_word_ids_need_a_table(tmp_path, form):
    (tmp_path / "ids").write_bytes(archive({"a": SMALL}, form))
    with pytest.raises(InputError, match="--words"):
        list(read_lattices(tmp_path / "ids"))


@pytest.mark.parametrize("form", ["binary", "text"])
@pytest.mark.parametrize("prefix", ["scp:", "scp,p:", ""])
def test_a_script_file_picks_lattices_by_offset(tmp_path, words, form, prefix):
    (tmp_path / "exp").mkdir()
    (tmp_path / "exp/lat.ark").write_bytes(archive({"a": SMALL[:1] + SMALL[2:], "b": SMALL}, form))
    offset = len(archive({"a": SMALL[:1] + SMALL[2:]}, form)) + 2
    (tmp_path / "exp/lat.scp").write_text(f"renamed exp/lat.ark:{offset}\n")
    (part,) = read_lattices(f"{prefix}{tmp_path}/exp/lat.scp", words=words).parts
    (lattice,) = pickle.loads(pickle.dumps(part)).read()
    assert (lattice.utterance, paths(lattice)) == ("renamed", SMALL_PATHS)


@pytest.mark.parametrize("spec, pack", [("-", bytes), ("ark:-", gzip.compress)])
def test_standard_input_is_read(monkeypatch, words, spec, pack):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(pack(archive({"a": SMALL}))))))
    assert [paths(lattice) for lattice in read_lattices(spec, words=words)] == [SMALL_PATHS]


def test_a_command_runs_only_when_allowed_and_its_failure_is_an_error(tmp_path, words):
    (tmp_path / "lat").write_bytes(archive({"a": SMALL}))
    command = f"touch {tmp_path}/ran; cat {tmp_path}/lat |"
    (tmp_path / "lat.scp").write_text(f"a {command}\n")
    for spec in f"ark:{command}", f"scp:{tmp_path}/lat.scp":
        with pytest.raises(InputError, match="--allow-commands"):
            list(read_lattices(spec, words=words))
    assert not (tmp_path / "ran").exists()
    assert [paths(one) for one in read_lattices(f"ark:{command}", words=words, allow_commands=True)] == [SMALL_PATHS]
    with pytest.raises(InputError, match="status 3"):
        list(read_lattices(f"ark:cat {tmp_path}/lat; exit 3 |", words=words, allow_commands=True))


def test_a_symbol_table_may_skip_ids_and_hold_any_symbol(tmp_path):
    (tmp_path / "words.txt").write_text("<eps> 0\n\n$5\t3\na\u00a0b 1\n", encoding="utf-8")
    assert read_symbols(tmp_path / "words.txt").words == ("<eps>", "a\u00a0b", "", "$5")


@pytest.mark.parametrize("line", ["cat K AE T", "cat -1", "cat", "dog 1", "cat 4000000000"])
def test_a_bad_line_of_a_symbol_table_is_named(tmp_path, line):
    (tmp_path / "words.txt").write_text(f"<eps> 0\nhat 1\n{line}\n")
    with pytest.raises(InputError, match="line 3"):
        read_symbols(tmp_path / "words.txt")
