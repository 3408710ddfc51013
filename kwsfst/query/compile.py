"""Terms, patterns and users' FSTs, compiled to automata over a vocabulary."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import TypeAlias

from kwsfst.errors import QueryError
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.automaton import Automaton
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.readings import Weighted, readings
from kwsfst.query.term import Term

__all__ = ["Lists", "UnknownWordError", "compile_term", "readings"]

Lists: TypeAlias = Mapping[str, str | PathLike[str] | Iterable[str]]


class UnknownWordError(QueryError):
    """The query is sound, but the recogniser never had the words that it needs."""

    @classmethod
    def naming(cls, words: Iterable[str]) -> "UnknownWordError":
        unknown = list(dict.fromkeys(words))
        names = ", ".join(f'"{word[:60]}"' for word in unknown[:5]) + (" and others" if len(unknown) > 5 else "")
        return cls(f"{names} {'is' if len(unknown) == 1 else 'are'} not in the index's vocabulary.")


def compile_term(
    term: Term | str, vocabulary: Vocabulary, grammar: GrammarSource = None, lists: Lists | None = None
) -> Automaton:
    """The word sequences that match the term exactly.

    `grammar` is a FAR or FST of the user's rewrites. `lists` gives each `@name` of a pattern its phrases, or the
    path of a file of them.
    """
    term = Term(term) if isinstance(term, str) else term
    if term.fst is not None:
        from kwsfst.query.from_fst import compile_fst

        return compile_fst(term.fst, vocabulary, term.keep_case)
    if term.pattern:
        from kwsfst.query.pattern import compile_pattern

        return compile_pattern(term, vocabulary, grammar, lists or {})

    def find(word: str) -> tuple[int, ...]:
        return tuple(vocabulary.find(word, term.keep_case))

    spoken = readings(term, grammar, find)
    if len(spoken) == 1 and all(positions := [find(word) for word in spoken[0][0]]):
        return Automaton.chain(positions)
    phrases: dict[tuple[tuple[int, ...], ...], float] = {}
    for words, weight in spoken:
        if all(labels := tuple(map(find, words))):
            phrases.setdefault(labels, weight)
    if not phrases:
        raise UnknownWordError.naming(_fewest_unknown(spoken, vocabulary, term.keep_case))
    return _trie(phrases)


def _fewest_unknown(spoken: Weighted, vocabulary: Vocabulary, keep_case: bool) -> list[str]:
    return min(([word for word in words if not vocabulary.find(word, keep_case)] for words, _ in spoken), key=len)


def _trie(phrases: Mapping[tuple[tuple[int, ...], ...], float]) -> Automaton:
    """One path for each phrase, so that no match is counted twice."""
    targets: dict[tuple[int, tuple[int, ...]], int] = {}
    ends = {}
    for phrase, weight in phrases.items():
        state = 0
        for labels in phrase:
            state = targets.setdefault((state, labels), len(targets) + 1)
        ends[state] = weight
    arcs = [(source, target, label) for (source, labels), target in targets.items() for label in labels]
    source, target, label = zip(*arcs, strict=True)
    return Automaton.from_arcs(source, target, label, 1.0, [ends.get(state, 0.0) for state in range(len(targets) + 1)])
