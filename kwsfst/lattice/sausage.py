"""A lattice reduced to a sausage: a sequence of slices, in each of which words compete.

Slices are anchored in time, as in time-anchored lattice expansion (TALE). The best path's words found the first
ones. Any other word joins a slice whose anchor it spans, or expands the sausage by a slice of its own, so that
the words of a path stay in order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.lattice import sausage_kernels as kernels
from kwsfst.lattice.lattice import Finals, Lattice, TimedWord
from kwsfst.lattice.sausage_kernels import TimedArcs
from kwsfst.lattice.subwords import Spelling
from kwsfst.lattice.units import graphemes
from kwsfst.lattice.vocabulary import SILENCE, Vocabulary
from kwsfst.runtime.arrays import Array, Seconds, ranges
from kwsfst.text.folding import fold

LEAST_POSTERIOR = 0.001
# A slice's candidates are the bits of one number.
WIDEST_SLICE = 62
# Slices of nothing but unlikely words would stand between the likely ones, and hide which follow each other.
_LEAST_FOUNDER = 0.02
# A reference word is aligned only with candidates this near, which keeps long recordings linear.
_ALIGNMENT_BAND: Seconds = 2.0
_SHORTEST_PAUSE: Seconds = 0.1


class Members(NamedTuple):
    """Pairs of a candidate and an arc of the lattice."""

    candidate: Array
    arc: Array


@dataclass(frozen=True, eq=False, repr=False)
class Sausage:
    """Slice `n` is candidates `first[n]:first[n + 1]`, likeliest first. What they leave of 1 is the null's.

    `anchor` is each slice's time. Bit `i` of a candidate's `links` is set if it follows candidate `i` of the slice
    before on some path. `before` and `after` are its best neighbours on a path, or -1. `history` is the lattice's
    word that it is, or is part of, after the two words of the best partial path to it: three labels, 0 for none.
    `members` are the arcs that each was merged from.
    """

    lattice: Lattice
    vocabulary: Vocabulary
    first: Array
    anchor: Array
    label: Array
    posterior: Array
    start: Array
    end: Array
    links: Array
    before: Array
    after: Array
    history: Array
    members: Members

    @classmethod
    def of(cls, lattice: Lattice, characters: bool = False, least_posterior: float = LEAST_POSTERIOR) -> "Sausage":
        """With `characters`, each word is first split into its characters, which share its time evenly."""
        if not 0 <= least_posterior < 1:
            raise InputError(f"the least posterior must be from 0 to below 1, not {least_posterior}.")
        word_arcs, states = _timed_arcs(lattice), lattice.num_states
        word_before, after = kernels.neighbours(word_arcs, states)
        arcs, vocabulary, parent, before = word_arcs, lattice.vocabulary, np.arange(lattice.num_arcs), word_before
        if characters:
            spelling = _characters(lattice.vocabulary, lattice.unit)
            arcs, parent, states = _split(word_arcs, spelling, states)
            vocabulary, (before, after) = spelling.units, kernels.neighbours(arcs, states)

        on_best_path = np.zeros(lattice.num_arcs, bool)
        on_best_path[lattice.best_path()] = True
        best = on_best_path[parent]
        spoken = np.flatnonzero(arcs.label)
        reach = np.maximum.accumulate(word_arcs.end * (word_arcs.label != 0))
        stretch = np.append(0, np.cumsum(word_arcs.start[1:] >= reach[:-1]))[parent]
        order = spoken[np.argsort((3 * stretch - np.where(best, 2, arcs.posterior))[spoken], kind="stable")]
        candidate, head = kernels.merge_alignments(arcs, order, stretch, len(vocabulary))
        mass = np.bincount(candidate[spoken], arcs.posterior[spoken], len(head))
        kept, slice_of, anchor = _slices(arcs.start[head], arcs.end[head], mass, best[head], least_posterior)

        number = np.full(len(head) + 1, -1)
        number[kept] = np.arange(len(kept))
        head, first = head[kept], np.searchsorted(slice_of, np.arange(len(anchor) + 1))
        of_arc = np.append(number[candidate], -1)
        previous = np.append(word_before[lattice.source], -1)
        words, merged = parent[head], np.flatnonzero(of_arc >= 0)
        return cls(
            lattice,
            vocabulary,
            first,
            anchor,
            arcs.label[head],
            mass[kept] / np.maximum(np.bincount(slice_of, mass[kept]), 1)[slice_of],
            arcs.start[head],
            arcs.end[head],
            kernels.trace_links(arcs, states, of_arc[:-1], slice_of, first),
            of_arc[before[arcs.source[head]]],
            of_arc[after[arcs.target[head]]],
            np.append(word_arcs.label, 0)[np.column_stack([previous[previous[words]], previous[words], words])],
            Members(of_arc[merged], parent[merged]),
        )

    @property
    def slice_of(self) -> Array:
        return np.repeat(np.arange(len(self.anchor)), np.diff(self.first))

    def null(self, confidence: Array) -> Array:
        """What each slice's candidates leave of 1."""
        return np.maximum(1 - np.bincount(self.slice_of, confidence, len(self.anchor)), 0)

    def align(self, reference: Sequence[TimedWord]) -> Array:
        """Which candidates are correct, by the alignment with the reference that matches the most words.

        Among equal alignments, the one with the likelier candidates wins.
        """
        if self.vocabulary is not self.lattice.vocabulary:
            reference = [TimedWord(unit, *times) for word, *times in reference for unit in graphemes(word)]
        folded = folded_labels(self.vocabulary)
        said = np.array([folded.ids.get(fold(word.word), -1) for word in reference], np.int64)
        middle = np.maximum.accumulate(np.array([(word.start + word.end) / 2 for word in reference], float))
        candidate, position = ranges(
            *np.searchsorted(middle, [self.start - _ALIGNMENT_BAND, self.end + _ALIGNMENT_BAND])
        )
        same = folded.of_label[self.label[candidate]] == said[position]
        candidate, position = candidate[same], position[same]
        # Later words come first within a slice, so that a rising chain takes one word from it at most.
        order = np.lexsort((-position, self.slice_of[candidate]))
        weight = 1 + self.posterior[candidate[order]] / (len(said) + 1)
        correct = np.zeros(len(self.label), bool)
        correct[candidate[order[kernels.heaviest_chain(position[order], weight, len(said))]]] = True
        return correct

    def as_lattice(self, confidence: Array | None = None) -> Lattice:
        """A lattice with the sausage's shape, whose arcs' posteriors are the confidences. A null is a silence."""
        confidence = self.posterior if confidence is None else confidence
        opens, closes = self._bounds()
        # A slice has a state at each end. Between two slices lies a silence, unless they touch.
        time = np.concatenate([[0], np.column_stack([opens, closes]).ravel(), self.lattice.time[-1:]])
        new = np.ones(len(time), bool)
        new[1::2] = time[1::2] > time[:-1:2]
        new[-1] = True
        state = np.cumsum(new) - 1
        slices, gaps = state[1:-1:2], state[:-1:2][new[1::2]]
        # A null that stands for a doubtful word, not for silence, is shared among arcs. The best path keeps the word.
        null, top = self.null(confidence), np.maximum.reduceat(confidence, self.first[:-1])
        shares = np.where(self.null(self.posterior) < 0.5, np.minimum(null // (top + 1e-9), 7), 0).astype(int) + 1
        source = np.concatenate([slices[self.slice_of], slices.repeat(shares), gaps])
        probability = np.concatenate([confidence, (null / shares).repeat(shares), np.ones(len(gaps))])
        label = np.append(self.label, np.zeros(len(source) - len(self.label), np.int32))
        used = probability > 1e-9
        names = ("unit", "recording", "channel", "offset", "duration", "speaker", "origin")
        return Lattice.from_arcs(
            self.lattice.utterance,
            self.vocabulary,
            source=source[used],
            target=source[used] + 1,
            label=label[used],
            acoustic=0,
            graph=-np.log(probability[used]),
            finals=Finals([state[-1]]),
            time=time[new],
            **{name: getattr(self.lattice, name) for name in names},
        )

    def _bounds(self) -> tuple[Array, Array]:
        """Each slice's start and end: its likeliest word's, and where two disagree, mostly the likelier slice's."""
        top = self.first[:-1]
        opens, closes = np.minimum(self.start[top], self.anchor), np.maximum(self.end[top], self.anchor)
        weight = (1 - self.null(self.posterior)) ** 2 + 1e-12
        meeting = (weight[:-1] * closes[:-1] + weight[1:] * opens[1:]) / (weight[:-1] + weight[1:])
        meeting = np.clip(meeting, self.anchor[:-1], self.anchor[1:])
        touch = opens[1:] - closes[:-1] < _SHORTEST_PAUSE
        closes[:-1][touch] = opens[1:][touch] = meeting[touch]
        return opens.round(3), closes.round(3)


def sausage_lattice(lattice: Lattice, characters: bool = False, least_posterior: float = LEAST_POSTERIOR) -> Lattice:
    """The lattice's sausage as a small lattice to index, with forward-backward posteriors as its confidences."""
    return Sausage.of(lattice, characters, least_posterior).as_lattice()


class FoldedLabels(NamedTuple):
    """One label for all the spellings of a word that differ only in case."""

    ids: dict[str, int]
    of_label: Array


@lru_cache(maxsize=8)
def folded_labels(vocabulary: Vocabulary) -> FoldedLabels:
    ids = {word: label for label, word in enumerate(vocabulary.folded)}
    return FoldedLabels(ids, np.array([ids[word] for word in vocabulary.folded]))


def _timed_arcs(lattice: Lattice) -> TimedArcs:
    cost, source, target = -lattice.posteriors.given_source, lattice.source, lattice.target
    label = np.where(lattice.vocabulary.kinds(lattice.unit)[lattice.label] == SILENCE, np.int32(0), lattice.label)
    return TimedArcs(source, target, label, lattice.time[source], lattice.time[target], lattice.arc_posterior, cost)


@lru_cache(maxsize=8)
def _characters(vocabulary: Vocabulary, unit: str) -> Spelling:
    return Spelling.of(vocabulary, lambda word: [(graphemes(word), 1.0)], unit)


def _split(arcs: TimedArcs, spelling: Spelling, states: int) -> tuple[TimedArcs, Array, int]:
    """Each arc as a chain of its characters; the arc that each came from; and the new number of states."""
    begin, end = spelling.start[arcs.label], spelling.start[arcs.label + 1]
    parent, symbol = ranges(begin, end)
    position, size = symbol - begin[parent], (end - begin)[parent]
    inner = position + 1 < size
    target = np.where(inner, states + np.cumsum(inner) - 1, arcs.target[parent]).astype(np.int32)
    source = np.where(position == 0, arcs.source[parent], np.roll(target, 1))
    pace = (arcs.end - arcs.start)[parent] / size
    times = (
        arcs.start[parent] + pace * position,
        np.minimum(arcs.start[parent] + pace * (position + 1), arcs.end[parent]),
    )
    weights = arcs.posterior[parent], arcs.cost[parent] * (position == 0)
    return TimedArcs(source, target, spelling.symbols[symbol], *times, *weights), parent, states + int(inner.sum())


def _slices(start: Array, end: Array, mass: Array, best: Array, least: float) -> tuple[Array, Array, Array]:
    """The candidates that are kept, in the sausage's order; the slice of each; and the slices' anchors."""
    kept = np.flatnonzero(best | (mass >= least))
    kept = kept[np.argsort(-np.where(best, np.inf, mass)[kept], kind="stable")]
    founder = kept[kernels.anchor(start[kept], end[kept], best[kept], mass[kept] >= _LEAST_FOUNDER)]
    middle = (start + end)[founder] / 2
    order = np.lexsort((-mass[kept], founder, middle))
    opens = np.diff(founder[order], prepend=-1) != 0
    slice_of = np.cumsum(opens) - 1
    fits = np.arange(len(order)) - np.flatnonzero(opens)[slice_of] < WIDEST_SLICE
    return kept[order[fits]], slice_of[fits], middle[order[opens]]
