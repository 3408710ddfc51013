"""Terms, patterns and users' FSTs, compiled to automata over a vocabulary."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TypeAlias

from kwsfst.errors import QueryError
from kwsfst.lattice.units import UNSPACED
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.automaton import Automaton
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.readings import MAX_READINGS, Known, readings
from kwsfst.query.written import Labels, may_be_written, written_phrases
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
    query = compile_query(Term(term) if isinstance(term, str) else term, vocabulary, grammar, lists)
    return query if isinstance(query, Automaton) else Automaton.chain(query)


def compile_query(
    term: Term, vocabulary: Vocabulary, grammar: GrammarSource = None, lists: Lists | None = None, loose: bool = False
) -> Automaton | list[list[int]]:
    """The same; but for a single phrase just each word's labels, which are quicker to search.

    `loose` adds the spellings that the default search accepts below the exact ones, such as those with other accents.
    """
    if term.fst is not None:
        from kwsfst.query.from_fst import compile_fst

        return compile_fst(term.fst, vocabulary, term.keep_case)
    if term.pattern:
        from kwsfst.query.pattern import compile_pattern

        return compile_pattern(term, vocabulary, grammar, lists or {})
    if grammar is None and _is_plain(term.text) and not may_be_written(term.words, vocabulary, loose):
        if all(phrase := [vocabulary.find(word, term.keep_case) for word in term.words]):
            return phrase
    phrases = _without_covered(label_phrases(term.text, vocabulary, grammar, term.keep_case, loose))
    return list(map(list, *phrases)) if list(phrases.values()) == [1.0] else _deterministic(phrases)


def _is_plain(text: str) -> bool:
    """Whether the term has no reading but its own words, so that no grammar need be loaded."""
    letters = text.replace("'", "").replace(" ", "")
    return letters.isalpha() and text.islower() and len(letters) < 50


def label_phrases(
    text: str, vocabulary: Vocabulary, grammar: GrammarSource, keep_case: bool, loose: bool = False
) -> dict[Labels, float]:
    """The weighted readings of plain text whose words are all known, each word as the labels that it matches."""

    def find(word: str) -> tuple[int, ...]:
        return tuple(vocabulary.find(word, keep_case))

    spoken = readings(text, grammar, find)
    phrases = written_phrases(spoken, vocabulary, keep_case, loose)
    for words, weight in spoken:
        if all(labels := tuple(map(find, words))):
            phrases[labels] = max(weight, phrases.get(labels, 0.0))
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


def _without_covered(phrases: Mapping[Labels, float]) -> Mapping[Labels, float]:
    """The first phrase alone, if it matches all that the others do."""
    (first, weight), *others = phrases.items()
    covered = all(
        share <= weight and len(other) == len(first) and all(map(set.issubset, map(set, other), first))
        for other, share in others
    )
    return {first: weight} if covered else phrases


def _deterministic(phrases: Mapping[Labels, float]) -> Automaton:
    """One path for each string of words, at the weight of its best phrase, so that no match is counted twice.

    A state is the set of what is left of the phrases. A match is not continued into a longer one.
    """
    states = [frozenset(phrases.items())]
    numbers, arcs, final = {states[0]: 0}, [], []
    for source, rests in enumerate(states):
        final.append(max((weight for rest, weight in rests if not rest), default=0.0))
        onward = defaultdict(set)
        for rest, weight in rests:
            for label in rest[0] if weight > final[-1] else ():
                onward[label].add((rest[1:], weight))
        for label in sorted(onward):
            if (target := frozenset(onward[label])) not in numbers:
                numbers[target] = len(states)
                states.append(target)
            arcs.append((source, numbers[target], label))
    sources, targets, labels = zip(*arcs, strict=True) if arcs else ((), (), ())
    return Automaton.from_arcs(sources, targets, labels, 1.0, final)
