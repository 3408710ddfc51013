"""Lattices from one timed transcript, where each word may have a confidence."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.arrays import Array
from kwsfst.errors import InputError
from kwsfst.lattice.lattice import LONGEST_UTTERANCE, Finals, Lattice
from kwsfst.lattice.vocabulary import Vocabulary

# What may have been said in place of a doubtful word. No phrase crosses it.
SOMETHING_ELSE = "<unk>"
SHORTEST_WORD_MS = 10
LOWEST_CONFIDENCE = 1e-4

_TOKEN = re.compile(r"<[\w/]+>|\[[\w+]+\]")
_PUNCTUATION = "\"'.,;:!?()[]{}-*_~/\\|…¿¡«»‹›“”„‘’‚–—―♪♫。，、！？；：「」『』（）《》【】،؛؟۔।॥"
_BREAKS = re.compile(r"\s+|--+|\.\.\.+|[–—―…。，、！？；：]")


class Words(NamedTuple):
    """Timed words of any number of utterances, which are numbered from 0 by `group`."""

    group: Array
    start: Array
    end: Array
    label: Array
    confidence: Array

    def take(self, rows: Array) -> "Words":
        return Words(*(column[rows] for column in self))


def plain_words(prose: str) -> list[str]:
    """The words of written text, without the punctuation around them."""
    prose = unicodedata.normalize("NFC", prose).replace("’", "'").replace("\0", " ")
    words = (piece if _TOKEN.fullmatch(piece) else piece.strip(_PUNCTUATION) for piece in _BREAKS.split(prose))
    return [word for word in words if word]


def encode(words: Sequence[str], any_case: bool = True) -> tuple[Vocabulary, Array]:
    """A vocabulary and the words' labels. In prose, "The" and "the" are one word to a search."""
    vocabulary, label = Vocabulary.encode([SOMETHING_ELSE, *words])
    return Vocabulary(vocabulary.words, () if any_case else None), label[1:]


