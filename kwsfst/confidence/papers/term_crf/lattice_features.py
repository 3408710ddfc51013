"""The lattice features of Seigel, Woodland and Gales (section 3), for each word of each hit."""

from typing import NamedTuple

import numpy as np

from kwsfst.confidence.papers.evidence import Claims, Words
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.units import graphemes
from kwsfst.lattice.vocabulary import WORD
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.runtime.compiled import kernel
from kwsfst.runtime.workers import map_in_threads

COLUMNS = ("lapr", "before", "after", "lsaar", "first_parent", "last_parent")
"""LAPR(k), LAPR(k'), LAPR(k''), LSAAR(k), and the LAPR of the arcs that hold the word's first and last letter."""
_LAPR, _BEFORE, _AFTER, _LSAAR, _FIRST_PARENT, _LAST_PARENT = range(len(COLUMNS))

_FRAME = 0.01
# Seconds by which a word, or a letter of a word that has no arc, may lie off its even share of the hit.
_WORD_SLACK, _LETTER_SLACK = 0.15, 0.08
# Letters' posteriors are tabulated for this many seconds at a time, which bounds the table.
_BLOCK = 30.0


class Letters(NamedTuple):
    """The graphemes of word `w` are `unit[first[w]:first[w + 1]]`."""

    first: Array
    unit: Array


class _Graph(NamedTuple):
    """Arcs in order of start. `word` is 0 for silence, and `acoustic` is the posterior by acoustic scores alone."""

    word: Array
    start: Array
    end: Array
    posterior: Array
    acoustic: Array
    before: Array
    after: Array
    longest: float


def word_features(claims: Claims, words: Words) -> Array:
    """A row of COLUMNS for each word of each claim, in turn. It is NaN where there is no lattice."""
    units, lexicon = words.snapshot.memo("rescorers' graphemes", lambda: _spell_vocabulary(words))
    spelled = _spell(claims.phrases.tokens, dict(units))
    claim, token = claims.phrases.tokens_of(claims.phrase)
    bounds = np.searchsorted(claim, np.arange(len(claims.row) + 1))
    # Each word first gets a share of its hit in proportion to its letters.
    size = np.diff(spelled.first)[token] + 1
    done = np.cumsum(size)
    done = done - (done - size)[bounds[claim]]
    pace = ((claims.end - claims.start) / np.bincount(claim, size, len(claims.row)))[claim]
    spans = np.column_stack([claims.start[claim] + pace * (done - size), claims.start[claim] + pace * done])
    ids = claims.phrases.ids[token]
    features = np.full((len(claim), len(COLUMNS)), np.nan)

    def in_utterance(task: tuple[int, Array]) -> None:
        row, mine = task
        lattice = words.lattice(row)
        graph = _graph(lattice, words)
        rows = ranges(bounds[mine], bounds[mine + 1])[1]
        found, arc = _word_ratios(graph, ids[rows], spans[rows].clip(0, lattice.time[-1]))
        times = np.where(arc[:, None] >= 0, np.column_stack([graph.start[arc], graph.end[arc]]), spans[rows])
        frames = np.rint(times.clip(0, lattice.time[-1]) / _FRAME).astype(np.int64)
        block = frames[:, 0] // round(_BLOCK / _FRAME)
        for number in np.unique(block):
            part = np.flatnonzero(block == number)
            loose = arc[part] < 0
            found[part, _LSAAR] = _lsaar(graph, lexicon, spelled, token[rows[part]], frames[part], loose, len(units))
        features[rows] = found

    map_in_threads(in_utterance, claims.by_utterance(words))
    return features.clip(0, 1)


def _spell(texts: list[str], units: dict[str, int]) -> Letters:
    spellings = list(map(graphemes, texts))
    unit = [units.setdefault(letter, len(units)) for letters in spellings for letter in letters]
    return Letters(np.cumsum([0, *map(len, spellings)]), np.array(unit, np.int64))


def _spell_vocabulary(words: Words) -> tuple[dict[str, int], Letters]:
    units: dict[str, int] = {}
    kinds = words.snapshot.vocabulary().kinds().tolist()
    return units, _spell([word * (kind == WORD) for word, kind in zip(words.folded, kinds, strict=True)], units)


def _graph(lattice: Lattice, words: Words) -> _Graph:
    source, target, posterior = lattice.source, lattice.target, lattice.arc_posterior
    word, start, end = words.ids_of(lattice.vocabulary)[lattice.label], lattice.time[source], lattice.time[target]
    before, after = _neighbours(source, target, word, posterior, lattice.num_states)
    longest = float((end - start)[word != 0].max(initial=0))
    return _Graph(word, start, end, posterior, lattice.acoustic_posterior, before[source], after[target], longest)


@kernel
def _neighbours(source: Array, target: Array, word: Array, posterior: Array, states: int) -> tuple[Array, Array]:
    """The likeliest word arc into and out of each state, across silences. It is -1 at the utterance's edges."""
    before, after = np.empty(states, np.int64), np.empty(states, np.int64)
    entering, leaving = np.zeros(states), np.zeros(states)
    for s in range(states):
        before[s] = after[s] = -1
    for a in range(len(source)):
        if posterior[a] > entering[target[a]]:
            entering[target[a]], before[target[a]] = posterior[a], a if word[a] else before[source[a]]
        b = len(source) - 1 - a
        if posterior[b] > leaving[source[b]]:
            leaving[source[b]], after[source[b]] = posterior[b], b if word[b] else after[target[b]]
    return before, after


