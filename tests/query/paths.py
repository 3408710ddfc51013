"""Plain path enumeration, the reference for compiled queries."""

from collections import Counter

from kwsfst.lattice.vocabulary import WORD, Vocabulary
from kwsfst.query.automaton import ANY_WORD


def vocabulary_of(text):
    return Vocabulary(["<eps>", *text.split()])


def language(automaton, vocabulary, longest=8):
    """Each accepted phrase, with the sum of its paths' weights."""
    spoken = [word for word, kind in zip(vocabulary.words, vocabulary.kinds(), strict=True) if kind == WORD]
    found, paths = Counter(), [(0, (), 1.0)]
    for state, words, weight in paths:
        if automaton.final[state]:
            found[" ".join(words)] += weight * automaton.final[state]
        for arc in range(automaton.first[state], automaton.first[state + 1]) if len(words) < longest else ():
            for word in spoken if automaton.label[arc] == ANY_WORD else [vocabulary[automaton.label[arc]]]:
                paths.append((automaton.target[arc], (*words, word), weight * automaton.weight[arc]))
    return dict(found)
