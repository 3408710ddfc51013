"""A user's OpenFst machine as a query."""

import codecs
import logging
import math
import re
from bisect import bisect_left
from functools import cache
from typing import Any, NamedTuple

from kwsfst.errors import InputError, QueryError, UnknownWordError, require
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.acceptor import Acceptor, Budget, determinize, read_acceptor, to_automaton
from kwsfst.query.automaton import Automaton
from kwsfst.query.grammar import as_pynini, is_character_table
from kwsfst.query.phrase_graph import Edge, PhraseGraph
from kwsfst.text.folding import fold
from kwsfst.values.term import Term

log = logging.getLogger(__name__)

_GENERATED = 0xF0000  # Pynini numbers "[bracketed]" symbols from here
_LEAST_COST = -50.0
# Kaldi marks a phone's place in its word, and recognisers of letters have a symbol for the space.
_POSITION, _SPACES = re.compile(r"_[BIES]$"), ("<space>", "|", "\u2581")


class _Read(NamedTuple):
    """An FST's output side, the labels that it uses, its symbol table if it has one, and whether its paths add."""

    acceptor: Acceptor
    labels: set[int]
    symbols: Any
    summed: bool


def compile_fst(source: Any, vocabulary: Vocabulary, keep_case: bool = False) -> Automaton:
    """The phrases on the FST's output side, as in Kaldi's kws-search.

    Labels are words of its symbol table; without one, characters of text, or else labels of the vocabulary.
    A phrase's weight is exp(-cost), of its best path for tropical weights and summed over its paths for log weights.
    """
    budget = Budget()
    acceptor, labels, symbols, summed = _read(source, budget)

    def finished(words: Acceptor) -> Automaton | None:
        return to_automaton(words if summed else determinize(words, budget), vocabulary)

    if symbols is not None and not is_character_table(symbols):
        found = {label: vocabulary.find(symbols.find(label), keep_case) for label in sorted(labels)}
        unknown = [symbols.find(label) for label in found if not found[label]]
        automaton = finished(_relabelled(acceptor, found))
    else:
        could_be_ids = symbols is None and _could_be_ids(labels, vocabulary)
        automaton, unknown = None, []
        if _could_be_text(labels):
            words, unknown = _words_of_text(acceptor, max(labels) < 256, vocabulary, keep_case, budget)
            automaton = finished(words)
            if automaton and could_be_ids and len(labels) == 1:
                log.warning("the FST's one label is read as a character. If it is a word id, attach a symbol table.")
        elif not could_be_ids:
            wrong = max(label for label in labels if label >= len(vocabulary) or not vocabulary[label])
            raise QueryError(f"the FST's label {wrong} is not a word id of the index. Attach its symbol table.")
        if automaton is None and could_be_ids and not _looks_typed(acceptor, labels):
            automaton, unknown = finished(acceptor), []
    if automaton is None:
        raise UnknownWordError.naming(unknown) if unknown else QueryError("the FST accepts no word of the index.")
    if unknown:
        log.warning("part of the FST has no exact match: %s", UnknownWordError.naming(unknown))
    return automaton


def fst_graph(term: Term, vocabulary: Vocabulary) -> PhraseGraph:
    """The phrases of a term's FST as text, read as `compile_fst` reads them, but in the term's unit."""
    budget = Budget()
    acceptor, labels, symbols, summed = _read(term.fst, budget)

    def graph(names: dict[int, str], **kind: bool) -> PhraseGraph:
        edges = [
            [Edge(names[label], target, cost) for label, onward in arcs.items() for target, cost in onward]
            for arcs in acceptor.arcs
        ]
        return PhraseGraph(edges, acceptor.final, summed=summed, **kind)

    if symbols is not None and not is_character_table(symbols):
        names = {label: symbols.find(label) for label in labels}
        if term.unit == "grapheme":
            return graph({label: " " if name in _SPACES else name for label, name in names.items()}, of_characters=True)
        return graph(
            {label: _POSITION.sub("", name) for label, name in names.items()} if term.unit == "phone" else names
        )
    could_be_ids = symbols is None and term.unit == "word" and _could_be_ids(labels, vocabulary)
    if _could_be_text(labels):
        narrow = max(labels) < 256
        as_bytes = narrow and any(0x80 <= label < 0xC0 for label in labels)
        text = graph({label: chr(label) for label in labels}, of_characters=True, of_bytes=as_bytes)
        if not could_be_ids or _looks_typed(acceptor, labels):
            return text
        if to_automaton(_words_of_text(acceptor, narrow, vocabulary, term.keep_case, budget)[0], vocabulary):
            return text
    if not could_be_ids:
        raise QueryError(f"the FST's labels are not text. Attach its symbol table of {term.unit}s.")
    return graph({label: vocabulary[label] for label in labels})


