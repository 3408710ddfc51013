import gzip
from collections import defaultdict

import pytest

from kwsfst.api.index import Index
from kwsfst.errors import InputError
from kwsfst.formats.symbols import read_symbols
from kwsfst.ingest.finder import read_lattices
from tests.kaldi.writers import SMALL, Arc, archive, write_words

SCORED = ["indonesian/exp/mono", "indonesian/exp/tri1", "indonesian/exp/tri2", "mandarin/exp/tri", "punjabi/exp/mono"]


def best_paths(source):
    return {lattice.utterance: [word.word for word in lattice.best_words()] for lattice in source}


def kaldis_best_paths(decode):
    lines = (decode / "scoring_kaldi/penalty_0.0/10.txt").read_text(encoding="utf-8").splitlines()
    return {name: [word for word in words if word not in ("!SIL", "<SIL>")] for name, *words in map(str.split, lines)}


@pytest.mark.parametrize("system", SCORED)
def test_best_paths_are_kaldis(samples, system):
    decode = samples / f"kaldi-{system}/decode"
    assert best_paths(read_lattices(decode)) == kaldis_best_paths(decode)


@pytest.mark.parametrize("form, table", [("int", True), ("sym", True), ("sym", False)])
def test_text_archives_give_kaldis_best_paths(samples, form, table):
    recipe = samples / "kaldi-indonesian"
    words = recipe / "exp/mono/graph/words.txt" if table else None
    source = read_lattices(recipe / f"doc/att/mono-decode-lat.1.gz-{form}.txt", words=words)
    assert best_paths(source) == kaldis_best_paths(recipe / "exp/mono/decode")


def test_a_system_with_no_graph_uses_its_neighbours(samples):
    recipe = samples / "kaldi-punjabi"
    said = {name: words for name, *words in map(str.split, (recipe / "data/test/text").read_text().splitlines())}
    heard = best_paths(read_lattices(recipe / "exp/sgmm/decode"))
    assert heard.keys() == said.keys()
    assert sum(heard[name] == said[name] for name in said) > 0.7 * len(said)


@pytest.mark.parametrize("language, by_lexicon", [("indonesian", False), ("punjabi", False), ("punjabi", True)])
def test_hits_agree_with_kaldis(samples, tmp_path, language, by_lexicon):
    system = samples / f"kaldi-{language}/exp/mono"
    lexicon = system / "graph/phones/align_lexicon.int" if by_lexicon else None
    source = read_lattices(system / "decode", align_lexicon=lexicon)
    index = Index.build(tmp_path / "index", source, tiers=["word"], jobs=1)
    vocabulary = read_symbols(system / "graph/words.txt")
    theirs, ours = defaultdict(list), defaultdict(list)
    for label, utterance, *numbers in map(str.split, (system / "decode/kaldi-hits.txt").read_text().splitlines()):
        if vocabulary[int(label)] not in ("!SIL", "<OOV>"):
            theirs[vocabulary[int(label)], utterance].append(tuple(map(float, numbers)))
    for hit in index.search(sorted({word for word, _ in theirs}), exact=True):
        ours[hit.term, hit.utterance].append((hit.start, hit.end, hit.posterior))

    places = theirs.keys() | ours.keys()
    sums = [abs(sum(row[2] for row in theirs[place]) - sum(row[2] for row in ours[place])) <= 0.02 for place in places]
    times = [
        any(abs(start - row[0]) < 0.0501 and abs(end - row[1]) < 0.0501 for row in ours[place])
        for place in places
        for start, end, posterior in theirs[place]
        if posterior > 0.9
    ]
    print(f"{language}: {sum(sums)} of {len(sums)} sums and {sum(times)} of {len(times)} times agree")
    assert sum(sums) >= 0.99 * len(sums)
    assert sum(times) >= 0.95 * len(times)


def test_a_decode_folder_says_what_was_found(samples, caplog):
    caplog.set_level("INFO")
    source = read_lattices(samples / "kaldi-punjabi/exp/mono/decode")
    assert source.lexicon == samples / "kaldi-punjabi/data/local/dict/lexicon.txt"
    assert all(name in caplog.text for name in ("lat.4.gz", "graph/words.txt", "final.mdl", "word_boundary.int"))
    assert "approximate" not in caplog.text


