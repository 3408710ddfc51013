"""Lattices from words that follow each other in time, and may have confidences and alternatives."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.lattice.lattice import LONGEST_UTTERANCE, Finals, Lattice
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.values.transcript import Choice, Word

# What may have been said in place of a doubtful word. No phrase crosses it.
SOMETHING_ELSE, _SOMETHING_ELSE_LABEL = "<unk>", 1
SHORTEST_WORD_MS = 10
LOWEST_CONFIDENCE = 1e-4
_NOTHING = Word(EPSILON, 0, 0)


class Words(NamedTuple):
    """Timed words of any number of utterances, which are numbered from 0 by `group`."""

    group: Array
    start: Array
    end: Array
    label: Array
    confidence: Array

    def take(self, rows: Array) -> "Words":
        return Words(*(column[rows] for column in self))


class Said(NamedTuple):
    """Words that follow each other, in columns. A row that holds one of the `choices` has only its times."""

    text: Array
    start: Array
    end: Array
    confidence: Array
    acoustic: Array
    choices: Mapping[int, Choice]

    @classmethod
    def of(cls, items: Sequence[Word | Choice]) -> "Said":
        words = [item if isinstance(item, Word) else Word("", item.start, item.end) for item in items]
        text, start, end, confidence, _, acoustic = zip(*words, strict=True) if words else [()] * len(Word._fields)
        choices = {row: item for row, item in enumerate(items) if isinstance(item, Choice)}
        numbers = np.array([start, end, confidence, acoustic], float)
        return cls(np.array(text, object), numbers[0], numbers[1], numbers[2], numbers[3], choices)

    def take(self, rows: Array) -> "Said":
        chosen = np.flatnonzero(np.isin(rows, list(self.choices))).tolist() if self.choices else []
        text, start, end, confidence, acoustic = (column[rows] for column in self[:5])
        return Said(text, start, end, confidence, acoustic, {at: self.choices[rows[at]] for at in chosen})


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


class _Chains(NamedTuple):
    """Arcs in order of source. The chain of `group[i]` has the states `first[i]:first[i + 1]`."""

    source: Array
    target: Array
    label: Array
    cost: Array
    time: Array
    group: Array
    first: Array


def _chain(words: Words, breaks: Sequence[int] = ()) -> _Chains:
    """Chains in which every word's posterior is its confidence, and whose best paths have all the words.

    The rest of a word's probability goes to SOMETHING_ELSE. Where that would beat the word, it is spread over
    many paths: m parallel arcs and then m more, for m squared paths. A SOMETHING_ELSE of no length stands
    before each of the rows `breaks`.
    """
    later, same = np.diff(words.group) > 0, np.diff(words.group) == 0
    is_sorted = (later | same & (words.start[1:] >= words.start[:-1])).all()
    in_time = np.arange(len(words.group)) if is_sorted else np.lexsort((words.start, words.group))
    group, start, end, label, p = words if is_sorted else words.take(in_time)
    apart = np.isin(in_time, breaks) if len(breaks) else np.zeros(len(in_time), bool)
    start, end = one_after_another(group, start, end)
    p = np.clip(p, LOWEST_CONFIDENCE, 1)
    first = np.append(True, group[1:] != group[:-1])
    gap = start > np.where(first, 0, np.roll(end, 1))
    ways = np.where(p < 1, np.sqrt((1 - p) / p * 1.01).astype(np.int64) + 1, 0)
    spread = ways > 1

    after = np.cumsum(1 + first.astype(np.int64) + gap + apart + spread) - 1
    before = after - 1 - spread
    time = np.zeros(after[-1] + 1)
    entry = before - apart
    time[entry], time[before], time[after], time[after[spread] - 1] = start, start, end, end[spread]
    doubt, more = np.repeat(np.arange(len(p)), ways), np.repeat(np.arange(len(p)), ways * spread)
    source, target, label, cost = _join(
        (entry[gap] - 1, entry[gap], 0, 0.0),
        (entry[apart], before[apart], _SOMETHING_ELSE_LABEL, 0.0),
        (before, after, label, -np.log(p)),
        (before[doubt], before[doubt] + 1, _SOMETHING_ELSE_LABEL, np.log(ways[doubt] / (1 - p[doubt]))),
        (after[more] - 1, after[more], 0, np.log(ways[more])),
    )
    order = source.argsort(kind="stable")
    columns = [column[order].astype(np.int32) for column in (source, target, label)]
    states = np.append((entry - gap)[first], len(time))
    return _Chains(columns[0], columns[1], columns[2], cost[order].astype(np.float32), time, group[first], states)


def _join(*arcs: tuple[Any, ...]) -> list[Array]:
    """Columns from several kinds of arc, in which a single value stands for a whole column."""
    return [np.concatenate(column) for column in zip(*(np.broadcast_arrays(*kind) for kind in arcs), strict=True)]


def chains(words: Words, vocabulary: Vocabulary, places: Sequence[dict[str, Any]]) -> Iterator[Lattice]:
    """The lattice of each group's words. `places` has each group's name, and its other fields."""
    silent = np.flatnonzero(np.bincount(words.group, minlength=len(places)) == 0)
    nothing = np.zeros(len(silent), np.int32)
    every = _chain(Words(*_join(words, (silent, 0.0, 0.0, nothing, 1.0))))
    states, arcs = every.first.tolist(), every.source.searchsorted(every.first).tolist()
    acoustic = np.zeros_like(every.cost)
    for i, place in enumerate(places):
        own = slice(arcs[i], arcs[i + 1])
        yield Lattice(
            vocabulary=vocabulary,
            source=every.source[own] - states[i],
            target=every.target[own] - states[i],
            label=every.label[own],
            acoustic=acoustic[own],
            graph=every.cost[own],
            time=every.time[states[i] : states[i + 1]],
            **place,
        )


def chain_lattice(
    items: Sequence[Word | Choice] | Said, any_case: bool = True, breaks: Sequence[int] = (), **place: Any
) -> Lattice:
    """One utterance's lattice, in which each branch of a choice is a path of its own.

    The words are indexed just as they are. No phrase leads into the items at the positions `breaks`.
    """
    said = items if isinstance(items, Said) else Said.of(items)
    said, choices = said if len(said.text) else Said.of([_NOTHING]), list(said.choices.values())
    branches = [words or [_NOTHING] for choice in choices for _, words in choice.branches]
    in_branches = Said.of([word for words in branches for word in words])
    texts, start, end, confidence, scores = map(np.concatenate, zip(said[:5], in_branches[:5], strict=True))
    group = np.repeat(np.arange(1 + len(branches)), [len(said.text), *map(len, branches)])
    vocabulary, labels = encode([text or EPSILON for text in texts.tolist()], any_case)
    # Until the end, an arc's label is its word's row, after the two that the chain uses itself.
    label = np.arange(len(group)) + 2
    label[list(said.choices)] = -1 - np.arange(len(choices))
    every = _chain(Words(group, start, end, label, confidence), breaks)
    every = _with_branches(every, choices) if choices else every
    acoustic = np.append([0, 0], scores)[every.label]
    label = np.append([0, _SOMETHING_ELSE_LABEL], labels)[every.label]
    graph = every.cost - acoustic * place.get("acoustic_scale", 1)
    columns: dict[str, Any] = {"source": every.source, "target": every.target, "acoustic": acoustic, "graph": graph}
    finals = Finals([every.first[1] - 1])
    return Lattice.from_arcs(vocabulary=vocabulary, label=label, finals=finals, time=every.time, **columns, **place)


def _with_branches(every: _Chains, choices: Sequence[Choice]) -> _Chains:
    """The first chain has an arc with the label -1 - i for choice i. The other chains, its branches, replace that."""
    source, target, label, cost, time, _, first = every
    slots = np.flatnonzero(label < 0)
    slots = slots[np.argsort(-label[slots])]
    owner = np.repeat(np.arange(len(choices)), [len(choice.branches) for choice in choices])
    weight = np.array([weight for choice in choices for weight, _ in choice.branches])
    begin, finish, sizes = source[slots], target[slots], np.diff(first[1:])
    low, high = np.repeat(time[begin[owner]], sizes), np.repeat(time[finish[owner]], sizes)
    time[first[1] :] = time[first[1] :].clip(low, high)
    rest, best = 1 - np.bincount(owner, weight, len(choices)), np.full(len(choices), 1e-9)
    np.maximum.at(best, owner, weight)
    ways = np.where(rest > 1e-6, np.minimum(1.01 * rest / best, 100).astype(np.int64) + 1, 0)
    doubt = np.repeat(np.arange(len(choices)), ways)
    source, target, label, cost = _join(
        tuple(column[label >= 0] for column in (source, target, label, cost)),
        (begin[owner], first[1:-1], 0, -np.log(np.maximum(weight, 1e-300))),
        (first[2:] - 1, finish[owner], 0, 0.0),
        (begin[doubt], finish[doubt], _SOMETHING_ELSE_LABEL, np.log(ways[doubt] / rest[doubt])),
    )
    return every._replace(source=source, target=target, label=label, cost=cost)