def _read(source: Any, budget: Budget) -> _Read:
    fst, symbols = _checked(source, budget)
    acceptor = read_acceptor(fst, lambda label: (label,), budget)
    labels = {label for arcs in acceptor.arcs for label in arcs}
    if not labels:
        raise QueryError("the FST accepts no words. Check that it has a start state and a final state.")
    if symbols is None and min(labels) >= _GENERATED:
        symbols = require("pynini").generated_symbols()
    if symbols is not None and not is_character_table(symbols):
        if missing := [label for label in labels if not symbols.member(label)]:
            raise QueryError(f"the FST has the label {min(missing)}, which its symbol table lacks.")
    return _Read(acceptor, labels, symbols, fst.arc_type() != "standard")


def _could_be_ids(labels: set[int], vocabulary: Vocabulary) -> bool:
    return max(labels) < len(vocabulary) and bool(vocabulary.defined[list(labels)].all())


def _checked(source: Any, budget: Budget) -> tuple[Any, Any]:
    """The FST's output side and its symbol table, once its weights are known to be safe."""
    pynini = require("pynini")
    try:
        fst = as_pynini(source)
    except InputError as error:
        raise QueryError(str(error)) from None
    budget.spend(fst.num_states() + sum(map(fst.num_arcs, fst.states())))
    symbols = fst.output_symbols()
    if symbols is None and fst.properties(pynini.ACCEPTOR, True) == pynini.ACCEPTOR:
        symbols = fst.input_symbols()
    symbols = None if symbols is None else symbols.copy()
    if fst.start() < 0:
        return pynini.Fst(), symbols
    if not fst.set_input_symbols(None).set_output_symbols(None).verify():
        raise QueryError("the FST is not well formed: an arc has no target, or a weight is not a number.")
    costs = [float(arc.weight) for state in fst.connect().states() for arc in fst.arcs(state)]
    if min(costs, default=0) < 0 and fst.properties(pynini.CYCLIC, True) == pynini.CYCLIC:
        raise QueryError("the FST has cycles and negative costs, so weights could grow without end. Use costs from 0.")
    if min(costs + [float(fst.final(state)) for state in fst.states()], default=0) < _LEAST_COST:
        raise QueryError(f"the FST has a cost below {_LEAST_COST:g}. Costs are negative log probabilities.")
    if math.inf in costs:
        for state in fst.states():
            arcs = [arc for arc in fst.arcs(state) if float(arc.weight) < math.inf]
            fst.delete_arcs(state)
            for arc in arcs:
                fst.add_arc(state, arc)
    return fst.project("output"), symbols


def _relabelled(acceptor: Acceptor, labels: dict[int, list[int]]) -> Acceptor:
    result = Acceptor([{} for _ in acceptor.arcs], acceptor.final)
    for old, new in zip(acceptor.arcs, result.arcs, strict=True):
        for symbol, onward in old.items():
            for label in labels[symbol]:
                new.setdefault(label, []).extend(onward)
    return result


def _could_be_text(labels: set[int]) -> bool:
    """A wildcard over all bytes holds control characters too, so one printable character is enough."""
    return max(labels) < 0x110000 and any(chr(label).isprintable() for label in labels)