def test_with_no_model_one_warning_says_that_times_are_approximate(samples, caplog):
    list(read_lattices(sorted((samples / "kaldi-punjabi/exp/sgmm/decode").glob("lat.*.gz"))))
    assert caplog.text.count("approximate") == 1


def test_lattices_that_are_aligned_already_get_no_warning(corpus, caplog):
    read_lattices(sorted(corpus.glob("*/lat.*.gz")), words=corpus / "lang/words.txt")
    assert not caplog.text


@pytest.mark.parametrize("decode, model", [("mono", "tri1"), ("tri1", "mono"), ("tri2", "tri1")])
def test_another_systems_model_is_refused(samples, decode, model):
    systems = samples / "kaldi-indonesian/exp"
    (part,) = read_lattices(systems / decode / "decode", kaldi_model=systems / model / "final.mdl").parts
    assert all(isinstance(item, InputError) and "does not fit" in item.cause for item in part.read())


def test_a_lattice_with_no_times_is_refused_by_its_whole_name(samples):
    with pytest.raises(InputError, match="utterance 123: the lattice has no times"):
        list(read_lattices(samples / "slf/theanolm/lattice.lat", words=samples / "slf/theanolm/words.txt"))


@pytest.fixture
def decode(tmp_path):
    """A chain recipe with two graphs, two test sets and a stray .gz file."""
    system = tmp_path / "exp/chain/tdnn"
    for name in ("decode_big_dev/log", "graph_big", "graph_small", "../../../data/dev", "../../../data/eval"):
        (system / name).mkdir(parents=True)
    write_words(system / "graph_big")
    (system / "graph_small/words.txt").write_text("<eps> 0\none 1\ntwo 2\nthree 3\n")
    (system / "frame_subsampling_factor").write_text("3\n")
    (tmp_path / "data/dev/segments").write_text("a call 10.0 11.8\n")
    (tmp_path / "data/eval/segments").write_text("b other 0.0 1.0\n")
    (system / "decode_big_dev/lat.1.gz").write_bytes(gzip.compress(archive({"a": SMALL})))
    (system / "decode_big_dev/trans.1.gz").write_bytes(gzip.compress(b"a [ 1 0 ]\n"))
    return system / "decode_big_dev"


def test_a_decode_finds_its_graph_frame_shift_and_segments(decode):
    (lattice,) = read_lattices(decode)
    assert lattice.best_words() == [("yes", 0.0, 0.9), ("maybe", 1.2, 1.8)]
    assert (lattice.recording, lattice.offset) == ("call", 10.0)


def test_the_decoders_log_settles_which_graph_was_used(decode):
    (decode / "log/decode.1.log").write_text("# latgen --word-symbol-table=exp/chain/tdnn/graph_small/words.txt x\n")
    assert best_paths(read_lattices(decode)) == {"a": ["one", "three"]}


def test_no_guess_is_made_between_graphs(decode):
    with pytest.raises(InputError, match="Choose with --words"):
        read_lattices(decode.rename(decode.with_name("decode")))


def test_a_job_that_left_no_archive_or_an_empty_one_is_an_error(decode):
    (decode / "num_jobs").write_text("2\n")
    with pytest.raises(InputError, match="no lat.2.gz"):
        read_lattices(decode)
    (decode / "lat.2.gz").write_bytes(gzip.compress(b""))
    with pytest.raises(InputError, match="lat.2.gz: the archive is empty"):
        list(read_lattices(decode))


def test_final_weights_count_towards_the_best_path(decode):
    arcs = [Arc(0, 1, 1, 1.0, ids=(1,)), Arc(0, 2, 2, 2.0, ids=(1,)), Arc(1, None, 0, 5.0), Arc(2, None)]
    (decode / "lat.1.gz").write_bytes(archive({"a": arcs}))
    assert best_paths(read_lattices(decode)) == {"a": ["no"]}
