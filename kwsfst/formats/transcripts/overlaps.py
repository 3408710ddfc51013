"""People who talk over each other. A lattice has one word at a time, so their speech is laid in layers."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter

from kwsfst.errors import InputError
from kwsfst.formats.transcripts.chains import SHORTEST_WORD_MS
from kwsfst.formats.transcripts.prose import Token
from kwsfst.runtime.arrays import Seconds

# A speaker who pauses for longer than this has given up the floor.
LONGEST_PAUSE: Seconds = 1.0
# Times that overlap by less than this were rounded.
_ROUNDING: Seconds = 0.021
_MOST_AT_ONCE = 50
_START = attrgetter("start")


@dataclass
class Run:
    """One speaker's tokens, with no long pause. The times are those of the speech, or else of the first note."""

    speaker: str
    doubted: bool
    start: Seconds
    end: Seconds = -math.inf
    last_start: Seconds = -math.inf
    tokens: list[Token] = field(default_factory=list)

    @property
    def is_spoken(self) -> bool:
        return self.end > -math.inf

    def add(self, token: Token) -> None:
        self.tokens.append(token)
        if token.said:
            if not self.is_spoken:
                self.start = token.start
            self.last_start = token.said[-1].start
            # Words that have no length get one in the lattice, and take up time there.
            least = max(min(self.end, token.start + LONGEST_PAUSE), token.start) if token.start == token.end else 0
            self.end = max(token.said[-1].end, least + SHORTEST_WORD_MS / 1000)

    def extend(self, other: "Run") -> None:
        self.tokens += other.tokens
        if other.is_spoken:
            self.end, self.last_start = other.end, other.last_start


def runs_in(speaker: str, tokens: Iterable[Token], doubted: Iterable[bool]) -> Iterator[Run]:
    """One turn, cut at long pauses and where doubt begins or ends."""
    run = None
    for token, doubt in zip(tokens, doubted, strict=True):
        if run is None or (token.said and (doubt != run.doubted or token.start > run.end + LONGEST_PAUSE > -math.inf)):
            if run:
                yield run
            run = Run(speaker, doubt, token.start)
        run.add(token)
    if run:
        yield run


def layers_of(runs: Iterable[Run]) -> list[list[Run]]:
    """Layers in which no runs overlap. Each run lies in the first that has room, and long ones choose first."""
    layers: list[list[Run]] = [[]]
    joined = _continued(sorted(runs, key=_START))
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
