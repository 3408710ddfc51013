import math
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import InputError
from kwsfst.ingest.finder import read_lattices
from tests.formats.reading import posteriors, read_one, said, timed


def random_links(rng, nodes):
    pairs = [(i, i + 1) for i in range(nodes - 1)] + [sorted(rng.sample(range(nodes), 2)) for _ in range(nodes)]
    return [(s, e, rng.choice(["a", "b", "c", "!NULL"]), -rng.uniform(0, 30), -rng.uniform(0, 3)) for s, e in pairs]


def enumerated(links, last, lm_scale, penalty):
    """Summed posteriors, from HTK's path score divided by the language model's weight."""

    def paths(node):
        if node == last:
            yield 0.0, []
        for start, end, word, acoustic, language in links:
            if start == node:
                score = (acoustic + lm_scale * language + penalty * (word != "!NULL")) / lm_scale
                yield from ((score + rest, [word, *words]) for rest, words in paths(end))

    listed, total = list(paths(0)), Counter()
    norm = sum(math.exp(score) for score, _ in listed)
    for score, words in listed:
        for word in words:
            total[word] += math.exp(score) / norm
    return {word: p for word, p in total.items() if word != "!NULL"}


@given(st.integers(0, 10**6), st.sampled_from([math.e, 10, 1.0001]), st.booleans(), st.sampled_from(["%.9f", "%.9E"]))
def test_posteriors_equal_path_enumeration_in_any_spelling(tmp_path_factory, seed, base, long_names, style):
    rng = random.Random(seed)
    links, unit = random_links(rng, 6), math.log(base)
    t, s, e, w, a, g = ("time START END WORD acoustic language" if long_names else "t S E W a l").split()
    ids = rng.sample(range(6 + seed % 2 * 50), 6)
    lines = [f"I={ids[i]} {t}={i / 4}" for i in range(6)] + [
        f"J={j}\t{s}={ids[i]} {e}={ids[k]}  {w}={word} x=1,2 {a}={style % (ac / unit)} {g}={style % (lm / unit)}"
        for j, (i, k, word, ac, lm) in enumerate(links)
    ]
    rng.shuffle(lines)
    header = f"VERSION=1.0\nbase={base} lmscale=12 wdpenalty={-4 / unit}\nN=6 L={len(links)}\n"
    lattice = read_one(tmp_path_factory.getbasetemp() / "random.slf", header + "\n".join(lines))
    assert posteriors(lattice) == pytest.approx(enumerated(links, 5, 12, -4), abs=1e-5)


def test_a_thirty_minute_lattice_has_the_posteriors_of_its_parts(tmp_path):
    rng = random.Random(1)
    parts = [[(s, e, f"{w}{n}", a - 3000 * (e - s), g) for s, e, w, a, g in random_links(rng, 6)] for n in range(360)]
    lines = [f"I={i} t={i}" for i in range(5 * 360 + 1)] + [
        f"J=0 S={5 * n + s} E={5 * n + e} W={w} a={a} l={g}" for n, part in enumerate(parts) for s, e, w, a, g in part
    ]
    whole = read_one(tmp_path / "long.slf", "VERSION=1.0\nlmscale=12\n" + "\n".join(lines))
    expected = {}
    for part in parts:
        expected |= enumerated([(s, e, w, a + 3000 * (e - s), g) for s, e, w, a, g in part], 5, 12, 0)
    assert whole.time[-1] == 1800
    assert posteriors(whole) == pytest.approx(expected, abs=1e-4)


FORK = "VERSION=1.0\nN=2 L=2\nI=0 t=0\nI=1 t=0.5\nJ=0 S=0 E=1 W=yes {}\nJ=1 S=0 E=1 W=no {}\n"


@pytest.mark.parametrize("write", [float, math.log, math.log10, lambda p: -math.log(p)])
def test_stated_posteriors_may_be_linear_or_logs(tmp_path, write):
    lattice = read_one(tmp_path / "a.slf", FORK.format(f"a=-900 p={write(0.7)}", f"a=-20 p={write(0.3)}"))
    assert posteriors(lattice) == pytest.approx({"yes": 0.7, "no": 0.3}, abs=1e-4)


def test_base_zero_means_probabilities(tmp_path):
    lattice = read_one(tmp_path / "a.slf", "base=0\n" + FORK.format("a=0.5 l=0.6", "a=0.25 l=0.4"))
    assert posteriors(lattice) == pytest.approx({"yes": 0.75, "no": 0.25})


@pytest.mark.parametrize(
    ("written", "word"),
    [(r"\'em", "'em"), ("'em", "'em"), ('"new york"', "new york"), (r"caf\303\251", "café"), ("a=b", "a=b")],
)
def test_words_are_unescaped(tmp_path, written, word):
    assert said(read_one(tmp_path / "a.slf", FORK.format("l=0", "l=-9").replace("yes", written))) == word


def test_the_option_says_which_end_a_nodes_time_is(tmp_path):
    text = "N=3 L=2\nI=0 t=0 W=!NULL\nI=1 t=0.4 W=hi\nI=2 t=1 W=!NULL\nJ=0 S=0 E=1\nJ=1 S=1 E=2\n"
    assert timed(read_one(tmp_path / "a.slf", text)) == [("hi", 0, 0.4)]
    assert timed(read_one(tmp_path / "a.slf", node_times="start")) == [("hi", 0.4, 1)]


def test_divisions_give_phones_without_their_contexts(tmp_path):
    lattice = read_one(tmp_path / "a.slf", FORK.format("l=0 d=:sil-y+eh,0.1,-5:eh,0.15,-6:eh-s,0.25,-7:", "l=-9"))
    phones = lattice.phones.take(lattice.best_path())
    assert [phones.vocabulary[label] for label in phones.label] == ["y", "eh", "s"]
    assert phones.length.tolist() == pytest.approx([0.1, 0.15, 0.25])
    assert phones.acoustic.tolist() == [5, 6, 7]


def test_joined_files_are_several_lattices(tmp_path):
    (tmp_path / "two").write_text("".join(f"UTTERANCE=data/{name}.mfc\n" + FORK.format("", "") for name in "ab"))
    assert [lattice.utterance for lattice in read_lattices(tmp_path / "two")] == ["a", "b"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("L=2", "L=999999999999", "cut short"),
        ("l=-1", "l=nan", "line 5.*l=nan"),
        (" t=0.5", "", "line 4.*no time"),
        ("E=1 W=no", "E=7 W=no", "line 6.*not a node"),
        ("S=0 E=1 W=no", "S=1 E=0 W=no", "cycle"),
        ("I=1", "I=0", "used twice"),
    ],
)
def test_a_bad_lattice_is_refused_with_its_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_one(tmp_path / "a.slf", FORK.format("l=-1", "l=-2").replace(old, new))
