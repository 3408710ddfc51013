"""A recognition lattice, as columns of arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.errors import InputError
from kwsfst.lattice import arranging, weights
from kwsfst.lattice.arranging import Arranged, Graphs, arrange
from kwsfst.lattice.batch import ARC_TYPES, Arcs, Batch, firsts, joined
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.viterbi import viterbi
from kwsfst.lattice.vocabulary import SILENCE, Vocabulary
from kwsfst.lattice.weights import LONGEST_UTTERANCE
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.utterance import Utterance


class Finals(NamedTuple):
    """The states at which paths end, with the costs (and the seconds, where arcs have lengths) of ending there."""

    state: ArrayLike
    acoustic: ArrayLike = 0.0
    graph: ArrayLike = 0.0
    length: ArrayLike = 0.0


class PhoneTimes(NamedTuple):
    """The true phones of each arc: those of arc `a` are rows `first[a]:first[a + 1]`.

    `acoustic` is each phone's cost, and is empty where the input has none.
    """

    vocabulary: Vocabulary
    first: Array
    label: Array
    length: Array
    acoustic: Array

    def take(self, arcs: Array) -> "PhoneTimes":
        """The phones of these arcs. An arc past the last has none."""
        padded = np.append(self.first, self.first[-1]).astype(np.int64)
        arcs = np.minimum(arcs, len(self.first) - 1)
        counts = padded[arcs + 1] - padded[arcs]
        first = np.concatenate([[0], np.cumsum(counts)])
        rows = np.arange(first[-1]) + np.repeat(padded[arcs] - first[:-1], counts)
        acoustic = self.acoustic[rows] if len(self.acoustic) else self.acoustic
        return PhoneTimes(self.vocabulary, first.astype(np.int32), self.label[rows], self.length[rows], acoustic)

    def between(self, begin: int, end: int) -> "PhoneTimes":
        """The phones of these adjacent arcs."""
        first = self.first[begin : end + 1]
        own = slice(first[0], first[-1])
        return PhoneTimes(self.vocabulary, first - first[0], self.label[own], self.length[own], self.acoustic[own])


class Posteriors(NamedTuple):
    """A lattice's weights, pushed towards its start. All are natural logs."""

    given_source: Array
    state: Array
    total: float


class TimedWord(NamedTuple):
    word: str
    start: Seconds
    end: Seconds


