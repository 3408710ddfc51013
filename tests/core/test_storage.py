import numpy as np
import pytest

from kwsfst.index.container import Container, write_container
from kwsfst.index.postings import POSTERIOR, UTTERANCE, WIDTH, invert


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_postings_go_by_label_then_best_first_and_ties_keep_their_order(count):
    random = np.random.default_rng(count)
    label, postings = random.integers(1, 30, count, np.int32), np.zeros((count, WIDTH), np.int32)
    posterior = random.choice(np.array([1e-40, 0.01, 0.5, 1.0], np.float32), count)
    postings[:, UTTERANCE], postings[:, POSTERIOR] = np.arange(count), posterior.view(np.int32)
    columns = invert(label, postings, 40)
    order = np.lexsort((-posterior, label))
    assert np.array_equal(columns["postings"].reshape(-1, WIDTH), postings[order])
    assert np.array_equal(columns["label_first_posting"], np.searchsorted(label[order], np.arange(41)))


def test_a_column_is_its_pieces_joined_whatever_their_sizes(tmp_path):
    random = np.random.default_rng(0)
    sizes = {"empty": [0, 0], "small": random.integers(0, 900, 2000), "uneven": [3, 700_000, 0, 5]}
    columns = {name: [random.integers(0, 99, 2 * n, np.int32)[::2] for n in each] for name, each in sizes.items()}
    container = Container(tmp_path, write_container(tmp_path / "file", columns, {}))
    for name, pieces in columns.items():
        assert np.array_equal(container.read(name), np.concatenate(pieces))
