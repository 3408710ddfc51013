import math

import numpy as np
import pytest

from kwsfst import InputError, Lattice, Vocabulary
from kwsfst.lattice.lattice import Finals
from tests.core.paths import Sketch, build, random_sketch

GOOD = {
    "source": [0, 1],
    "target": [1, 2],
    "label": [1, 2],
    "acoustic": [0, 0],
    "graph": [0, 0],
    "finals": Finals([2]),
    "time": [0, 1, 2],
}
VOCABULARY = Vocabulary(["<eps>", "a", "b", "", "d"])
LOOP = {"source": [0, 1, 1], "target": [1, 2, 0], "label": [1, 2, 1], "acoustic": 0, "graph": 0}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (LOOP, "cycle"),
        ({**LOOP, "target": [1, 2, 1]}, "cycle"),
        ({"target": [1, 0], "source": [0, 2]}, "no complete path"),
        ({"finals": Finals([])}, "no complete path"),
        ({"graph": [0, math.inf]}, "no complete path"),
        ({"acoustic": [0, math.nan]}, "NaN"),
        ({"graph": [-math.inf, 0]}, "minus infinity"),
        ({"label": [1, 5]}, "word id 5"),
        ({"label": [1, 3]}, "word id 3"),
        ({"label": [-1, 2]}, "word id -1"),
        ({"target": [1, 9]}, "does not exist"),
        ({"source": [0, -1]}, "does not exist"),
        ({"source": [0, 9]}, "does not exist"),
        ({"start": 3}, "start"),
        ({"label": [1, 2, 1]}, "do not fit"),
        ({"time": [0, 2, 1]}, "ends before it starts"),
        ({"time": [0, math.nan, 2]}, "time"),
        ({"time": [-1, 1, 2]}, "time"),
        ({"time": None, "length": [1, 1], "target": [1, 2**31 - 2]}, "far beyond"),
    ],
)
def test_a_faulty_lattice_is_refused_by_name(change, cause):
    with pytest.raises(InputError, match=f"utterance call-7: .*{cause}"):
        Lattice.from_arcs("call-7", VOCABULARY, **{**GOOD, **change})


@pytest.mark.parametrize("column", ["source", "target", "label"])
def test_columns_changed_by_hand_never_reach_a_kernel(tmp_path, column):
    lattice = Lattice.from_arcs("u", VOCABULARY, **GOOD)
    with pytest.raises(InputError, match="not in order"):
        build(tmp_path / "index", [lattice.replace(**{column: getattr(lattice, column) + 1000})])


def test_dead_ends_are_trimmed():
    arcs = [(0, 1, "kept", 0, 5), (0, 2, "nowhere", 0, 0), (3, 1, "unreached", 0, 0)]
    lattice = Sketch("u", [0, 100, 100, 50], arcs, {1: 0}).lattice()
    assert {lattice.vocabulary[label] for label in lattice.label} == {"kept", "<eps>"}
    assert np.allclose(lattice.arc_posterior, 1)


@pytest.mark.parametrize("seed", range(15))
def test_the_best_path_and_the_beam_agree_with_path_enumeration(seed):
    sketch = random_sketch(seed)
    lattice, (best, words) = sketch.lattice(), max(sketch.paths)
    assert [(word, round(start * 1000), round(end * 1000)) for word, start, end in lattice.best_words()] == words
    pruned = lattice.prune(1.5)
    arcs = zip(pruned.label, pruned.time[pruned.source], pruned.time[pruned.target], strict=True)
    kept = {(pruned.vocabulary[label], round(start * 1000), round(end * 1000)) for label, start, end in arcs}
    within = {word for probability, path in sketch.paths if math.log(best / probability) <= 1.5 for word in path}
    assert {word for word in kept if word[0] not in ("<eps>", "<sil>")} == within


def test_scales_and_the_word_penalty_weigh_the_paths():
    arcs = [(0, 2, "one", 10, 1), (0, 1, "two", 4, 1), (1, 3, "<sil>", 0, 0), (3, 2, "words", 0, 1)]
    lattice = Sketch("u", [0, 100, 300, 200], arcs, {2: 0}).lattice().replace(lm_scale=2, word_penalty=0.5)
    one, two = math.exp(-(1 + 2 + 0.5)), math.exp(-(0.4 + 4 + 1))
    assert lattice.arc_posterior[lattice.label == lattice.vocabulary.ids["one"]] == pytest.approx(one / (one + two))


def test_a_copy_has_its_own_place_and_its_own_scales():
    lattice = Lattice.from_arcs("u", VOCABULARY, **GOOD | {"acoustic": [1, 2]})
    assert lattice.posteriors.total == -3
    placed = lattice.replace(recording="r", offset=5.0)
    assert (placed.place.recording, placed.offset, lattice.place.recording, lattice.offset) == ("r", 5.0, "u", 0.0)
    assert placed.replace(acoustic_scale=2.0, speaker="s").posteriors.total == -6
    with pytest.raises(TypeError):
        lattice.replace(recordings="r")
