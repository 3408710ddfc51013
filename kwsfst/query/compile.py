"""Terms, patterns and users' FSTs, compiled to automata over a vocabulary."""

from collections import defaultdict
from collections.abc import Mapping

from kwsfst.errors import UnknownWordError
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.automaton import Automaton
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.labelling import Lists, label_phrases
from kwsfst.query.plain import plain_query
from kwsfst.query.readings import readings
from kwsfst.query.written import Labels, may_be_written
from kwsfst.values.term import Term

__all__ = ["Lists", "UnknownWordError", "compile_term", "readings"]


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
    # FSTs and patterns need Pynini, which is optional and slow to load.
    if term.fst is not None:
        from kwsfst.query.from_fst import compile_fst

        return compile_fst(term.fst, vocabulary, term.keep_case)
    if term.pattern:
        from kwsfst.query.pattern import compile_pattern

        return compile_pattern(term, vocabulary, grammar, lists or {})
    if grammar is None and _is_plain(term.text):
        words = term.words
        if not may_be_written(words, vocabulary, loose):
            if all(phrase := [vocabulary.find(word, term.keep_case) for word in words]):
                return phrase
        elif vocabulary.written and not (loose or term.keep_case) and (query := plain_query(words, vocabulary)):
            return query
    phrases = _without_covered(label_phrases(term.text, vocabulary, grammar, term.keep_case, loose))
    return list(map(list, *phrases)) if list(phrases.values()) == [1.0] else _deterministic(phrases)


def _is_plain(text: str) -> bool:
    """Whether the term has no reading but its own words, so that no grammar need be loaded."""
    letters = text.replace("'", "").replace(" ", "")
    return letters.isalpha() and text.islower() and len(letters) < 50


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
