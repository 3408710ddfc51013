"""Kaldi's files, written from their definitions. A lattice is a list of `Arc`; one with no target is a final weight."""

import math
import struct
from typing import NamedTuple

WORDS = ["<eps>", "yes", "no", "maybe", "7", "naïve"]


class Arc(NamedTuple):
    source: int
    target: int | None
    label: int = 0
    graph: float = 0.0
    acoustic: float = 0.0
    ids: tuple = ()


# "yes" or "no" for 0.3 s, a pause of 0.1 s, and "maybe" for 0.2 s.
SMALL = [
    Arc(0, 1, 1, 1.0, 10.0, (1,) * 30),
    Arc(0, 1, 2, 2.0, 10.0, (1,) * 30),
    Arc(1, 2, 0, 0.5, 1.0, (1,) * 10),
    Arc(2, 3, 3, 0.25, 3.0, (1,) * 20),
    Arc(3, None),
]


def write_words(folder):
    path = folder / "words.txt"
    path.write_text("".join(f"{word} {label}\n" for label, word in enumerate(WORDS)), encoding="utf-8")
    return path


def expand(arcs):
    """The `Lattice` form: a run of arcs of at most a frame for each arc, with the word and the weight in front."""
    fresh, expanded = max(max(arc.source, arc.target or 0) for arc in arcs) + 1, []
    for arc in arcs:
        if arc.target is None and not arc.ids:
            expanded.append(arc)
            continue
        steps, state = [(i,) for i in arc.ids] or [()], arc.source
        for number, ids in enumerate(steps, 1):
            joins = number == len(steps) and arc.target is not None
            target, fresh = (arc.target, fresh) if joins else (fresh, fresh + 1)
            expanded.append(Arc(state, target, *(arc[2:5] if number == 1 else (0, 0.0, 0.0)), ids))
            state = target
        if arc.target is None:
            expanded.append(Arc(state, None))
    return expanded


def binary(arcs, kind="compactlattice44", states=None):
    def weight(arc):
        if kind == "standard":
            return struct.pack("<f", arc.graph)
        costs = struct.pack("<dd" if "8" in kind else "<ff", arc.graph, arc.acoustic)
        return costs + struct.pack(f"<i{len(arc.ids)}i", len(arc.ids), *arc.ids) if "compact" in kind else costs

    count = max((max(arc.source, arc.target or 0) for arc in arcs), default=-1) + 1
    names = b"".join(struct.pack("<i", len(name)) + name.encode() for name in ("vector", kind))
    start = arcs[0].source if arcs else -1
    pieces = [struct.pack("<i", 2125659606), names, struct.pack("<iiQqqq", 2, 0, 3, start, states or count, 0)]
    leaving, finals = [[] for _ in range(count)], {arc.source: arc for arc in arcs if arc.target is None}
    for arc in arcs:
        leaving[arc.source] += [] if arc.target is None else [arc]
    for state in range(count):
        pieces += [weight(finals.get(state, Arc(0, 0, 0, math.inf, math.inf))), struct.pack("<q", len(leaving[state]))]
        for arc in leaving[state]:
            read = sum(arc.ids) if kind.startswith("lattice") else arc.label
            pieces += [struct.pack("<ii", read, arc.label), weight(arc), struct.pack("<i", arc.target)]
    return b"".join(pieces)


def text(arcs, compact=True, spelled=False):
    lines = [""]
    for arc in arcs:
        weight = f"{arc.graph},{arc.acoustic}" + ("," + "_".join(map(str, arc.ids))) * compact
        labels = [sum(arc.ids)] * (not compact) + [WORDS[arc.label] if spelled else arc.label]
        fields = [arc.source] + ([] if arc.target is None else [arc.target, *labels])
        lines.append("\t".join(map(str, fields + [weight] * (weight.rstrip(",") != "0.0,0.0"))))
    return "\n".join([*lines, "", ""]).encode()


FORMS = {
    "binary": binary,
    "double": lambda arcs: binary(arcs, "compactlattice84"),
    "text": text,
    "words": lambda arcs: text(arcs, spelled=True),
    "binary Lattice": lambda arcs: binary(expand(arcs), "lattice4"),
    "text Lattice": lambda arcs: text(expand(arcs), compact=False),
}


def archive(lattices, form="binary"):
    return b"".join(key.encode() + b" " + FORMS[form](arcs) for key, arcs in lattices.items())


def paths(lattice):
    """Every path of a kwsfst lattice, as its timed words in frames and its cost."""

    def onward(state):
        if state == lattice.num_states - 1:
            yield (), 0.0
        for arc in (lattice.source == state).nonzero()[0]:
            target, label = lattice.target[arc], lattice.label[arc]
            word = (lattice.vocabulary[label], round(100 * lattice.time[state]), round(100 * lattice.time[target]))
            for words, cost in onward(target):
                yield (word,) * bool(label) + words, cost + lattice.cost[arc]

    return sorted((words, round(float(cost), 3)) for words, cost in onward(0))


# For each emitting state, where its transitions lead; and the pdf classes that each has.
TOPOLOGIES = {"hmm": ([[0, 1], [1, 2], [2, 3]], 1), "chain": ([[0, 1]], 2)}


def model(phones, topology="hmm", in_binary=True):
    """A transition model in which all phones share a topology, followed by the start of an acoustic model."""
    states, classes = TOPOLOGIES[topology]
    name = "Triples" if classes == 1 else "Tuples"
    rows = [n for phone in range(1, phones + 1) for s in range(len(states)) for n in (phone, s, *[0] * classes)]
    if not in_binary:
        pdf = "<PdfClass> 0" if classes == 1 else "<ForwardPdfClass> 0 <SelfLoopPdfClass> 1"
        hmm = "".join(
            f"<State> {s} {pdf} {' '.join(f'<Transition> {t} 0.5' for t in targets)} </State>\n"
            for s, targets in enumerate(states)
        )
        ids = " ".join(map(str, range(1, phones + 1)))
        return (
            f"<TransitionModel> \n<Topology> \n<TopologyEntry> \n<ForPhones> \n{ids}"
            f" \n</ForPhones> \n{hmm}<State> {len(states)} </State>\n</TopologyEntry> \n</Topology> \n"
            f"<{name}> {phones * len(states)} \n{' '.join(map(str, rows))} \n</{name}> \n<LogProbs> \n"
        ).encode()

    def integers(*values):
        return b"".join(struct.pack("<bi", 4, value) for value in values)

    def vector(values):
        return integers(len(values)) + struct.pack(f"<{len(values)}i", *values)

    hmm = integers(*[-1] * (classes - 1), 1, len(states) + 1)
    for targets in [*states, []]:
        hmm += integers(*[0] * classes, len(targets))
        hmm += b"".join(integers(target) + struct.pack("<bf", 4, 0.5) for target in targets)
    head = b"\0B<TransitionModel> <Topology> " + vector(range(1, phones + 1)) + vector([-1] + [0] * phones)
    table = f"<{name}> ".encode() + integers(phones * len(states), *rows) + f"</{name}> ".encode()
    return head + hmm + b"</Topology> " + table + b"<LogProbs> "
