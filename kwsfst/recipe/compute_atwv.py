"""compute-atwv: Kaldi's approximation of NIST's measures, which recipes tune on.

It pairs hits with references greedily, in the order given, and tries thresholds in fixed steps. For NIST's own
figures, see `kwsfst.evaluation`.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TextIO, TypeAlias

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.kaldi import tables
from kwsfst.runtime.arrays import Array


class Occurrence(NamedTuple):
    """Times are in frames."""

    keyword: str
    utterance: int
    start: int
    end: int
    score: float


Pair: TypeAlias = tuple[Occurrence | None, Occurrence | None]
"""A reference and a hit. Either may be missing."""


class Measures(NamedTuple):
    atwv: float
    stwv: float
    mtwv: float
    mtwv_threshold: float
    otwv: float

    def __str__(self) -> str:
        # Recipes search for these lines, so they keep Kaldi's spelling.
        names = "ATWV", "STWV", "MTWV", "MTWV threshold", "OTWV"
        return "\n".join(f"aproximate {name} = {value:.4f}" for name, value in zip(names, self, strict=True))


def read_occurrences(rspecifier: str) -> list[Occurrence]:
    occurrences = []
    for keyword, numbers in tables.read_table(rspecifier, tables.read_numbers, "keyword"):
        if len(numbers) != 4 or not all(abs(number) < 2**31 for number in numbers):
            cause = f"a line of keyword {keyword} is not: keyword, utterance id, start frame, end frame, score."
            raise InputError(cause, rspecifier)
        occurrences.append(Occurrence(keyword, int(numbers[0]), int(numbers[1]), int(numbers[2]), numbers[3]))
    return occurrences


def pair_up(references: Iterable[Occurrence], hits: Iterable[Occurrence], max_distance: int = 50) -> list[Pair]:
    """Each hit takes the free reference that it overlaps best, of those whose middle is near its own."""
    free: dict[tuple[str, int], list[Occurrence]] = {}
    for reference in references:
        free.setdefault(reference[:2], []).append(reference)
    pairs: list[Pair] = []
    for hit in hits:
        best, best_overlap = None, -np.inf
        for reference in free.get(hit[:2], ()):
            span = max(reference.end, hit.end) - min(reference.start, hit.start)
            if span and abs((reference.start + reference.end) // 2 - (hit.start + hit.end) // 2) <= max_distance:
                overlap = (min(reference.end, hit.end) - max(reference.start, hit.start)) / span
                if overlap > best_overlap:
                    best, best_overlap = reference, overlap
        if best:
            free[hit[:2]].remove(best)
        pairs.append((best, hit))
    return pairs + [(reference, None) for left in free.values() for reference in left]


def measure(pairs: Sequence[Pair], trials: float, beta: float, threshold: float = 0.5, step: float = 0.05) -> Measures:
    if not (0 < trials < np.inf and 1e-5 <= step <= 1):
        raise InputError("the number of trials must be above zero, and --sweep-step between 0.00001 and 1.")
    keywords: dict[str, int] = {}
    referenced = [keywords.setdefault(reference.keyword, len(keywords)) for reference, _ in pairs if reference]
    if not keywords:
        return Measures(0.0, 0.0, 0.0, 0.0, 0.0)  # As Kaldi prints them.
    targets = np.bincount(referenced)
    rows = [(keywords[hit.keyword], bool(match), hit.score) for match, hit in pairs if hit and hit.keyword in keywords]
    table = np.array(rows, float).reshape(-1, 3)
    keyword, correct, score = table[:, 0].astype(int), table[:, 1] > 0, table[:, 2].astype(np.float32)
    gain = np.where(correct, 1 / targets[keyword], -beta / (trials - targets[keyword]))

    def by_keyword(values: Array) -> Array:
        return np.bincount(keyword, values, len(targets)).astype(float)

    # Kaldi adds up its steps in single precision, which decides whether a score of 0.5 or 1 is accepted.
    sweep = np.cumsum(np.array([0] + [step] * int(1 / step + 2), np.float32), dtype=np.float32)
    sweep = sweep[sweep <= 1]
    best, means = np.full(len(targets), -np.inf), []
    for level in sweep:
        twv = by_keyword(gain * (score >= level))
        best = np.maximum(best, twv)
        means.append(twv.mean())
    atwv, stwv = by_keyword(gain * (score >= np.float32(threshold))).mean(), by_keyword(gain * correct).mean()
    return Measures(*map(float, (atwv, stwv, max(means), sweep[np.argmax(means)], best.mean())))


def write_alignment(pairs: Iterable[Pair], file: TextIO, frames_per_second: int = 100) -> None:
    """The pairs in the columns of NIST's alignment file. As in Kaldi, its decisions are at a score of 0.5."""

    def times(occurrence: Occurrence | None) -> str:
        return ",".join(f"{frame / frames_per_second:g}" for frame in occurrence[2:4]) if occurrence else ","

    file.write("language,file,channel,termid,term,ref_bt,ref_et,sys_bt,sys_et,sys_score,sys_decision,alignment\n")
    for reference, hit in pairs:
        either = reference or hit
        assert either
        accepted = bool(hit and hit.score >= 0.5)
        decision = f"{hit.score:g},{'YES' if accepted else 'NO'}" if hit else ","
        outcome = ("CORR" if accepted else "MISS") if reference else ("FA" if accepted else "CORR!DET")
        place = f",{either.utterance},1,{either.keyword},{either.keyword}"
        file.write(f"{place},{times(reference)},{times(hit)},{decision},{outcome}\n")
