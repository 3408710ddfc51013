"""A recipe's archive of keyword FSTs, as the phrases that each one accepts."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from kwsfst.errors import InputError, require
from kwsfst.formats.kaldi import tables
from kwsfst.formats.kaldi.binary_fst import MAGIC, Columns, read_binary_fst
from kwsfst.formats.kaldi.stream import Stream
from kwsfst.formats.kaldi.text_fst import read_text_fst
from kwsfst.lattice.frames import FrameLattice

if TYPE_CHECKING:
    from kwsfst.query.acceptor import Acceptor

MOST_PHRASES = 20_000
_LONGEST_PHRASE = 100
_LEAST_COST = -500.0


class Keyword(NamedTuple):
    """Word ids with their least cost. A keyword with too many phrases to list has its `acceptor` instead."""

    phrases: dict[tuple[int, ...], float]
    acceptor: "Acceptor | None" = None


def read_fsts(rspecifier: str) -> Iterator[tuple[str, FrameLattice]]:
    """Each FST's output labels, with its costs in `graph`."""
    columns = Columns(keep_ids=False)

    def read(stream: Stream) -> FrameLattice:
        if stream.peek(4) == MAGIC:
            fst: FrameLattice | InputError = read_binary_fst(stream, columns)
        elif stream.line(4096).strip():
            raise InputError("this entry is not an FST. Make keyword FSTs with transcripts-to-fsts.")
        else:
            fst = read_text_fst(stream, columns, costs=1)[0]
        if isinstance(fst, InputError):
            raise fst
        if (fst.label < 0).any() or not (fst.graph > _LEAST_COST).all() or fst.start >= max(fst.end, 1):
            raise InputError(
                "the keyword's FST has a label that is not a word id, or a cost that is no log probability."
            )
        return fst

    return tables.read_table(rspecifier, read, "keyword")


def keyword_of(fst: FrameLattice, beam: float = -1, nbest: int = -1) -> Keyword:
    """The phrases left after pruning to `beam` and to the `nbest` cheapest; -1 means no pruning."""
    if fst.start < 0 or nbest == 0:
        return Keyword({})
    if (fst.source[0] == fst.start) and (fst.source[1:] == fst.target[:-1]).all() and fst.target[-1] == fst.end:
        if len(set(fst.source.tolist())) == len(fst.source):
            phrase = tuple(filter(None, fst.label.tolist()))
            return Keyword({phrase: float(fst.graph.sum())} if phrase else {})

    from kwsfst.query.acceptor import Budget, determinize, read_acceptor

    pynini, machine, budget = require("pynini"), _machine(fst), Budget()
    if fst.graph.min() < 0 and machine.properties(pynini.CYCLIC, True) == pynini.CYCLIC:
        raise InputError("its FST has cycles and negative costs, so it may have no best path.")
    try:
        if beam >= 0:
            machine.prune(weight=beam)
        if nbest > 0:
            machine = pynini.shortestpath(machine.rmepsilon(), nshortest=nbest, unique=True)
    except pynini.FstOpError:
        raise InputError("OpenFst cannot prune its FST. Check its costs.") from None
    acceptor = determinize(read_acceptor(machine, lambda label: (label,), budget), budget)
    phrases = _phrases(acceptor)
    return Keyword({}, acceptor) if phrases is None else Keyword(phrases)


def _machine(fst: FrameLattice) -> Any:
    pynini = require("pynini")
    machine = pynini.Fst()
    machine.add_states(fst.end + 1)
    machine.set_start(fst.start)
    machine.set_final(fst.end)
    for source, target, label, cost in zip(*(column.tolist() for column in (*fst[:3], fst.graph)), strict=True):
        if cost < math.inf:
            machine.add_arc(source, pynini.Arc(label, label, cost, target))
    return machine.connect()


def _phrases(acceptor: "Acceptor") -> dict[tuple[int, ...], float] | None:
    phrases: dict[tuple[int, ...], float] = {}
    pending: list[tuple[int, tuple[int, ...], float]] = [(0, (), 0.0)]
    while pending:
        state, words, cost = pending.pop()
        if len(phrases) > MOST_PHRASES or len(words) > _LONGEST_PHRASE:
            return None
        if words and state in acceptor.final:
            phrases[words] = cost + acceptor.final[state]
        for label, onward in acceptor.arcs[state].items():
            pending += [(target, (*words, label), cost + step) for target, step in onward]
    return phrases
