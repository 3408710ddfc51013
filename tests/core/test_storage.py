import numpy as np
import pytest

from kwsfst.index import gaps, postings, stored
from kwsfst.index.container import Container, ContainerWriter
from kwsfst.index.postings import LABEL, POSTERIOR, STATE, UTTERANCE, WIDTH
from kwsfst.lattice.batch import Pile, firsts
from kwsfst.runtime.compiled import kernel


@pytest.mark.parametrize("count", [0, 1, 5000])
@pytest.mark.parametrize("posteriors", [[1e-40, 0.01, 0.5, 1.0], [1.0]])
def test_postings_go_by_label_then_best_first_then_by_key(count, posteriors):
    random = np.random.default_rng(count)
    hits, keys = np.zeros((count, WIDTH), np.int32), random.permutation(300)
    posterior = random.choice(np.array(posteriors, np.float32), count)
    hits[:, UTTERANCE], hits[:, STATE] = np.sort(random.integers(0, 300, count)), -1
    hits[:, LABEL], hits[:, POSTERIOR] = random.integers(1, 30, count), posterior.view(np.int32)
    columns, layout = postings.invert(hits, keys, 40)
    utterances, masses = postings.unpack(columns["postings"], np.array(layout), count)
    order = np.lexsort((keys[hits[:, UTTERANCE]], -posterior, hits[:, LABEL]))
    assert np.array_equal(utterances, hits[order, UTTERANCE])
    assert np.array_equal(masses, posterior[order])
    assert np.array_equal(columns["label_first_posting"], np.searchsorted(hits[order, LABEL], np.arange(41)))


def test_a_record_gives_back_columns_of_every_width():
    random = np.random.default_rng(0)
    ranges = [(0, 1), (70_000, 70_001), (0, 256), (0, 257), (0, 1 << 16), (0, 1 << 24), (-(1 << 31), 1 << 31)]
    given = {
        name: [random.integers(*ranges[random.integers(7)], random.choice([0, 1, 500]), np.int32) for _ in range(30)]
        for name in stored.NAMES
    }
    given["merged.label"] = given["run_label"]
    data, first = stored.pack({name: stored.Ragged(np.concatenate(own), firsts(own)) for name, own in given.items()})
    for u in range(30):
        for name, column in stored.unpack(data[first[u] : first[u + 1]], stored.NAMES).items():
            assert np.array_equal(column, given[name][u])


@kernel
def unpack_gaps(costs, data, into):
    return gaps.unpack(costs, data, into)


def test_packed_gram_postings_come_back_and_a_cut_list_is_refused():
    random = np.random.default_rng(0)
    lists = [np.sort(random.integers(0, top, n)) for n in (1, 32, 33, 500) for top in (1, 1 << 12, 1 << 32)]
    data, first_byte = gaps.pack(np.concatenate(lists), firsts(lists))
    for given, begin, end in zip(lists, first_byte, first_byte[1:], strict=False):
        found = np.empty(len(given), np.uint32)
        assert unpack_gaps(data[: gaps.COSTS], data[begin:end], found)
        assert np.array_equal(found, given)
        assert not unpack_gaps(data[: gaps.COSTS], data[begin : end - 1], found)


def test_a_pile_keeps_its_values_as_it_grows(monkeypatch):
    monkeypatch.setattr("kwsfst.lattice.batch._PILE_BYTES", 64)
    pile = Pile(np.int64)
    for piece in np.split(np.arange(1000), [0, 3, 4, 40, 40, 900]):
        pile.add(piece)
    assert np.array_equal(pile.values, np.arange(1000))


def test_a_column_is_its_pieces_joined_whatever_their_sizes(tmp_path):
    random = np.random.default_rng(0)
    sizes = {"empty": [0, 0], "small": random.integers(0, 900, 2000), "uneven": [3, 700_000, 0, 5]}
    columns = {name: [random.integers(0, 99, 2 * n, np.int32)[::2] for n in each] for name, each in sizes.items()}
    writer, appended = ContainerWriter(tmp_path / "file"), random.integers(0, 256, 1_500_000, np.uint8)
    writer.append(appended)
    container = Container(tmp_path, writer.finish("first", columns, {}))
    assert np.array_equal(container.read("first"), appended)
    for name, pieces in columns.items():
        assert np.array_equal(container.read(name), np.concatenate(pieces))
