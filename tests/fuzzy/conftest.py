import itertools

import pytest

import kwsfst
from kwsfst.cli.main import run


@pytest.fixture(scope="session")
def demo_index(tmp_path_factory):
    path = tmp_path_factory.mktemp("demo") / "demo.idx"
    assert run(["demo", "-o", str(path)]) == 0
    return kwsfst.Index.open(path)


@pytest.fixture(scope="session")
def small_train(corpus, tmp_path_factory):
    """An index of 120 training utterances, with the lexicon."""
    archives = sorted((corpus / "train").glob("lat.*.gz"))
    read = (kwsfst.read_lattices(path, words=corpus / "lang/words.txt", acoustic_scale=0.05) for path in archives)
    lattices = [lattice for source in read for lattice in itertools.islice(source, 30)]
    path = tmp_path_factory.mktemp("train") / "train.idx"
    return kwsfst.Index.build(path, lattices, lexicon=corpus / "lang/lexicon.txt")
