"""The hits of a query's phrases, as hits of the query."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.search.matching import Matching
from kwsfst.search.neighbours import AFTER, BEFORE, neighbours
from kwsfst.search.phrases import Phrases
from kwsfst.search.searcher import Searcher
from kwsfst.search.spans import Spans, apart, covering
from kwsfst.search.tier import WILDCARD_MARK
from kwsfst.search.wording import Wording
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits

# The most seconds that a unit takes, of a word that a match starts or ends inside.
_SLOW_UNIT = 0.15


class Parts(NamedTuple):
    """Hits of all the phrases, `weighed` or `plain` as in `Gathered`; and the exact hits of the `wholes`."""

    weighed: Hits
    plain: Hits
    plain_counts: Array
    wholes: Hits


class Assembled(NamedTuple):
    """The same for the terms. The hits of the wholes are among the `weighed`, which hold the problems and notes."""

    weighed: Hits
    plain: Hits
    plain_counts: Array


def weigh_phrases(calibrator: Callable[[Hits], Hits], candidates: Hits, wordings: Sequence[Wording]) -> Hits:
    """The candidates with their probabilities. `wordings` are those of their terms.

    The calibrator sees each as a plain term's, since what a wildcard or a prefix leaves open is no evidence.
    """
    gapped = _where(candidates, [bool(wording.within) for wording in wordings])
    open_ended = _where(candidates, [wording.open_ended for wording in wordings])
    if not len(gapped) and not len(open_ended):
        return calibrator(candidates)
    heard, named = candidates.matched.copy(), candidates.matched.copy()
    fits = np.ones(len(candidates), bool)
    for i in gapped.tolist():
        wording, words = wordings[candidates.term[i]], heard[i].split(" ")
        loose = [word[1:] for word in words if word.startswith(WILDCARD_MARK)]
        named[i] = (
            " ".join(word for word in words if not word.startswith(WILDCARD_MARK)) if loose else wording.term.text
        )
        heard[i] = heard[i].replace(WILDCARD_MARK, "")
        fits[i] = all(map(_starts_with, loose, (wildcard.prefix for wildcard in wording.within)))
    features = {}
    for name, value in (("fuzzy.overhang_after", 0.0), ("fuzzy.boundary_after", 1.0)):
        if name in candidates.features:
            features[name] = candidates.features[name].copy()
            features[name][open_ended] = value
    return calibrator(candidates.replace(matched=named).with_features(features)).replace(matched=heard)[fits]


def _where(hits: Hits, of_terms: Sequence[bool]) -> Array:
    return np.flatnonzero(np.array(of_terms, bool)[hits.term])


def _starts_with(word: str, prefix: str) -> bool:
    return not prefix or fold(word).startswith(fold(prefix))


def assemble(searcher: Searcher, phrases: Phrases, parts: Parts, matching: Matching) -> Assembled:
    """The terms' hits, from those of their phrases and their wholes."""
    terms, owner = phrases.terms, phrases.owner
    troubled = [parts.weighed, parts.plain, parts.wholes]
    problems, notes = phrases.troubles(
        [problem for hits in troubled for problem in hits.problems], [note for hits in troubled for note in hits.notes]
    )
    weighed, plain, counts = parts.weighed, parts.plain, parts.plain_counts
    if not phrases.are_plain:
        # A whole has all the exact hits that its phrases have.
        lacks_whole = np.array([query is None for query in phrases.wholes.queries])[owner]
        counts = counts * lacks_whole * [wording.weight for wording in phrases.wordings]
        weighed, plain = (
            _as_phrases(searcher, hits, phrases.wordings, matching)
            for hits in (weighed, plain[lacks_whole[plain.term]])
        )
    weighed, plain = (
        hits.replace(terms=terms, term=owner[hits.term], problems=(), notes=()) for hits in (weighed, plain)
    )
    if not phrases.are_plain:
        weighed = _one_at_each_place(weighed, parts.wholes.replace(phrase=parts.wholes.matched, problems=()))
        plain = plain[apart(Spans.of(plain), -plain.score)] if len(phrases.wordings) > len(terms) else plain
    weighed = weighed.replace(problems=problems, notes=notes)
    return Assembled(weighed, plain, np.bincount(owner, counts, len(terms)).astype(float))


