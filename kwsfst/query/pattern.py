"""Patterns, compiled with Pynini."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np

from kwsfst.errors import QueryError, UnknownWordError, require
from kwsfst.formats.term_list import read_terms
from kwsfst.lattice.vocabulary import WORD, Vocabulary
from kwsfst.query.acceptor import Budget, determinize, read_acceptor, to_automaton
from kwsfst.query.automaton import ANY_WORD, Automaton
from kwsfst.query.grammar import Grammar, GrammarSource
from kwsfst.query.labelling import Lists, label_phrases
from kwsfst.query.pattern_syntax import Node, fail, parse
from kwsfst.query.phrase_graph import Edge, PhraseGraph, Prefix, Token, Wildcard
from kwsfst.query.readings import MAX_WORDS
from kwsfst.text.folding import fold
from kwsfst.values.term import Term

log = logging.getLogger(__name__)


MAX_LIST_PHRASES = 100_000


def compile_pattern(term: Term, vocabulary: Vocabulary, grammar: GrammarSource, lists: Lists) -> Automaton:
    """The pattern's shortest matches, each by one path, so that a hit's posterior is counted once."""
    tree = _checked_tree(term.text)
    compiler = _Compiler(term, vocabulary, None if grammar is None else Grammar.of(grammar), lists)
    fst = compiler.compile(tree)
    choices = [(), *compiler.symbols]

    def finished(symbols: list[tuple[int, ...]], budget: Budget) -> Automaton | None:
        acceptor = read_acceptor(fst, symbols.__getitem__, budget)
        return to_automaton(determinize(acceptor, budget, shortest=True), vocabulary)

    if (ANY_WORD,) not in choices:
        automaton = finished(choices, compiler.budget)
    else:
        try:
            automaton = finished(choices, Budget(0.25))
        except QueryError:
            # A wildcard beside a long list has a huge deterministic form. Treat it as a word of its own instead.
            own = len(vocabulary)
            found = finished([(own,) if labels == (ANY_WORD,) else labels for labels in choices], compiler.budget)
            automaton = found and _with_wildcard(found, own)
            log.warning("%r is large, so a match that fits it in two ways will count twice.", term.text[:60])
    if automaton is None:
        raise UnknownWordError.naming(compiler.unknown)
    if compiler.unknown:
        log.warning("part of %r has no exact match: %s", term.text[:60], UnknownWordError.naming(compiler.unknown))
    return automaton


def _with_wildcard(automaton: Automaton, own: int) -> Automaton:
    source = np.repeat(np.arange(len(automaton.final)), np.diff(automaton.first))
    label = np.where(automaton.label == own, ANY_WORD, automaton.label)
    return Automaton.from_arcs(source, automaton.target, label, automaton.weight, automaton.final)


def pattern_graph(term: Term, lists: Lists, completions: Callable[[str], list[str] | None]) -> PhraseGraph:
    """The pattern's phrases, as typed. `completions` gives the words that a prefix begins, or None if they are many."""
    edges: list[list[Edge]] = [[]]
    budget = Budget()

    def tokens_of(node: Node) -> Sequence[Token]:
        if node.kind == "prefix":
            words = completions(node.text)
            return [Prefix(node.text), *([Wildcard(node.text)] if words is None else words)]
        if node.kind == "list":
            return list(dict.fromkeys(_list_phrases(term.text, node, lists)))
        return [Wildcard() if node.kind == "wildcard" else node.text]

    def follow(sources: list[int], node: Node) -> list[int]:
        """Add the node's phrases after these states, and return the states where they end."""
        if node.kind == "sequence":
            return reduce(follow, node.parts, sources)
        if node.kind in ("choice", "optional"):
            ends = [end for part in node.parts for end in follow(sources, part)]
            return list(dict.fromkeys(ends + sources * (node.kind == "optional")))
        onward = [Edge(token, len(edges)) for token in tokens_of(node)]
        budget.spend(len(sources) * len(onward))
        for source in sources:
            edges[source] += onward
        edges.append([])
        return [len(edges) - 1]

    return PhraseGraph(edges, dict.fromkeys(follow([0], _checked_tree(term.text)), 0.0))