@dataclass(frozen=True, eq=False)
class Lattice:
    """One utterance's hypotheses. Make one with `from_arcs` or `from_words`, which establish these rules:

    State 0 is the start, the last state is the only end, and every state lies on a path between them. States
    are in order of time, and each arc leads to a later state. Arcs are in order of source. `acoustic` and
    `graph` are unscaled costs (negative natural logs); `time` is in seconds from the start of the utterance.
    """

    utterance: str
    vocabulary: Vocabulary
    source: Array
    target: Array
    label: Array
    acoustic: Array
    graph: Array
    time: Array
    acoustic_scale: float = 1.0
    lm_scale: float = 1.0
    word_penalty: float = 0.0
    unit: str = "word"
    recording: str | None = None
    channel: str = "1"
    offset: Seconds = 0.0
    duration: Seconds | None = None
    speaker: str = ""
    phones: PhoneTimes | None = None
    origin: Origin = Origin()

    @classmethod
    def from_arcs(
        cls,
        utterance: str,
        vocabulary: Vocabulary,
        source: ArrayLike,
        target: ArrayLike,
        label: ArrayLike,
        acoustic: ArrayLike,
        graph: ArrayLike,
        *,
        finals: Finals,
        start: int = 0,
        time: ArrayLike | None = None,
        length: ArrayLike | None = None,
        phones: PhoneTimes | None = None,
        **fields: Any,
    ) -> "Lattice":
        """Check, trim and sort a graph given in any order, with either each state's `time` or each arc's `length`."""
        if (time is None) == (length is None):
            raise InputError("give either the states' times or the arcs' lengths.", utterance=utterance)
        try:
            count = len(source := np.ascontiguousarray(source, np.int32))
            target, label = _column(target, count, np.int32), _column(label, count, np.int32)
            arcs = Arcs(source, target, label, _column(acoustic, count, np.float32), _column(graph, count, np.float32))
            ends = np.empty((np.asarray(finals.state).size, 4))
            ends[:, 0], ends[:, 1], ends[:, 2], ends[:, 3] = finals
            lengths = np.zeros(count) if length is None else _column(length, count, np.float64)
            times = _NONE if time is None else _column(time, np.size(time), np.float64)
        except (ValueError, OverflowError) as error:
            raise InputError(f"the arcs' columns do not fit together ({error}).", utterance=utterance) from error
        try:
            graphs = _with_one_end(arcs, ends, int(start), lengths, None if time is None else times)
            arranged = _arranged(graphs, vocabulary)
        except InputError as error:
            raise error.at(None, utterance) from None
        phones = phones and phones.take(arranged.taken)
        return cls(utterance, vocabulary, *arranged.batch.arcs, arranged.batch.time, phones=phones, **fields)

    @classmethod
    def from_words(cls, utterance: str, words: Sequence[tuple[str, Seconds, Seconds]], **fields: Any) -> "Lattice":
        """The single path through `(word, start, end)` triples that follow each other in time."""
        tokens, time = [], [0.0]
        for word, start, end in words:
            if abs(start - time[-1]) > 1e-6:
                tokens.append("<eps>")
                time.append(start)
            tokens.append(word)
            time.append(end)
        vocabulary, label = Vocabulary.encode(tokens)
        source = np.arange(len(tokens))
        finals = Finals([len(tokens)])
        fields.setdefault("origin", Origin("transcript"))
        return cls.from_arcs(utterance, vocabulary, source, source + 1, label, 0, 0, finals=finals, time=time, **fields)

    def replace(self, **fields: Any) -> "Lattice":
        """A copy with other scales, or another place."""
        if not _PLACE.issuperset(fields):
            return replace(self, **fields)
        # Every indexed lattice is placed. No cached value depends on its place, so those are kept.
        placed = object.__new__(type(self))
        object.__setattr__(placed, "__dict__", vars(self) | fields)
        return placed

    @property
    def num_states(self) -> int:
        return len(self.time)

    @property
    def num_arcs(self) -> int:
        return len(self.source)

    @property
    def place(self) -> Utterance:
        duration = float(self.time[-1]) if self.duration is None else self.duration
        recording = self.recording or self.utterance
        return Utterance(self.utterance, recording, self.channel, self.offset, duration, self.speaker)

    @cached_property
    def cost(self) -> Array:
        """Each arc's scaled cost."""
        _, cost, errors = scaled([self])
        if errors:
            raise errors[0]
        return cost

    @property
    def arcs(self) -> Arcs:
        return Arcs(self.source, self.target, self.label, self.acoustic, self.graph)

    @cached_property
    def posteriors(self) -> Posteriors:
        """The result of forward-backward."""
        posteriors = self._pushed(self.cost)
        if abs(posteriors.total) > LARGEST_TOTAL:
            raise too_costly(self, posteriors.total)
        return posteriors

    def _pushed(self, cost: Array) -> Posteriors:
        arcs = joined([self.source], np.int32), joined([self.target], np.int32)
        given_source, state, total = weights.push(*arcs, cost, firsts([cost]), firsts([self.time]))
        return Posteriors(given_source, state, float(total[0]))

    @property
    def arc_posterior(self) -> Array:
        """The probability that the utterance's path takes each arc."""
        return np.exp(self.posteriors.state[self.source] + self.posteriors.given_source)

    @property
    def acoustic_posterior(self) -> Array:
        """The same by the acoustic costs alone, as if the language model liked all the lattice's paths equally."""
        cost = np.multiply(self.acoustic, self.acoustic_scale, dtype=np.float64)
        given_source, state, _ = self._pushed(cost)
        return np.exp(state[self.source] + given_source)

    def best_path(self) -> Array:
        """The arcs of the path of least cost."""
        return viterbi(self.source, self.target, self.cost, self.num_states)[0]

    def best_words(self) -> list[TimedWord]:
        """The words of the best path, without silences."""
        path = self.best_path()
        path = path[self.vocabulary.kinds(self.unit)[self.label[path]] != SILENCE]
        columns = self.label[path], self.time[self.source[path]], self.time[self.target[path]]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [TimedWord(self.vocabulary[label], start, end) for label, start, end in rows]

    def prune(self, beam: float) -> "Lattice":
        """Keep the arcs of the paths that cost at most `beam` more than the best."""
        if not beam >= 0:
            raise InputError(f"the beam must be zero or more, not {beam}.")
        excess = viterbi(self.source, self.target, self.cost, self.num_states)[1]
        return self.keep_arcs(excess <= beam + 1e-6)

    def keep_arcs(self, keep: Array) -> "Lattice":
        """The complete paths that use only the arcs marked in `keep`."""
        graph = np.where(np.reshape(keep, self.cost.shape), self.graph, np.inf)
        arcs = Arcs._make(
            joined([column], kind) for column, kind in zip((*self.arcs[:4], graph), ARC_TYPES, strict=True)
        )
        ends = np.array([0]), np.array([self.num_states - 1])
        graphs = Graphs(arcs, np.zeros(len(graph)), firsts([graph]), *ends, joined([self.time], np.float64))
        try:
            batch, taken, _, _ = _arranged(graphs, self.vocabulary)
        except InputError as error:
            raise error.at(None, self.utterance) from None
        return replace(self, **batch.arcs._asdict(), time=batch.time, phones=self.phones and self.phones.take(taken))