@kernel
def _first_from(start: Array, time: float) -> int:
    low, high = 0, len(start)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if start[middle] < time else (low, middle)
    return low


@kernel
def _lapr(graph: _Graph, arc: int) -> float:
    """Equation 1. Every path crosses a time once, so with silences counted its denominator is 1.

    The edge of the utterance, -1, is certain.
    """
    if arc < 0:
        return 1.0
    word, start, end, posterior = graph.word, graph.start, graph.end, graph.posterior
    median, total = (start[arc] + end[arc]) / 2 + 1e-6, 0.0
    for a in range(_first_from(start, median - graph.longest), _first_from(start, median)):
        if word[a] == word[arc] and end[a] >= median:
            total += posterior[a]
    return max(total, posterior[arc])


@kernel
def _word_ratios(graph: _Graph, ids: Array, spans: Array) -> tuple[Array, Array]:
    """The features but LSAAR, and each word's own arc or -1. A word with no arc takes its parents' context."""
    word, start, end, posterior = graph.word, graph.start, graph.end, graph.posterior
    features, arcs = np.zeros((len(ids), len(COLUMNS))), np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        begin, finish = spans[i, 0], spans[i, 1]
        early, late = begin + (finish - begin) / 8, finish - (finish - begin) / 8
        own = opening = closing = -1
        best = 0.0
        for a in range(_first_from(start, begin - graph.longest - _WORD_SLACK), len(start)):
            if start[a] > finish + _WORD_SLACK:
                break
            if word[a] == 0:
                continue
            if word[a] == ids[i] and begin - _WORD_SLACK <= (start[a] + end[a]) / 2 <= finish + _WORD_SLACK:
                # Cubed, so that a likelier arc of the same word next door does not win.
                fit = min(end[a], finish) - max(start[a], begin) + _WORD_SLACK
                fit /= max(end[a], finish) - min(start[a], begin) + _WORD_SLACK
                if posterior[a] * fit * fit * fit > best:
                    own, best = a, posterior[a] * fit * fit * fit
            if start[a] <= early < end[a] and (opening < 0 or posterior[a] > posterior[opening]):
                opening = a
            if start[a] <= late < end[a] and (closing < 0 or posterior[a] > posterior[closing]):
                closing = a
        arcs[i] = own
        if opening >= 0 and closing >= 0:
            features[i, _FIRST_PARENT], features[i, _LAST_PARENT] = _lapr(graph, opening), _lapr(graph, closing)
        if own >= 0:
            features[i, _LAPR] = _lapr(graph, own)
            opening = closing = own
        features[i, _BEFORE] = _lapr(graph, graph.before[opening] if opening >= 0 else -1)
        features[i, _AFTER] = _lapr(graph, graph.after[closing] if closing >= 0 else -1)
    return features, arcs


@kernel
def _lsaar(
    graph: _Graph, lexicon: Letters, spelled: Letters, token: Array, frames: Array, loose: Array, units: int
) -> Array:
    """The mean over each word's letters of the letter's acoustic posterior at its median time.

    An arc's letters share its time evenly. A `loose` word has no arc: its letters may come from different words,
    and each takes the best time, in order, near its even share.
    """
    slack = round(_LETTER_SLACK / _FRAME)
    # Only the letters that are asked about get a column. Column 0 takes the rest of the lattice's.
    column, columns = np.zeros(units, np.int32), 1
    low, high = frames[0, 0], frames[0, 1]
    for i in range(len(token)):
        low, high = min(low, frames[i, 0]), max(high, frames[i, 1])
        for g in range(spelled.first[token[i]], spelled.first[token[i] + 1]):
            if spelled.unit[g] < units and column[spelled.unit[g]] == 0:
                column[spelled.unit[g]] = columns
                columns += 1
    low, high = low - slack, high + slack + 1
    table = np.zeros((columns, high - low + 1))
    for a in range(_first_from(graph.start, low * _FRAME - graph.longest), _first_from(graph.start, high * _FRAME)):
        first, letters = lexicon.first[graph.word[a]], lexicon.first[graph.word[a] + 1] - lexicon.first[graph.word[a]]
        begin, pace = graph.start[a] / _FRAME - low + 0.499, (graph.end[a] - graph.start[a]) / _FRAME / max(letters, 1)
        for g in range(letters):
            c = column[lexicon.unit[first + g]]
            table[c, int(min(max(begin + g * pace, 0.0), high - low))] += graph.acoustic[a]
            table[c, int(min(max(begin + (g + 1) * pace, 0.0), high - low))] -= graph.acoustic[a]
    for c in range(1, columns):
        for t in range(1, high - low):
            table[c, t] += table[c, t - 1]

    ratios, best = np.zeros(len(token)), np.empty(high - low)
    for i in range(len(token)):
        first, letters = spelled.first[token[i]], spelled.first[token[i] + 1] - spelled.first[token[i]]
        reach = slack if loose[i] else 0
        begin, end = frames[i, 0] - low - reach, frames[i, 1] - low + reach + 1
        # best[t]: the highest sum for the letters so far, with the last of them before frame t.
        for t in range(begin, end):
            best[t] = 0.0
        for g in range(letters):
            unit = spelled.unit[first + g]
            median = frames[i, 0] - low + int((g + 0.5) * (frames[i, 1] - frames[i, 0]) / letters)
            running = 0.0
            for t in range(begin, end):
                earlier = best[t]
                best[t] = max(running, earlier)
                if unit < units and abs(t - median) <= reach:
                    running = max(running, earlier + table[column[unit], t])
                    ratios[i] = max(ratios[i], running / letters)
    return ratios
