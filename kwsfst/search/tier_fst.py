"""A sub-word tier as an OpenFst factor transducer: the definition that the fuzzy kernels are held to."""

from typing import Any

import numpy as np

from kwsfst.formats.openfst import Arcs, arcs
from kwsfst.index.export import END, START, Outputs, Utterances, factor_fst
from kwsfst.index.merged import ENDLESS, STEP, Merged
from kwsfst.lattice.subwords import Spelling
from kwsfst.runtime.arrays import ranges
from kwsfst.search.tier import TierSearch
from kwsfst.search.windows import GAP_DECAY, Rules


def _factors(
    merged: Merged, spelling: Spelling, rules: Rules, base: int, name: int, outputs: Outputs
) -> tuple[list[Arcs], int]:
    """One utterance's arcs, and the next free state. Each spelling of each merged arc is a chain of states."""
    arc, variant = ranges(spelling.first[merged.label], spelling.first[merged.label + 1])
    chain, symbol = ranges(spelling.start[variant], spelling.start[variant + 1])
    unit, i, size = spelling.symbols[symbol], symbol - spelling.start[variant][chain], np.diff(spelling.start)[variant]
    start, length = merged.start[arc].astype(np.int64), merged.length[arc].astype(np.int64)
    cost = STEP * rules.power * merged.heard[arc] - np.log(spelling.probability[variant])
    cells = int(merged.start.max(initial=0)) + ENDLESS + 2 * rules.gap + 1
    entry, node, first = base, base + 1, base + 1 + cells + np.cumsum(size + 1) - size - 1
    before, sounded = first[chain] + i, unit > 0
    times = [
        outputs.times(np.rint((start[chain] + length[chain] * at / size[chain]) * rules.cell)) for at in (i, i + 1)
    ]
    inside = -np.log(rules.inside)
    silent = spelling.symbols[spelling.start[variant]] == 0
    passable = ~silent | (length * rules.cell <= rules.longest_pause)

    gaps = np.arange(-rules.gap, rules.gap + 1)
    mass = np.bincount(merged.start, np.exp(-STEP * merged.heard.astype(float)), cells)
    near = np.convolve(mass, GAP_DECAY ** np.abs(gaps), "same")
    following = (start + length)[:, None] + gaps
    word, gap = np.nonzero((following > start[:, None]) & (length < ENDLESS)[:, None] & (mass[following.clip(0)] > 0))
    joining = rules.power * np.log(near[following[word, gap]]) - np.abs(gaps[gap]) * np.log(GAP_DECAY)
    parts = [
        arcs(START, entry, 0, [name], 0),
        arcs(entry, before[sounded], 0, times[0][sounded], (cost[chain] + inside * (i > 0))[sounded]),
        arcs(before, before + 1, unit, 0, -np.log(rules.pause) * ~sounded),
        arcs(before[sounded] + 1, END, 0, times[1][sounded], (inside * (i + 1 < size[chain]))[sounded]),
        arcs((first + size)[word], node + following[word, gap], 0, 0, joining),
        arcs(node + start[passable], first[passable], 0, 0, cost[passable]),
    ]
    return parts, base + 1 + cells + int((size + 1).sum())


def tier_transducer(search: TierSearch, max_silence: float = 0.5) -> Any:
    """From factors of sub-words to their utterance, start and end, weighed as fuzzy search weighs them."""
    table, rules = search.table, search.rules(max_silence)

    def utterances(outputs: Outputs) -> Utterances:
        base = 2
        for segment, (to_index, _) in zip(table.segments, table.maps, strict=True):
            spelling = segment.spelling(search.tier.kind)
            spelling = spelling._replace(symbols=to_index[spelling.symbols])
            for u in np.flatnonzero(segment.live).tolist():
                merged, place = segment.merged(u), segment.place(u)
                parts, base = _factors(merged, spelling, rules, base, outputs.name(place.name), outputs)
                yield parts, base, place.duration

    return factor_fst(search.snapshot, table.vocabulary, utterances)