def one_after_another(group: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """Times, sorted by group and start, changed as little as possible so that none overlaps or is empty."""
    if not (start.min() >= 0 and max(start.max(), end.max()) <= LONGEST_UTTERANCE):
        raise InputError(f"a time lies outside 0 to {LONGEST_UTTERANCE:.0f} seconds.")
    rows = np.arange(len(start))
    # Laying the groups end to end lets one pass serve them all.
    base = group.astype(np.int64) << 33
    begin, finish = base + np.rint(start * 1000).astype(np.int64), base + np.rint(end * 1000).astype(np.int64)
    firsts = np.flatnonzero(np.append(True, (begin[1:] != begin[:-1]) | (finish[1:] != finish[:-1])))
    if len(firsts) < len(rows):
        counts = np.diff(firsts, append=len(rows))
        rank, share = rows - np.repeat(firsts, counts), np.maximum(finish - begin, 0) // np.repeat(counts, counts)
        begin, finish = begin + rank * share, begin + (rank + 1) * share
    begin = np.maximum.accumulate(begin - rows * SHORTEST_WORD_MS) + rows * SHORTEST_WORD_MS
    finish = np.maximum(finish, begin + SHORTEST_WORD_MS)
    finish[:-1] = np.minimum(finish[:-1], begin[1:])
    return (begin - base) / 1000, (finish - base) / 1000


def chains(words: Words, vocabulary: Vocabulary, places: Sequence[dict[str, Any]]) -> Iterator[Lattice]:
    """A lattice for each place, in which every word's posterior is its confidence and the best path has them all.

    The rest of a word's probability goes to SOMETHING_ELSE. Where that would beat the word, it is spread over
    many paths: m parallel arcs and then m more, for m squared paths.
    """
    if len(words.group) == 0:
        yield from (silence(vocabulary, place) for place in places)
        return
    group, start, end, label, p = words.take(np.lexsort((words.start, words.group)))
    start, end = one_after_another(group, start, end)
    p = np.clip(p, LOWEST_CONFIDENCE, 1)
    first = np.append(True, group[1:] != group[:-1])
    gap = start > np.where(first, 0, np.roll(end, 1))
    ways = np.where(p < 1, np.sqrt((1 - p) / p * 1.01).astype(np.int64) + 1, 0)
    spread = ways > 1

    after = np.cumsum(1 + first.astype(np.int64) + gap + spread) - 1
    before = after - 1 - spread
    time = np.zeros(after[-1] + 1)
    time[before], time[after], time[after[spread] - 1] = start, end, end[spread]
    doubt, more = np.repeat(np.arange(len(p)), ways), np.repeat(np.arange(len(p)), ways * spread)
    kinds = [
        (before[gap] - 1, before[gap], 0, 0.0),
        (before, after, label, -np.log(p)),
        (before[doubt], before[doubt] + 1, vocabulary.ids[SOMETHING_ELSE], np.log(ways[doubt] / (1 - p[doubt]))),
        (after[more] - 1, after[more], 0, np.log(ways[more])),
    ]
    source, target, label, cost = (
        np.concatenate(column) for column in zip(*(np.broadcast_arrays(*kind) for kind in kinds), strict=True)
    )
    order = source.argsort(kind="stable")
    source, target = source[order].astype(np.int32), target[order].astype(np.int32)
    label, cost, acoustic = label[order].astype(np.int32), cost[order].astype(np.float32), np.zeros(len(order), "f4")

    states = np.append((before - gap)[first], len(time))
    arcs = source.searchsorted(states).tolist()
    position = {number: i for i, number in enumerate(group[first].tolist())}
    for number, place in enumerate(places):
        if (i := position.get(number)) is None:
            yield silence(vocabulary, place)
            continue
        own, zero = slice(arcs[i], arcs[i + 1]), int(states[i])
        yield Lattice(
            vocabulary=vocabulary,
            source=source[own] - zero,
            target=target[own] - zero,
            label=label[own],
            acoustic=acoustic[own],
            graph=cost[own],
            time=time[zero : states[i + 1]],
            **place,
        )


def silence(vocabulary: Vocabulary, place: dict[str, Any]) -> Lattice:
    """An utterance in which nothing was heard."""
    none = np.zeros(1, np.int32)
    costs = np.zeros(1, np.float32)
    return Lattice(
        vocabulary=vocabulary,
        **dict(source=none, target=none + 1, label=none, acoustic=costs, graph=costs, time=np.zeros(2), **place),
    )


class Choice(NamedTuple):
    """Alternative word sequences for one stretch, each with its probability."""

    start: float
    end: float
    branches: list[tuple[float, Words]]


def with_choices(words: Words, choices: Sequence[Choice], vocabulary: Vocabulary, place: dict[str, Any]) -> Lattice:
    """One utterance's chain of words, in which each choice is a path for each of its branches."""
    marks = -1 - np.arange(len(choices))
    slots = np.zeros(len(marks)), [c.start for c in choices], [c.end for c in choices], marks, np.ones(len(marks))
    words = words._replace(group=np.zeros(len(words.group), np.int64))
    (frame,) = chains(Words(*map(np.concatenate, zip(words, slots, strict=True))), vocabulary, [place])
    plain = frame.label >= 0
    pieces: list[Any] = [(frame.source[plain], frame.target[plain], frame.label[plain], frame.graph[plain])]
    times, states = [frame.time], frame.num_states
    for arc in np.flatnonzero(~plain):
        begin, finish, branches = frame.source[arc], frame.target[arc], choices[-1 - frame.label[arc]].branches
        groups = np.repeat(np.arange(len(branches)), [len(branch.group) for _, branch in branches])
        columns = map(np.concatenate, zip(*(branch for _, branch in branches), strict=True))
        paths = chains(Words(*columns)._replace(group=groups), vocabulary, [place] * len(branches))
        for (weight, _), path in zip(branches, paths, strict=True):
            pieces.append(([begin], [states], [0], [-np.log(max(weight, 1e-30))]))
            pieces.append((path.source + states, path.target + states, path.label, path.graph))
            states += path.num_states
            pieces.append(([states - 1], [finish], [0], [0.0]))
            times.append(path.time.clip(frame.time[begin], frame.time[finish]))
        if (rest := 1 - sum(weight for weight, _ in branches)) > 1e-6:
            ways = int(min(rest / max(weight + 1e-9 for weight, _ in branches), 100)) + 1
            other = begin, finish, vocabulary.ids[SOMETHING_ELSE], np.log(ways / rest)
            pieces.append([np.full(ways, value) for value in other])
    source, target, label, cost = map(np.concatenate, zip(*pieces, strict=True))
    return Lattice.from_arcs(
        vocabulary=vocabulary,
        **dict(source=source, target=target, label=label, acoustic=0, graph=cost, **place),
        finals=Finals([frame.num_states - 1]),
        time=np.concatenate(times),
    )