def _checked_tree(pattern: str) -> Node:
    tree = parse(pattern)
    if not _names_a_word(tree):
        raise QueryError(
            "this pattern would match everywhere. It needs a word that is neither optional nor a wildcard."
        )
    if _longest(tree) > MAX_WORDS:
        raise QueryError(f"the pattern is {_longest(tree)} words long; the limit is {MAX_WORDS}.")
    return tree


def _names_a_word(node: Node) -> bool:
    if node.kind in ("sequence", "choice"):
        return (any if node.kind == "sequence" else all)(map(_names_a_word, node.parts))
    return node.kind not in ("optional", "wildcard")


def _longest(node: Node) -> int:
    lengths = [_longest(part) for part in node.parts] or [1]
    return sum(lengths) if node.kind == "sequence" else max(lengths)


def _list_phrases(pattern: str, node: Node, lists: Lists) -> list[str]:
    if node.text not in lists:
        given = f" The lists are: {', '.join(sorted(lists))}." if lists else ""
        fail(pattern, node.position, f'there is no list "{node.text}". Pass --list {node.text}=FILE.{given}')
    source = lists[node.text]
    lines = (term.text for term in read_terms(source)) if isinstance(source, str | PathLike) else source
    phrases = list(islice(filter(None, map(str.strip, lines)), MAX_LIST_PHRASES + 1))
    if not phrases:
        fail(pattern, node.position, f'the list "{node.text}" is empty.')
    if len(phrases) > MAX_LIST_PHRASES:
        fail(pattern, node.position, f'the list "{node.text}" is over the limit of {MAX_LIST_PHRASES:,} phrases.')
    return phrases


class _Compiler:
    """Builds an acceptor in which each symbol stands for a set of the vocabulary's labels."""

    def __init__(self, term: Term, vocabulary: Vocabulary, grammar: GrammarSource, lists: Lists) -> None:
        self._pynini = require("pynini")
        self._term, self._vocabulary, self._grammar, self._lists = term, vocabulary, grammar, lists
        self._one = self._pynini.Weight.one("tropical")
        self.symbols: dict[tuple[int, ...], int] = {}
        self.unknown: list[str] = []
        self.budget = Budget()

    def compile(self, node: Node) -> Any:
        parts = [self.compile(part) for part in node.parts]
        match node.kind:
            case "sequence":
                return reduce(self._pynini.concat, parts)
            case "choice":
                return self._pynini.union(*parts)
            case "optional":
                return self._pynini.union(parts[0], self._pynini.accep(""))
            case "wildcard":
                return self._acceptor([((ANY_WORD,),)])
            case "prefix":
                return self._acceptor(self._completions(node.text))
            case "list":
                return self._acceptor(self._spoken(node, _list_phrases(self._term.text, node, self._lists)))
        return self._acceptor(self._spoken(node, [node.text]))

    def _spoken(self, node: Node, phrases: list[str]) -> Iterator[tuple[tuple[int, ...], ...]]:
        for phrase in phrases:
            self.budget.spend(400 if any(map(str.isdigit, phrase)) else 10 if self._grammar is None else 40)
            try:
                yield from label_phrases(phrase, self._vocabulary, self._grammar, self._term.keep_case)
            except UnknownWordError as error:
                self.unknown += error.words
            except QueryError as error:
                fail(self._term.text, node.position, str(error))

    def _completions(self, prefix: str) -> list[tuple[tuple[int, ...], ...]]:
        words = self._vocabulary.words if self._term.keep_case else self._vocabulary.folded
        start, kinds = prefix if self._term.keep_case else fold(prefix), self._vocabulary.kinds()
        self.budget.spend(len(words) // 20)
        labels = tuple(label for label, word in enumerate(words) if word.startswith(start) and kinds[label] == WORD)
        if not labels:
            self.unknown.append(prefix + "*")
        return [(labels,)] if labels else []

    def _acceptor(self, phrases: Iterable[tuple[tuple[int, ...], ...]]) -> Any:
        fst = self._pynini.Fst()
        fst.set_start(fst.add_state())
        targets: dict[tuple[int, int], int] = {}
        for phrase in phrases:
            state = 0
            for labels in phrase:
                symbol = self.symbols.setdefault(labels, len(self.symbols) + 1)
                if (state, symbol) not in targets:
                    targets[state, symbol] = fst.add_state()
                    fst.add_arc(state, self._pynini.Arc(symbol, symbol, self._one, targets[state, symbol]))
                state = targets[state, symbol]
            fst.set_final(state)
        return fst.minimize()
