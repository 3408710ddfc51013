"""Terms, patterns and users' FSTs, compiled to automata over a vocabulary."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TypeAlias

from kwsfst.errors import QueryError
from kwsfst.lattice.units import UNSPACED
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.automaton import Automaton
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.readings import MAX_READINGS, Known, readings
from kwsfst.query.written import written_forms
from kwsfst.values.term import Term

__all__ = ["Lists", "UnknownWordError", "compile_term", "readings"]

Lists: TypeAlias = Mapping[str, str | PathLike[str] | Iterable[str]]

# In letters of a script without spaces.
_LONGEST_WORD = 16


class UnknownWordError(QueryError):
    """The query is sound, but the recogniser never had the words that it needs."""

    words: Sequence[str] = ()

    @classmethod
    def naming(cls, words: Iterable[str]) -> "UnknownWordError":
        unknown = list(dict.fromkeys(words))
        names = ", ".join(f'"{word[:60]}"' for word in unknown[:5]) + (" and others" if len(unknown) > 5 else "")
        error = cls(f"{names} {'is' if len(unknown) == 1 else 'are'} not in the index's vocabulary.")
        error.words = unknown
        return error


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
    phrases = label_phrases(term.text, vocabulary, grammar, term.keep_case)
    return Automaton.chain(*phrases) if list(phrases.values()) == [1.0] else _trie(phrases)


def label_phrases(
    text: str, vocabulary: Vocabulary, grammar: GrammarSource, keep_case: bool
) -> dict[tuple[tuple[int, ...], ...], float]:
    """The weighted readings of plain text whose words are all known, each word as the labels that it matches."""

    def find(word: str) -> tuple[int, ...]:
        return tuple(vocabulary.find(word, keep_case))

    spoken = readings(text, grammar, find)
    phrases: dict[tuple[tuple[int, ...], ...], float] = {}
    for words, weight in spoken:
        if all(labels := tuple(map(find, words))):
            phrases.setdefault(labels, weight)
    for written in written_forms(spoken[0][0], vocabulary, find, MAX_READINGS):
        phrases.setdefault(tuple(map(find, written)), 1.0)
    if not phrases:
        for words, weight in spoken:
            for cut in _cuts(words, find):
                phrases.setdefault(tuple(map(find, cut)), weight)
    if not phrases:
        unknown = sorted(([word for word in words if not find(word)] for words, _ in spoken), key=len)
        raise UnknownWordError.naming(unknown[0])
    return phrases


def _cuts(words: Sequence[str], known: Known) -> list[tuple[str, ...]]:
    """The ways to cut text in a script without spaces into known words, those with the fewest words first."""
    letters = [letter for word in words for letter in UNSPACED.split(unicodedata.normalize("NFC", word)) if letter]
    if not any(map(UNSPACED.match, letters)):
        return []
    ways: list[list[tuple[str, ...]]] = [[()]]
    for end in range(1, len(letters) + 1):
        lasts = {start: "".join(letters[start:end]) for start in range(max(end - _LONGEST_WORD, 0), end)}
        found = [(*head, last) for start, last in lasts.items() if ways[start] and known(last) for head in ways[start]]
        ways.append(sorted(found, key=len)[:MAX_READINGS])
    return ways[-1]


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
