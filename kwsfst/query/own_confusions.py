"""A user's confusions: the counts of Kaldi's proxy recipe, or an edit transducer."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.openfst import is_fst, read_fst
from kwsfst.formats.text import read_lines
from kwsfst.lattice.vocabulary import EPSILON
from kwsfst.query.confusion import HEARD, SAID, Confusions
from kwsfst.query.grammar import as_pynini
from kwsfst.text.folding import fold

log = logging.getLogger(__name__)

# By said and heard unit.
_Pairs: TypeAlias = dict[tuple[str, str], float]
# A transducer's weights for one said unit are worth this many counts, which leaves next to nothing to the prior.
_COUNTS_A_UNIT = 10_000.0
_MOST_INSERTED = 0.05
_MOST_STEPS = 500_000


def read_confusions(source: Any) -> Confusions:
    """From a file of lines `SAID HEARD COUNT`, or from an FST or its file. <eps> marks insertions and deletions."""
    path = Path(source) if isinstance(source, str | PathLike) else None
    if path is not None and not is_fst(path):
        counts = _counts_of_file(path)
    else:
        counts = _counts_of_fst(as_pynini(source) if path is None else read_fst(path), path)
    counts = {pair: count for pair, count in counts.items() if count > 0 and pair != (EPSILON, EPSILON)}
    if not any(said == heard for said, heard in counts):
        raise InputError("no unit is ever heard as itself. Confusions must count right units as well as wrong.", path)
    numbers = {EPSILON: 0}
    events = np.zeros((len(counts), 5), np.int32)
    events[:, [SAID, HEARD]] = [[numbers.setdefault(unit, len(numbers)) for unit in pair] for pair in counts]
    return Confusions.count(list(numbers), events, np.array(list(counts.values())))


def _counts_of_file(path: Path) -> _Pairs:
    counts: _Pairs = defaultdict(float)
    for number, line in read_lines(path):
        try:
            said, heard, written = line.split()
            count = float(written)
        except ValueError:
            count = math.nan
        if not 0 <= count < 1e30:
            cause = f"expected a said unit, a heard unit and a count, as in 'AA AO 12', not {line.strip()[:60]!r}."
            raise InputError(cause, path, line=number)
        counts[said, heard] += count
    return counts


def _counts_of_fst(fst: Any, path: Path | None) -> _Pairs:
    """Each said unit's weights are scaled to sum to one, so they need not be probabilities."""
    weights = _best_weights(fst, path)
    totals: dict[str, float] = defaultdict(float)
    for (said, _), weight in weights.items():
        totals[said] += weight
    counts = {(said, heard): _COUNTS_A_UNIT * weight / totals[said] for (said, heard), weight in weights.items()}
    inserted = min(totals[EPSILON], _MOST_INSERTED) * (len(totals) - 1)
    return {pair: count * inserted if pair[0] == EPSILON else count for pair, count in counts.items()}


def _best_weights(fst: Any, path: Path | None) -> _Pairs:
    tables = fst.input_symbols(), fst.output_symbols()

    def name(label: int, table: Any) -> str:
        if not label:
            return EPSILON
        if table is not None and table.member(label):
            return table.find(label)
        if table is None and label < 0x110000 and chr(label).isprintable():
            return chr(label)
        remedy = "Compile it with fstcompile --keep_isymbols --keep_osymbols."
        raise InputError(f"the transducer's label {label} is in no symbol table. {remedy}", path)

    costs, longer = defaultdict(set), 0
    for said, heard, cost in _edits(fst, path):
        if len(said) > 1 or len(heard) > 1:
            longer += 1
        elif cost < 100:
            costs[name(sum(said), tables[0]), name(sum(heard), tables[1])].add(round(cost, 4))
    if longer:
        log.warning("the confusion transducer has %d edits of several units at once, which are left out.", longer)
    if any(len(own) > 1 for own in costs.values()):
        log.warning("the confusion transducer has several costs for one edit. Each gets its least, in any context.")
    return {pair: math.exp(-min(own)) for pair, own in costs.items()}


def _edits(fst: Any, path: Path | None) -> Iterator[tuple[tuple[int, ...], tuple[int, ...], float]]:
    """The labels read and written, and the cost, of each path from one final state or the start to the next."""
    final = {state for state in fst.states() if float(fst.final(state)) < math.inf}
    pending: list[tuple[int, tuple[int, ...], tuple[int, ...], float]]
    pending, steps = [(state, (), (), 0.0) for state in final | {fst.start()} if state >= 0], 0
    while pending:
        state, said, heard, so_far = pending.pop()
        for arc in fst.arcs(state):
            if (steps := steps + 1) > _MOST_STEPS:
                raise InputError("the transducer is too large. Give one with an arc for each edit.", path)
            if not (cost := so_far + float(arc.weight)) >= -50:
                raise InputError("the transducer has a cost below -50, or one that is not a number.", path)
            edit = (*said, *filter(None, [arc.ilabel])), (*heard, *filter(None, [arc.olabel])), cost
            if arc.nextstate in final or len(edit[0]) > 1 or len(edit[1]) > 1:
                yield edit
            else:
                pending.append((arc.nextstate, *edit))


def tiers_that_fit(confusions: Confusions, units: Mapping[str, Sequence[str]]) -> list[str]:
    """Of tiers with these `units`, those that the confusions are of. Letters and phones share many names."""
    counted = {fold(unit) for unit in confusions.units[1:]}

    def overlap(own: Sequence[str]) -> tuple[float, float]:
        names = {fold(unit) if fold(unit) in counted else fold(unit).rstrip("012") for unit in own}
        return len(names & counted) / len(counted), len(names & counted) / len(names | counted)

    overlaps = {tier: overlap(own) for tier, own in units.items()}
    if max((covered for covered, _ in overlaps.values()), default=0) < 0.5:
        named = " ".join(confusions.units[1:8])
        raise InputError(f"the confusions are between units such as {named}, which no tier that is searched has.")
    best = max(shared for _, shared in overlaps.values())
    return [tier for tier, (_, shared) in overlaps.items() if shared >= 0.85 * best]
