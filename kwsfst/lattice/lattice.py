"""A recognition lattice, as columns of arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.arrays import Array, Seconds
from kwsfst.errors import InputError
from kwsfst.lattice import kernels
from kwsfst.lattice.kernels import Arcs
from kwsfst.lattice.utterance import Utterance
from kwsfst.lattice.vocabulary import SILENCE, Vocabulary

# Times are stored as 32-bit milliseconds.
LONGEST_UTTERANCE: Seconds = 1_000_000.0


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
        source, target, ends = np.asarray(source), np.asarray(target), np.asarray(finals.state).reshape(-1)
        n, m = len(source), len(ends)
        if m == 0:
            raise InputError("the lattice has no complete path: no state is final.", utterance=utterance)
        if time is None:
            last = int(max(source.max(initial=0), target.max(initial=0), ends.max(), start)) + 1
            if last > 4 * (n + m) + 100_000:
                raise InputError(f"state {last - 1} is far beyond what {n} arcs can join.", utterance=utterance)
            times = np.zeros(last + 1)
        else:
            last = len(np.asarray(time))
            times = np.append(np.asarray(time, np.float64), 0.0)
        if not 0 <= start < last or ends.min() < 0 or ends.max() >= last or target.max(initial=0) >= last:
            raise InputError("an arc, the start or an end names a state that does not exist.", utterance=utterance)
        if time is not None:
            times[last] = times[ends].max()

        def column(values: ArrayLike, at_end: ArrayLike, dtype: type) -> Array:
            joined: Array = np.empty(n + m, dtype)
            joined[:n], joined[n:] = values, at_end
            return joined

        try:
            arcs = Arcs(
                column(source, ends, np.int32),
                column(target, last, np.int32),
                column(label, 0, np.int32),
                column(acoustic, finals.acoustic, np.float32),
                column(graph, finals.graph, np.float32),
            )
            lengths = np.empty(0) if length is None else column(length, finals.length, np.float64)
        except (ValueError, OverflowError) as error:
            raise InputError(f"the arcs' columns do not fit together ({error}).", utterance=utterance) from error
        _check_arcs(utterance, arcs, last + 1, vocabulary)
        fault, order = kernels.sort_states(arcs, int(start), last, lengths, times)
        if fault:
            raise InputError(_FAULTS[fault], utterance=utterance)
        # Rounding keeps sums of frame lengths that differ in the last bit from reordering states.
        times = times[order].round(5)
        if not (times.min() >= 0 and times.max() <= LONGEST_UTTERANCE):
            raise InputError(f"a time lies outside 0 to {LONGEST_UTTERANCE:.0f} seconds.", utterance=utterance)
        by_time = times.argsort(kind="stable")
        arcs, origin = kernels.renumber(arcs, order[by_time], last + 1)
        if (arcs.source >= arcs.target).any():
            raise InputError(_FAULTS[kernels.BAD_TIME], utterance=utterance)
        return cls(utterance, vocabulary, *arcs, times[by_time], phones=phones and phones.take(origin), **fields)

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
        return cls.from_arcs(utterance, vocabulary, source, source + 1, label, 0, 0, finals=finals, time=time, **fields)

    def replace(self, **fields: Any) -> "Lattice":
        """A copy with other scales, or another place."""
        return replace(self, **fields)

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
        self._check()
        cost = np.multiply(self.acoustic, self.acoustic_scale, dtype=np.float64)
        cost += self.graph if self.lm_scale == 1 else np.multiply(self.graph, self.lm_scale, dtype=np.float64)
        if self.word_penalty:
            cost += self.word_penalty * (self.vocabulary.kinds(self.unit)[self.label] != SILENCE)
        if not math.isfinite(cost.sum()):
            raise InputError("a scaled weight is not a finite number. Check the scales.", utterance=self.utterance)
        return cost

    def _check(self) -> None:
        """Kernels trust the class's rules, which the plain constructor lets a caller break."""
        arcs = Arcs(self.source, self.target, self.label, self.acoustic, self.graph)
        if len({len(column) for column in arcs}) > 1 or not kernels.is_sorted(arcs, self.time, len(self.vocabulary)):
            raise InputError("the lattice is not in order. Make it with Lattice.from_arcs.", utterance=self.utterance)

    @cached_property
    def posteriors(self) -> Posteriors:
        """The result of forward-backward."""
        return Posteriors(*kernels.push(self.source, self.target, self.cost, self.num_states))

    @property
    def arc_posterior(self) -> Array:
        """The probability that the utterance's path takes each arc."""
        return np.exp(self.posteriors.state[self.source] + self.posteriors.given_source)

    def best_path(self) -> Array:
        """The arcs of the path of least cost."""
        return kernels.viterbi(self.source, self.target, self.cost, self.num_states)[0]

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
        excess = kernels.viterbi(self.source, self.target, self.cost, self.num_states)[1]
        return self.keep_arcs(excess <= beam + 1e-6)

    def keep_arcs(self, keep: Array) -> "Lattice":
        """The complete paths that use only the arcs marked in `keep`."""
        graph = np.where(keep, self.graph, np.float32(np.inf))
        arcs = Arcs(self.source, self.target, self.label, self.acoustic, graph)
        self._check()
        fault, order = kernels.sort_states(arcs, 0, self.num_states - 1, np.empty(0), self.time)
        if fault:
            raise InputError(_FAULTS[fault], utterance=self.utterance)
        order = np.sort(order)
        arcs, origin = kernels.renumber(arcs, order, self.num_states)
        phones = self.phones and self.phones.take(origin)
        return replace(self, **arcs._asdict(), time=self.time[order], phones=phones)


_FAULTS = {
    kernels.CYCLE: "the lattice has a cycle.",
    kernels.NO_PATH: "the lattice has no complete path from its start to a final state.",
    kernels.BAD_TIME: "an arc ends before it starts, or a time is not a number.",
}


def _check_arcs(utterance: str, arcs: Arcs, states: int, vocabulary: Vocabulary) -> None:
    fault, arc = kernels.find_fault(arcs, states, vocabulary.defined)
    if fault == kernels.BAD_LABEL:
        cause = (
            f"word id {arcs.label[arc]} is not in words.txt (largest id {len(vocabulary) - 1}).\n"
            "Pass the words.txt of the graph that produced these lattices."
        )
    elif fault == kernels.BAD_WEIGHT:
        cause = f"a weight out of state {arcs.source[arc]} is NaN or minus infinity."
    elif fault:
        cause = f"an arc from state {arcs.source[arc]} to {arcs.target[arc]} names a state that does not exist."
    else:
        return
    raise InputError(cause, utterance=utterance)
