"""The steps from an OpenFst acceptor to an Automaton, each within a bound on its work.

Determinization is done here because OpenFst's knows no wildcard label, and has no bound on the arcs that it makes.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.lattice.vocabulary import WORD, Vocabulary
from kwsfst.query.automaton import ANY_WORD, Automaton

MAX_STEPS = 1_000_000
MAX_ARCS = 2_000_000

Arcs: TypeAlias = dict[int, list[tuple[int, float]]]
_Subset: TypeAlias = tuple[frozenset[tuple[int, float]], frozenset[int]]


class Acceptor(NamedTuple):
    """`arcs[state][label]` lists (target, cost) pairs; `final` has the costs of final states. It starts in state 0.

    An arc with the label ANY_WORD is taken beside those that name the word, except in a deterministic acceptor,
    where it is taken only by words that no arc names.
    """

    arcs: list[Arcs]
    final: dict[int, float]


class Budget:
    """Counts steps of work, and stops a query that takes too many."""

    def __init__(self, share: float = 1.0) -> None:
        self._left = share * MAX_STEPS

    def spend(self, steps: int) -> None:
        self._left -= steps
        if self._left < 0:
            raise too_large()


def too_large() -> QueryError:
    return QueryError(
        f"the query is too large: compiling it takes over {MAX_STEPS:,} steps or {MAX_ARCS:,} arcs. "
        "Split it into several, or use fewer wildcards and optional parts."
    )


def read_acceptor(fst: Any, labels_of: Callable[[int], Iterable[int]], budget: Budget) -> Acceptor:
    """A pynini acceptor without its empty arcs, each label replaced by those that `labels_of` gives."""
    _check_closures(fst.connect(), budget)
    fst.rmepsilon()
    if not fst.num_states():
        return Acceptor([{}], {})
    number = list(range(fst.num_states()))
    number[0], number[fst.start()] = fst.start(), 0
    acceptor = Acceptor([{} for _ in number], {})
    for state in fst.states():
        arcs = acceptor.arcs[number[state]]
        for arc in fst.arcs(state):
            onward = number[arc.nextstate], float(arc.weight)
            for label in labels_of(arc.olabel):
                budget.spend(1)
                arcs.setdefault(label, []).append(onward)
        if (cost := float(fst.final(state))) < math.inf:
            acceptor.final[number[state]] = cost
    return acceptor


def _check_closures(fst: Any, budget: Budget) -> None:
    """Refuse an FST whose empty arcs would take too long to remove, or could not be."""
    reach = [fst.num_arcs(state) for state in fst.states()]
    waiting = [fst.num_output_epsilons(state) for state in fst.states()]
    total = sum(reach)
    budget.spend(total)
    sources: dict[int, list[int]] = {}
    for state in np.flatnonzero(waiting).tolist():
        for arc in fst.arcs(state):
            if not arc.olabel:
                sources.setdefault(arc.nextstate, []).append(state)
    done = [state for state, count in enumerate(waiting) if not count]
    for state in done:
        for source in sources.get(state, ()):
            reach[source] = min(total, reach[source] + reach[state])
            waiting[source] -= 1
            if not waiting[source]:
                done.append(source)
    cyclic = len(reach) - len(done)
    if cyclic and fst.arc_type() != "standard":
        raise QueryError("the FST has log weights and a cycle of empty arcs. Call rmepsilon() on it first.")
    if sum(reach) + cyclic * total > 5 * MAX_ARCS:
        raise too_large()


def determinize(acceptor: Acceptor, budget: Budget, shortest: bool = False) -> Acceptor:
    """One path for each phrase, at its least cost.

    `shortest` also drops each phrase that holds another, whose occurrences would be counted twice. It needs an
    acceptor with no cycles. To find them, a subset carries the states of matches that began at a later word.
    """
    fewest, most = _words_left(acceptor) if shortest else ([], [])
    subsets: list[_Subset] = [(frozenset({(0, 0.0)}), frozenset())]
    numbers = {subsets[0]: 0}
    result = Acceptor([], {})
    for number, (states, later) in enumerate(subsets):
        arcs: Arcs = {}
        result.arcs.append(arcs)
        if ends := [cost + acceptor.final[state] for state, cost in states if state in acceptor.final]:
            result.final[number] = min(ends)
            if shortest:
                continue
        if shortest and number:
            room = max(most[state] for state, _ in states)
            later = frozenset(state for state in later | {0} if fewest[state] <= room)
        labels = {label for state, _ in states for label in acceptor.arcs[state]}
        if ANY_WORD in labels:
            labels.update(label for state in later for label in acceptor.arcs[state])
        for label in sorted(labels):
            reached = _step(acceptor, states, label, budget)
            inner = frozenset(_step(acceptor, [(state, 0.0) for state in later], label, budget))
            if any(state in acceptor.final for state in inner):
                arcs[label] = []
                continue
            least = min(reached.values())
            subset = frozenset((state, round(cost - least, 6)) for state, cost in reached.items()), inner
            if subset not in numbers:
                numbers[subset] = len(subsets)
                subsets.append(subset)
            arcs[label] = [(numbers[subset], least)]
    return result


def _step(acceptor: Acceptor, states: Iterable[tuple[int, float]], label: int, budget: Budget) -> dict[int, float]:
    reached: dict[int, float] = {}
    for state, so_far in states:
        arcs = acceptor.arcs[state]
        onward = arcs.get(label, []) + (arcs.get(ANY_WORD, []) if label != ANY_WORD else [])
        budget.spend(1 + len(onward))
        for target, cost in onward:
            reached[target] = min(so_far + cost, reached.get(target, math.inf))
    return reached


def _words_left(acceptor: Acceptor) -> tuple[list[float], list[float]]:
    """The fewest and the most words from each state to the end of a match."""
    targets = [{target for onward in arcs.values() for target, _ in onward} for arcs in acceptor.arcs]
    fewest, most = [math.inf] * len(targets), [-math.inf] * len(targets)
    ending, length = set(acceptor.final), 0
    while ending:
        for state in ending:
            fewest[state], most[state] = min(fewest[state], length), length
        ending, length = {state for state, onward in enumerate(targets) if not ending.isdisjoint(onward)}, length + 1
    return fewest, most


def live_states(acceptor: Acceptor) -> set[int]:
    """The states from which a match can end."""
    sources: dict[int, set[int]] = {}
    for state, arcs in enumerate(acceptor.arcs):
        for onward in arcs.values():
            for target, _ in onward:
                sources.setdefault(target, set()).add(state)
    live, pending = set(acceptor.final), list(acceptor.final)
    while pending:
        new = sources.get(pending.pop(), set()) - live
        live |= new
        pending += new
    return live


def to_automaton(acceptor: Acceptor, vocabulary: Vocabulary) -> Automaton | None:
    """The arrays of an acceptor that is deterministic or has no wildcard; None if it accepts no words.

    State 0 is a copy of the start that is not final, so that the empty phrase never matches.
    """
    live = sorted(live_states(acceptor))
    number = {state: position for position, state in enumerate(live, 1)}
    reentered = any(target == 0 for arcs in acceptor.arcs for onward in arcs.values() for target, _ in onward)
    rows: list[tuple[int, int, int, float]] = []
    blocks = []
    for source, state in enumerate([0, *live]):
        if source and state == 0 and not reentered:
            continue
        arcs = acceptor.arcs[state]
        default = arcs.get(ANY_WORD)
        named = {label: onward for label, onward in arcs.items() if onward != default}
        if default and default[0][0] in number:
            # Paths add, so a wildcard beside named words must become a list of all the other words.
            others = np.array([ANY_WORD])
            if named:
                spoken = (vocabulary.kinds() == WORD) & vocabulary.defined
                spoken[list(named)] = False
                others = np.flatnonzero(spoken)
            blocks.append(np.column_stack(np.broadcast_arrays(source, number[default[0][0]], others, default[0][1])))
            if sum(map(len, blocks)) > MAX_ARCS:
                raise too_large()
        rows += [
            (source, number[target], label, cost)
            for label, onward in named.items()
            for target, cost in onward
            if target in number
        ]
    table = np.concatenate([np.array(rows, float).reshape(-1, 4), *blocks])
    if not (table[:, 0] == 0).any():
        return None
    final = [0.0] + [math.exp(-acceptor.final.get(state, math.inf)) for state in live]
    return Automaton.from_arcs(table[:, 0], table[:, 1], table[:, 2], np.exp(-table[:, 3]), final)