def _as_phrases(searcher: Searcher, hits: Hits, wordings: Sequence[Wording], matching: Matching) -> Hits:
    """Hits of the wordings' terms as hits of the whole phrases: named, weighed, and with their outer wildcards."""
    for side in (BEFORE, AFTER):
        outer = [wording.before[::-1] if side == BEFORE else wording.after for wording in wordings]
        for depth in range(max(map(len, outer), default=0)):
            prefixes = [own[depth].prefix if depth < len(own) else None for own in outer]
            hits = _extended(searcher, hits, prefixes, side, depth == 0, matching)
    phrase = np.array([wording.text for wording in wordings], object)[hits.term]
    return _scaled(hits, np.array([wording.weight for wording in wordings])[hits.term]).replace(phrase=phrase)


def _scaled(hits: Hits, weight: Array) -> Hits:
    score, probability, posterior = (
        np.where(weight == 1, column, np.minimum(column * weight, 1.0))
        for column in (hits.score, hits.probability, hits.posterior)
    )
    return hits.replace(score=score, probability=probability, posterior=posterior)


def _extended(
    searcher: Searcher, hits: Hits, prefixes: Sequence[str | None], side: int, is_first: bool, matching: Matching
) -> Hits:
    """Each hit whose term has a prefix, even an empty one, takes in the next word on one side; or goes, with none."""
    chosen = _where(hits, [prefix is not None for prefix in prefixes])
    keep, weight = np.ones(len(hits), bool), np.ones(len(hits))
    keep[chosen] = False
    search = next((search for search in searcher.searches if search.tier.unit == "word"), None)
    if search is None or not len(chosen):
        return hits[keep]
    time, matched = (hits.start if side == BEFORE else hits.end).copy(), hits.matched.copy()
    overhang = hits.features.get("fuzzy.overhang_before" if side == BEFORE else "fuzzy.overhang_after")
    inside = np.nan_to_num(overhang[chosen]) * _SLOW_UNIT if is_first and overhang is not None else 0.0
    rows = hits.utterance[chosen]
    offset = searcher.snapshot.column("offset")[rows]
    found = neighbours(search, rows, time[chosen] - offset, side, matching.max_silence + inside)
    time[chosen] = (offset + found.edge).round(6)
    for i, term, word, posterior in zip(chosen, hits.term[chosen].tolist(), found.word, found.posterior, strict=True):
        prefix = prefixes[term] or ""
        keep[i], weight[i] = bool(word) and _starts_with(word, prefix), posterior if prefix else 1.0
        matched[i] = f"{word} {matched[i]}" if side == BEFORE else f"{matched[i]} {word}"
    return _scaled(hits.replace(matched=matched, **{"start" if side == BEFORE else "end": time}), weight)[keep]


def _one_at_each_place(of_phrases: Hits, of_wholes: Hits) -> Hits:
    """Where a query's hits overlap, the likeliest stands for all. `of_wholes` are exact, and scored by posterior.

    An exact hit of a whole query keeps its times and its posterior. Its probability is that of its phrases' exact
    hits there, unless a fuzzy match is likelier.
    """
    if not len(of_wholes):
        return of_phrases[apart(Spans.of(of_phrases), -of_phrases.score)]
    size, both = len(of_wholes), Hits.concatenate([of_wholes, of_phrases])
    cover = covering(Spans.of(both), np.append(np.full(size, -2.0), -of_phrases.score), size)
    covered = size + np.flatnonzero(cover[size:] < size)
    # Of repeated positions, an assignment keeps the last: here the best.
    covered = covered[np.argsort(both.score[covered], kind="stable")]
    exact = covered[~np.isnan(both.features["exact"][covered])]
    # A longer or a shorter phrase is other evidence.
    pairs = zip(both.matched[exact], both.matched[cover[exact]], strict=True)
    exact = exact[np.array([own.count(" ") == whole.count(" ") for own, whole in pairs], bool)]
    lender, best = np.arange(size), np.arange(size)
    lender[cover[exact]], best[cover[covered]] = exact, covered

    def lent(column: Array) -> Array:
        """Phrases that rival each other add up, as far as the whole's posterior shows that they do."""
        return np.maximum(column[lender], np.minimum(np.bincount(cover[exact], column[exact], size), column[:size]))

    score = lent(both.score)
    columns = {name: getattr(of_wholes, name) for name in ("start", "end", "posterior", "matched")}
    weighed = (
        both[lender]
        .with_features({"exact": of_wholes.posterior})
        .replace(score=score, probability=lent(both.probability), **columns)
    )
    is_beaten = both.score[best] > score
    alone = size + np.flatnonzero(cover[size:] == np.arange(size, len(both)))
    return Hits.concatenate([weighed[~is_beaten], both[best[is_beaten]], both[alone]])