_NONE = np.empty(0)
# Beyond this, rounding hides the differences between paths.
LARGEST_TOTAL = 1e12
_PLACE = frozenset({"utterance", "recording", "channel", "offset", "duration", "speaker", "origin"})
_OUT_OF_ORDER = "the lattice is not in order. Make it with Lattice.from_arcs."
_NOT_FINITE = "a scaled weight is not a finite number. Check the scales."
_FAULTS = {
    arranging.CYCLE: "the lattice has a cycle.",
    arranging.NO_START: "the lattice has no complete path: its start has no arcs.",
    arranging.NO_PATH: "the lattice has no complete path from its start to a final state.",
    arranging.BAD_TIME: "an arc ends before it starts, or a time is not a number.",
    arranging.FAR_TIME: f"a time lies outside 0 to {LONGEST_UTTERANCE:.0f} seconds.",
}


def scaled(lattices: Sequence[Lattice]) -> tuple[Batch, Array, dict[int, InputError]]:
    """The lattices as a batch, each arc's cost, and what is wrong with any of them, by its position.

    Kernels trust the rules of `Lattice`, which its plain constructor lets a caller break.
    """
    rows: list[tuple[Array, ...]] = [(x.source, x.target, x.label, x.acoustic, x.graph) for x in lattices]
    # A lattice whose columns differ in length counts as having no arcs.
    rows = [row if len(set(map(len, row))) == 1 else (_NONE,) * len(row) for row in rows]
    columns, times = list(zip(*rows, strict=True)), [lattice.time for lattice in lattices]
    arcs = Arcs._make(map(joined, columns, ARC_TYPES))
    batch = Batch(arcs, joined(times, np.float64), firsts(columns[0]), firsts(times))
    scales = np.array([(x.acoustic_scale, x.lm_scale, len(x.vocabulary.words)) for x in lattices], np.float64).T.copy()
    cost, faults = weights.scale(batch, weights.Scales(scales[0], scales[1], scales[2].astype(np.int64)))
    errors = {}
    for i, (lattice, fault) in enumerate(zip(lattices, faults.tolist(), strict=True)):
        if fault or not math.isfinite(lattice.word_penalty):
            errors[i] = InputError(
                _OUT_OF_ORDER if fault == weights.OUT_OF_ORDER else _NOT_FINITE, None, lattice.utterance
            )
        elif lattice.word_penalty:
            spoken = lattice.vocabulary.kinds(lattice.unit)[lattice.label] != SILENCE
            cost[batch.first_arc[i] : batch.first_arc[i + 1]] += lattice.word_penalty * spoken
    return batch, cost, errors


def too_costly(lattice: Lattice, total: float) -> InputError:
    cause = f"its paths cost about {-total:.3g}, too much to be compared. Check its weights."
    return InputError(cause, utterance=lattice.utterance)


def _column(values: ArrayLike, count: int, dtype: type) -> Array:
    """Writeable and contiguous, so that each kernel is compiled once."""
    column: Array = np.asarray(values, dtype)
    if column.shape == (count,) and column.flags.carray:
        return column
    return np.broadcast_to(column, count).copy()


