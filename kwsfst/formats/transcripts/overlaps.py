"""People who talk over each other. A lattice has one word at a time, so their speech is laid in layers."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.transcripts.chains import SHORTEST_WORD_MS
from kwsfst.formats.transcripts.prose import Tokens
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.compiled import kernel

# A speaker who pauses for longer than this has given up the floor.
LONGEST_PAUSE: Seconds = 1.0
# Times that overlap by less than this were rounded.
_ROUNDING: Seconds = 0.021
_MOST_AT_ONCE = 50
_START = attrgetter("start")


@dataclass(slots=True)
class Run:
    """One speaker's tokens, with no long pause. The times are those of the speech, or else of the first note."""

    speaker: str
    doubted: bool
    start: Seconds
    end: Seconds
    last_start: Seconds
    tokens: list[range]

    @property
    def is_spoken(self) -> bool:
        return self.end > -math.inf

    def extend(self, other: "Run") -> None:
        self.tokens += other.tokens
        if other.is_spoken:
            self.end, self.last_start = other.end, other.last_start


def runs_in(tokens: Tokens, speakers: Sequence[str], doubted: Array) -> list[Run]:
    """The turns of these `speakers`, cut at long pauses and where doubt begins or ends."""
    last_said, is_first = tokens.first_said[1:] - 1, np.zeros(len(tokens.text) + 1, bool)
    is_first[tokens.first] = True
    last_start, last_end = (np.append(times, 0.0)[last_said] for times in (tokens.said.start, tokens.said.end))
    first, times = _cut(_Speech(tokens.start, tokens.end, last_start, last_end, tokens.is_spoken), is_first, doubted)
    turns = (tokens.first.searchsorted(first, "right") - 1).tolist()
    rows = pairwise([*first.tolist(), len(tokens.text)])
    return [
        Run(speakers[turn], doubt, start, end, last, [range(*own)])
        for turn, doubt, (start, end, last), own in zip(
            turns, doubted[first].tolist(), times.tolist(), rows, strict=True
        )
    ]


class _Speech(NamedTuple):
    """Each token's times, and those of the last word that it says, if it `is_spoken`."""

    start: Array
    end: Array
    last_start: Array
    last_end: Array
    is_spoken: Array


@kernel
def _cut(speech: _Speech, is_first: Array, doubted: Array) -> tuple[Array, Array]:
    """Each run's first token; and its start, its end and the start of its last word."""
    first, times, run = np.empty(len(doubted), np.int64), np.empty((len(doubted), 3)), -1
    for t in range(len(doubted)):
        start, is_spoken = speech.start[t], speech.is_spoken[t]
        if is_first[t] or (
            is_spoken and (doubted[t] != doubted[first[run]] or start > times[run, 1] + LONGEST_PAUSE > -np.inf)
        ):
            run += 1
            first[run], times[run, 0], times[run, 1], times[run, 2] = t, start, -np.inf, -np.inf
        if is_spoken:
            end = times[run, 1]
            # Words that have no length get one in the lattice, and take up time there.
            least = max(min(end, start + LONGEST_PAUSE), start) if start == speech.end[t] else 0.0
            times[run, 0], times[run, 2] = times[run, 0] if end > -np.inf else start, speech.last_start[t]
            times[run, 1] = max(speech.last_end[t], least + SHORTEST_WORD_MS / 1000)
    return first[: run + 1], times[: run + 1]


def layers_of(runs: Iterable[Run]) -> list[list[Run]]:
    """Layers in which no runs overlap. Each run lies in the first that has room, and long ones choose first."""
    layers: list[list[Run]] = [[]]
    joined = _continued(sorted(runs, key=_START))
    if all(run.start < following.start and run.end <= following.start for run, following in pairwise(joined)):
        return [joined]
    for run in sorted((run for run in joined if run.is_spoken), key=lambda run: (run.doubted, run.start - run.end)):
        layer = next((layer for layer in layers if _has_room(layer, run)), None)
        if layer is None:
            _check_count(len(layers), run)
            layers.append(layer := [])
        layer.insert(bisect_right(layer, run.start, key=_START), run)
    layers[0] = sorted(layers[0] + [run for run in joined if not run.is_spoken], key=_START)
    return layers


def _continued(runs: list[Run]) -> list[Run]:
    """Each run joined to the one that it continues, so that a phrase goes on across another speaker's murmur."""
    joined: list[Run] = []
    going: list[Run] = []
    for run in runs:
        going = [other for other in going if run.start <= other.end + LONGEST_PAUSE]
        voice = run.speaker, run.doubted
        open_to = [
            other for other in going if (other.speaker, other.doubted) == voice and other.last_start <= run.start
        ]
        if open_to:
            min(open_to, key=lambda other: abs(run.start - other.end)).extend(run)
        else:
            _check_count(len(going) // 4, run)
            joined.append(run)
            going.append(run)
    return joined


def _has_room(layer: list[Run], run: Run) -> bool:
    at = bisect_right(layer, run.start, key=_START)
    follows = at == 0 or (layer[at - 1].end <= run.start + _ROUNDING and layer[at - 1].last_start <= run.start)
    return follows and (
        at == len(layer) or (run.end <= layer[at].start + _ROUNDING and run.last_start < layer[at].start)
    )


def _check_count(count: int, run: Run) -> None:
    if count >= _MOST_AT_ONCE:
        raise InputError(
            f"at {run.start:.1f} s, over {_MOST_AT_ONCE} turns are spoken at once. Check the file's times."
        )
