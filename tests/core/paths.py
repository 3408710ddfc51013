"""Small lattices as plain Python, and what a search must find in them, by listing every path."""

import math
import random
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import pytest

from kwsfst import Index, Lattice, Vocabulary
from kwsfst.lattice.lattice import Finals

WORDS = ("red", "green", "blue", "gold")
SILENCES = ("<eps>", "<sil>")
SCALE = 0.1


@dataclass
class Sketch:
    """`arcs` are (source, target, word, acoustic cost, graph cost); `finals` maps states to costs; times are in ms."""

    name: str
    times: list
    arcs: list
    finals: dict
    start: int = 0

    def lattice(self, vocabulary=None, **fields):
        source, target, words, acoustic, graph = zip(*self.arcs, strict=True)
        vocabulary = vocabulary or Vocabulary.encode(words)[0]
        return Lattice.from_arcs(
            *(self.name, vocabulary, source, target, [vocabulary.ids[word] for word in words], acoustic, graph),
            finals=Finals(list(self.finals), graph=list(self.finals.values())),
            start=self.start,
            time=[ms / 1000 for ms in self.times],
            acoustic_scale=SCALE,
            **fields,
        )

    @cached_property
    def paths(self):
        """Each complete path's probability, and its (word, start, end) triples without silences."""

        def walk(state, cost, said):
            if state in self.finals:
                yield cost + self.finals[state], said
            for source, target, word, acoustic, graph in self.arcs:
                if source == state:
                    more = [] if word in SILENCES else [(word, self.times[source], self.times[target])]
                    yield from walk(target, cost + SCALE * acoustic + graph, said + more)

        paths = list(walk(self.start, 0.0, []))
        least = min(cost for cost, _ in paths)
        total = sum(math.exp(least - cost) for cost, _ in paths)
        return [(math.exp(least - cost) / total, said) for cost, said in paths]

    def factors(self, pause=500):
        """The posterior of each (words, start, end) with no longer pause inside it."""
        found = defaultdict(float)
        for probability, said in self.paths:
            for i in range(len(said)):
                for j in range(i, len(said)):
                    if j > i and said[j][1] - said[j - 1][2] > pause:
                        break
                    found[tuple(word for word, _, _ in said[i : j + 1]), said[i][1], said[j][2]] += probability
        return found


def random_sketch(seed, words=WORDS, name=None):
    """States are shuffled, and there are silences, parallel arcs, several ends and a dead end."""
    draw = random.Random(seed)
    count = draw.randint(4, 9)
    times = [0]
    for _ in range(count):
        times.append(times[-1] + draw.choice([50, 100, 200, 250, 300, 510]))
    joins = [(s, s + 1) for s in range(count - 1)]
    joins += [(s, min(s + draw.randint(1, 3), count - 1)) for s in draw.choices(range(count - 1), k=count + 2)]
    joins.append((draw.randrange(count - 1), count))
    number = draw.sample(range(count + 1), count + 1)
    tokens = [*words, *words, *SILENCES, "<sil>", "<unk>"]
    arcs = [(number[s], number[t], draw.choice(tokens), draw.uniform(-5, 20), draw.uniform(0, 2)) for s, t in joins]
    draw.shuffle(arcs)
    finals = {number[count - 1]: draw.uniform(0, 1), number[draw.randint(count - 2, count - 1)]: draw.uniform(0, 3)}
    return Sketch(name or f"u{seed}", [times[number.index(s)] for s in range(count + 1)], arcs, finals, number[0])


def build(path, lattices, **options):
    return Index.build(path, lattices, **{"tiers": ["word"], **options})


def posteriors(index, terms, **options):
    return index.search(terms, exact=True, normalise="none", **options)


def assert_merged_from(hits, spans):
    """`hits` are those of one term in one utterance, and `spans` the posteriors of its matches by (start, end)."""
    groups = []
    for start, end in sorted(spans):
        if not groups or start >= max(end for _, end in groups[-1]):
            groups.append({})
        groups[-1][start, end] = spans[start, end]
    found = {(round(hit.start * 1000), round(hit.end * 1000)): hit.posterior for hit in hits}
    assert len(found) == len(hits)
    assert found.keys() <= spans.keys()
    for group in groups:
        ours, total = {span: found[span] for span in group if span in found}, sum(group.values())
        assert max(group[span] for span in ours) == pytest.approx(max(group.values()), rel=1e-4)
        if max(ours.values()) < 1:
            assert sum(ours.values()) == pytest.approx(total, rel=1e-4)
        else:
            assert 1 <= sum(ours.values()) <= total + 1e-4
        if total <= 1 and max(start for start, _ in group) < min(end for _, end in group):
            assert len(ours) == 1