def _looks_typed(acceptor: Acceptor, labels: set[int]) -> bool:
    """Whether the labels are all letters, or spell a phrase that mostly is. Word ids seldom do."""
    if len(labels) > 2 and all(label < 128 and (chr(label).isalpha() or chr(label) in " '-") for label in labels):
        return True
    state, path = 0, list[int]()
    while acceptor.arcs[state] and len(path) < 200 and not (path and state in acceptor.final):
        label, ((state, _), *_) = next(iter(acceptor.arcs[state].items()))
        path.append(label)
    try:
        phrase = bytes(path).decode()
    except ValueError:
        return False
    letters = sum(letter.isalpha() or letter == " " for letter in phrase)
    return len(path) > 2 and phrase.isprintable() and letters > 0.7 * len(phrase)


def _words_of_text(
    text: Acceptor, narrow: bool, vocabulary: Vocabulary, keep_case: bool, budget: Budget
) -> tuple[Acceptor, list[str]]:
    """The acceptor of the words that an acceptor of characters spells, and a word that it spells in vain.

    Labels below 256 are UTF-8's bytes if any is a continuation byte, and otherwise code points.
    """
    spellings = sorted(filter(None, vocabulary.folded))
    as_bytes = narrow and any(0x80 <= label < 0xC0 for arcs in text.arcs for label in arcs)

    @cache
    def begins_a_word(prefix: str) -> bool:
        position = bisect_left(spellings, prefix := fold(prefix))
        return position < len(spellings) and spellings[position].startswith(prefix)

    starts, numbers, end = [0], {0: 0}, 1
    words = Acceptor([{}, {}], {end: 0.0})
    unknown: list[str] = []
    for start in starts:
        arcs = words.arcs[numbers[start]]
        pending: list[tuple[int, str, bytes, float, tuple[int, ...]]] = [(start, "", b"", 0.0, (start,))]
        while pending:
            state, word, partial, so_far, blanks = pending.pop()
            budget.spend(1 + len(text.arcs[state]) // 16)
            exits = []
            if state in text.final and not partial:
                exits.append((end, so_far + text.final[state]))
            for label, onward in text.arcs[state].items():
                for target, cost in onward:
                    if label != 32:
                        longer, rest = _extended(word, partial, label, as_bytes)
                        if longer is not None and begins_a_word(longer):
                            pending.append((target, longer, rest, so_far + cost, ()))
                        elif longer is not None and not unknown:
                            unknown.append(_completed(text, target, longer, rest, as_bytes))
                    elif not word and not partial and target not in blanks:
                        pending.append((target, "", b"", so_far + cost, (*blanks, target)))
                    elif word and not partial:
                        if target not in numbers:
                            numbers[target] = len(words.arcs)
                            words.arcs.append({})
                            starts.append(target)
                        exits.append((numbers[target], so_far + cost))
            if word and exits:
                labels = vocabulary.find(word, keep_case)
                unknown += [] if labels or unknown else [word]
                for label in labels:
                    arcs.setdefault(label, []).extend(exits)
            elif exits:
                words.final[numbers[start]] = min(exits[0][1], words.final.get(numbers[start], math.inf))
    return words, unknown


def _extended(word: str, partial: bytes, label: int, as_bytes: bool) -> tuple[str | None, bytes]:
    """The word with one more label, and the bytes of a character that is not yet whole. None for invalid UTF-8."""
    if not as_bytes or label < 128 and not partial:
        return word + chr(label), b""
    data = partial + bytes([label])
    try:
        characters, used = codecs.utf_8_decode(data, "strict", False)
    except UnicodeDecodeError:
        return None, b""
    return word + characters, data[used:]


def _completed(text: Acceptor, state: int, word: str, partial: bytes, as_bytes: bool) -> str:
    """One whole word that starts like this, for a message."""
    for _ in range(200):
        if state in text.final or 32 in text.arcs[state]:
            break
        label, onward = next(iter(text.arcs[state].items()))
        longer, partial = _extended(word, partial, label, as_bytes)
        word, state = longer or word, onward[0][0]
    return word