def _with_one_end(arcs: Arcs, ends: Array, start: int, length: Array, time: Array | None) -> Graphs:
    """The graph with a new last state. `ends` has a row of `Finals` for each arc into it."""
    if not len(ends):
        raise InputError("the lattice has no complete path: no state is final.")
    highest, count = np.maximum(arcs.source, arcs.target), len(length) + len(ends)
    limit = arranging.state_limit(count) - 1 if time is None else len(time)
    if highest.max(initial=0) >= limit and len(highest):
        arc = int((highest >= limit).argmax())
        raise InputError(_describe(arranging.FAR_STATE if time is None else arranging.BAD_STATE, arcs, arc))
    if not (exists := (ends[:, 0] >= 0) & (ends[:, 0] < limit)).all():
        raise InputError(f"the final state {ends[exists.argmin(), 0]:.0f} names a state that does not exist.")
    end = int(max(highest.max(initial=0), ends[:, 0].max())) + 1 if time is None else len(time)
    last = ends[:, 0], np.full(len(ends), end), np.zeros(len(ends)), ends[:, 1], ends[:, 2]
    with np.errstate(over="ignore"):
        arcs = Arcs._make(map(joined, zip(arcs, last, strict=True), ARC_TYPES))
    length, start = np.append(length, np.maximum(ends[:, 3], 0)), start if 0 <= start < end else -1
    return Graphs(
        arcs, length, np.array([0, count]), np.array([start]), np.array([end]), _NONE if time is None else time
    )


def _arranged(graphs: Graphs, vocabulary: Vocabulary) -> Arranged:
    """One graph, whose fault is raised."""
    arranged = arrange(graphs, vocabulary.defined)
    if arranged.fault[0]:
        raise fault_of(graphs, arranged, 0, vocabulary)
    return arranged


def fault_of(graphs: Graphs, arranged: Arranged, i: int, vocabulary: Vocabulary) -> InputError:
    """Why graph `i` could not be arranged."""
    arcs = Arcs._make(column[graphs.first_arc[i] : graphs.first_arc[i + 1]] for column in graphs.arcs)
    fault, arc = int(arranged.fault[i]), int(arranged.culprit[i])
    if fault == arranging.BAD_LABEL:
        return InputError(
            f"word id {arcs.label[arc]} is not in {vocabulary.name} (largest id {len(vocabulary) - 1}).\n"
            "Pass the words.txt of the graph that produced these lattices."
        )
    return InputError(_FAULTS.get(fault) or _describe(fault, arcs, arc))


def _describe(fault: int, arcs: Arcs, arc: int) -> str:
    source, target = arcs.source[arc], arcs.target[arc]
    if fault == arranging.BAD_WEIGHT:
        return f"a weight out of state {source} is NaN or minus infinity."
    if fault == arranging.FAR_STATE:
        return f"state {max(source, target)} is far beyond what {len(arcs.source)} arcs can join."
    return f"an arc from state {source} to {target} names a state that does not exist."


def lattices_in(
    batch: Batch, names: Sequence[str], vocabulary: Vocabulary, phones: PhoneTimes | None, fields: dict[str, Any]
) -> list[Lattice]:
    """An arranged batch's lattices, which are views of it. `phones` are those of all its arcs."""
    (source, target, label, acoustic, graph), time = batch.arcs, batch.time
    arcs, states, lattices = batch.first_arc.tolist(), batch.first_state.tolist(), []
    shared = vars(Lattice("", vocabulary, *batch.arcs, time, **fields))
    for i, name in enumerate(names):
        # The constructor of a frozen class takes longer than all the kernels do for a short lattice.
        lattice, own = object.__new__(Lattice), slice(arcs[i], arcs[i + 1])
        columns = {
            "utterance": name,
            "source": source[own],
            "target": target[own],
            "label": label[own],
            "acoustic": acoustic[own],
            "graph": graph[own],
            "time": time[states[i] : states[i + 1]],
            "phones": phones and phones.between(arcs[i], arcs[i + 1]),
        }
        object.__setattr__(lattice, "__dict__", shared | columns)
        lattices.append(lattice)
    return lattices
