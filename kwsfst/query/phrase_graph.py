"""A pattern or an FST as a weighted automaton over text. Unlike an `Automaton`, it keeps words that no index has."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from kwsfst.values.term import Term

# In steps, and in characters: what it may take to find the words that a graph of characters spells.
_MOST_STEPS, _LONGEST_WORD = 500_000, 60


class Wildcard(NamedTuple):
    """Any one heard word that starts with `prefix`."""

    prefix: str = ""


class Prefix(str):
    """The start of a word, which may go on in any way."""


Token: TypeAlias = str | Wildcard
Tokens: TypeAlias = tuple[Token, ...]


@dataclass(frozen=True)
class GappedTerm(Term):
    """A plain term that is said in `pieces`, with any one heard word between each two. A piece may be empty."""

    pieces: tuple[str, ...] = ()


class Edge(NamedTuple):
    token: Token
    target: int
    cost: float = 0.0


@dataclass(frozen=True)
class PhraseGraph:
    """It starts in state 0 and has no empty edges. `final` has the costs of the states where a phrase may end.

    A token is a word or several, or a phone; but in a graph `of_characters`, it is one character, or with `of_bytes`
    one byte of UTF-8. A phrase weighs exp(-cost) of its best path, or if `summed`, the sum of that over its paths.
    """

    edges: Sequence[Sequence[Edge]]
    final: dict[int, float]
    of_characters: bool = False
    of_bytes: bool = False
    summed: bool = False

    @property
    def size(self) -> int:
        return sum(map(len, self.edges))

    def count(self) -> float:
        """The number of its paths, which is infinite if it has a cycle."""
        order = _peeled(self._targets())
        if len(order) < len(self.edges):
            return math.inf
        paths = [0.0] * len(self.edges)
        for state in reversed(order):
            paths[state] = (state in self.final) + sum(paths[edge.target] for edge in self.edges[state])
        return paths[0]

    def phrases(self) -> dict[Tokens, float]:
        """Every phrase of a graph with no cycle, and its weight."""
        weights: dict[Tokens, float] = {}
        for tokens, cost in self._paths():
            if words := self.words(tokens):
                weights[words] = self._plus(weights.get(words, 0.0), math.exp(-cost))
        return weights

    def weight(self, tokens: Tokens) -> float:
        reached = {0: 1.0}
        for token in tokens:
            before, reached = reached, {}
            for state, weight in before.items():
                for _, target, cost in (edge for edge in self.edges[state] if edge.token == token):
                    reached[target] = self._plus(reached.get(target, 0.0), weight * math.exp(-cost))
        ends = [weight * math.exp(-self.final.get(state, math.inf)) for state, weight in reached.items()]
        return sum(ends) if self.summed else max(ends, default=0.0)

    def words(self, tokens: Tokens) -> Tokens:
        """A path's tokens, with any characters joined into words."""
        if not self.of_characters:
            return tokens
        text = "".join(map(str, tokens))
        try:
            return tuple((text.encode("latin-1").decode() if self.of_bytes else text).split())
        except UnicodeDecodeError:
            return ()

    def in_words(self) -> "PhraseGraph":
        """The same phrases with words as tokens; or this graph, if its characters spell too many words."""
        if not self.of_characters:
            return self
        starts, numbers, steps = [0], {0: 0}, 0
        edges: list[list[Edge]] = []
        ending: list[tuple[list[Edge], Token, float]] = []
        final = {}
        for start in starts:
            own: list[Edge] = []
            edges.append(own)
            pending: list[tuple[int, Tokens, float, int]] = [(start, (), 0.0, 0)]
            while pending:
                state, letters, so_far, length = pending.pop()
                if (steps := steps + 1) > _MOST_STEPS or length > _LONGEST_WORD:
                    return self
                word = self.words(letters)
                if state in self.final and word:
                    ending.append((own, word[0], so_far + self.final[state]))
                elif state in self.final and not letters:
                    final[numbers[start]] = so_far + self.final[state]
                for token, target, cost in self.edges[state]:
                    if token != " ":
                        pending.append((target, (*letters, token), so_far + cost, length + 1))
                    elif not letters:
                        pending.append((target, (), so_far + cost, length + 1))
                    elif word:
                        if target not in numbers:
                            numbers[target] = len(starts)
                            starts.append(target)
                        own.append(Edge(word[0], numbers[target], so_far + cost))
        for own, token, cost in ending:
            own.append(Edge(token, len(edges), cost))
        return PhraseGraph([*edges, []], final | {len(edges): 0.0}, summed=self.summed)

    def for_decoding(self) -> "PhraseGraph":
        """The same phrases, weighed for choosing between them.

        The best way on from each state is free, so that no beam prunes a phrase for a cost that all share. But on a
        cycle each way gets only its share, or a query such as `[a-z]*` would gain by swallowing whatever was heard.
        """
        targets = self._targets()
        sources: list[list[int]] = [[] for _ in targets]
        for state, onward in enumerate(targets):
            for target in onward:
                sources[target].append(state)
        off_cycles = {*_peeled(targets), *_peeled(sources)}
        edges, final = [], {}
        for state, own in enumerate(self.edges):
            least = min([edge.cost for edge in own] + [self.final.get(state, math.inf)])
            fee = 0.0 if state in off_cycles else math.log(len(own))
            edges.append([edge._replace(cost=edge.cost - least + fee) for edge in own])
            if state in self.final:
                final[state] = self.final[state] - least
        return replace(self, edges=edges, final=final)

    def _targets(self) -> list[list[int]]:
        return [[edge.target for edge in own] for own in self.edges]

    def _plus(self, first: float, second: float) -> float:
        return first + second if self.summed else max(first, second)

    def _paths(self) -> Iterator[tuple[Tokens, float]]:
        pending: list[tuple[int, Tokens, float]] = [(0, (), 0.0)]
        while pending:
            state, tokens, so_far = pending.pop()
            if state in self.final:
                yield tokens, so_far + self.final[state]
            pending += [(target, (*tokens, token), so_far + cost) for token, target, cost in self.edges[state][::-1]]


def _peeled(targets: Sequence[Iterable[int]]) -> list[int]:
    """The states that no cycle leads to, in topological order."""
    waiting = [0] * len(targets)
    for onward in targets:
        for target in onward:
            waiting[target] += 1
    order = [state for state, count in enumerate(waiting) if not count]
    for state in order:
        for target in targets[state]:
            waiting[target] -= 1
            if not waiting[target]:
                order.append(target)
    return order
