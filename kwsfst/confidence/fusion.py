"""One hit list from those of several systems (Mamou et al. 2013)."""

import logging
from collections.abc import Sequence

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.columns import channel_number, encode
from kwsfst.formats.nist.kwlist import Kwlist
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance

log = logging.getLogger(__name__)

METHODS = ("combsum", "combmnz")


def fuse(systems: Sequence[Hits], method: str = "combsum", weights: Sequence[float] | None = None) -> Hits:
    """Merges the hits on which systems agree, and decides at 0.5.

    CombSUM is the weighted mean of the systems' scores, 0 for a system with no hit there. CombMNZ multiplies it
    by the share of systems that have one. A merged hit has its best member's times, and each system's own score
    as the feature "system.N".
    """
    shares = _shares(systems, method, weights)
    voters = np.flatnonzero(shares)
    heard = [systems[number] for number in voters.tolist()]
    system = np.repeat(voters, [len(hits) for hits in heard])
    hits, place = _pooled(heard, _all_terms(systems))
    unfit = np.flatnonzero(~(np.isfinite(hits.score) & (hits.score >= 0)))
    if len(voters) > 1 and len(unfit):
        raise InputError(
            f"system {system[unfit[0]] + 1} has a score of {hits.score[unfit[0]]}. Fusion takes a missing hit "
            "for 0, so scores must be numbers of zero or more: convert logarithms first."
        )

    # From here on, a hit's position is its priority.
    order = np.lexsort((system, hits.end, hits.start, place, -hits.score * shares[system], hits.term))
    hits, system, place = hits[order], system[order], place[order]
    head = _merge(hits.term.astype(np.int64) * (place.max(initial=0) + 1) + place, hits.start, hits.end, system)
    heads, merged = np.unique(head, return_inverse=True)
    scores = np.full((len(systems), len(heads)), np.nan)
    scores[system, merged] = hits.score
    score = np.bincount(merged, shares[system] * hits.score, len(heads)) / shares.sum()
    if method == "combmnz":
        score = score * np.bincount(merged, minlength=len(heads)) / len(voters)
    return (
        hits[heads]
        .replace(
            score=score,
            decision=score >= 0.5,
            posterior=np.bincount(merged, shares[system] * hits.posterior, len(heads)) / shares.sum(),
            probability=np.bincount(merged, shares[system] * hits.probability, len(heads)) / shares.sum(),
            features={f"system.{number}": column for number, column in enumerate(scores, 1)},
            duration=max((part.duration for part in systems if part.duration is not None), default=None),
        )
        .ranked()
    )


def _shares(systems: Sequence[Hits], method: str, weights: Sequence[float] | None) -> Array:
    if method not in METHODS:
        raise InputError(f"there is no fusion method {method!r}. Choose {' or '.join(METHODS)}.")
    if not systems:
        raise InputError("there are no hit lists to fuse.")
    shares = np.ones(len(systems)) if weights is None else np.asarray(weights, float)
    if shares.shape != (len(systems),):
        raise InputError(f"there are {len(systems)} systems and {shares.size} weights. Give one weight for each.")
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.any()):
        raise InputError("the weights must be numbers of zero or more, and not all zero.")
    return shares / shares.max()


def _all_terms(systems: Sequence[Hits]) -> Kwlist:
    terms: dict[str, Term] = {}
    for term in (term for hits in systems for term in hits.terms):
        known = terms.setdefault(term.id, term)
        # A kwslist has only ids, which then stand in for the text.
        if known.text == known.id:
            terms[term.id] = term
        elif term.text != term.id and term.text.lower() != known.text.lower():
            raise InputError(
                f"the id {term.id} is {known.text!r} in one list and {term.text!r} in another. "
                "Search every system with the same kwlist."
            )
    listed = next((hits.terms for hits in systems if isinstance(hits.terms, Kwlist)), Kwlist())
    return Kwlist(terms.values(), listed.filename, listed.language)


def _pooled(systems: Sequence[Hits], terms: Sequence[Term]) -> tuple[Hits, Array]:
    """All the hits over the same terms and utterances, and a number for each one's recording and channel."""
    term_rows = {term.id: row for row, term in enumerate(terms)}
    utterance_rows = dict[Utterance, int]()
    parts, heard = [], []
    for hits in systems:
        rows, inverse = np.unique(hits.utterance, return_inverse=True)
        used = [hits.utterances[row] for row in rows.tolist()]
        heard.append({(utterance.recording, channel_number(utterance.channel)) for utterance in used})
        term = encode((term.id for term in hits.terms), term_rows)[hits.term]
        utterance = encode(used, utterance_rows)[inverse]
        parts.append(hits.replace(term=term.astype(np.int32), utterance=utterance.astype(np.int32), features={}))
    places = {place: row for row, place in enumerate(sorted(set().union(*heard)))}
    if len(systems) > 1 and len(places) == sum(map(len, heard)) and all(heard):
        log.warning(
            "the lists share no recording and channel, so no hits merge. Their first are: %s.",
            ", ".join(" ".join(min(named)) for named in heard),
        )
    pooled = Hits.concatenate(parts).replace(terms=terms, utterances=list(utterance_rows), problems=(), snapshot=None)
    place = encode(((each.recording, channel_number(each.channel)) for each in utterance_rows), places)
    return pooled, place[pooled.utterance]


def _merge(group: Array, start: Array, end: Array, system: Array) -> Array:
    """For each hit, the position of the one that it joins. Earlier positions lead, and take one hit a system.

    Two hits agree if they overlap by half of the shorter. Agreement is never chained, so a word said twice in
    a row stays two hits.
    """
    # Complex numbers sort by their real part and then their imaginary part: one search covers group and time.
    order = np.argsort(group + 1j * start, kind="stable")
    reach = np.searchsorted((group + 1j * start)[order], (group + 1j * end)[order], "right")
    one, other = (order[rows] for rows in ranges(np.arange(1, len(order) + 1), reach))
    overlap = np.minimum(end[one], end[other]) - start[other]
    shorter = np.minimum((end - start)[one], (end - start)[other])
    agree = (system[one] != system[other]) & (overlap >= shorter / 2 - 1e-6)
    leader, follower = np.minimum(one, other)[agree], np.maximum(one, other)[agree]
    distance = (np.abs(start[one] - start[other]) + np.abs(end[one] - end[other]))[agree]
    nearest = np.lexsort((follower, leader, np.round(distance, 6)))
    leader, follower = leader[nearest], follower[nearest]

    head = np.arange(len(group))
    while len(leader):
        # The hits that follow no other lead this round. Each takes its nearest follower from each system.
        pairs = np.flatnonzero(~np.isin(leader, follower))
        pairs = np.sort(pairs[np.unique(follower[pairs], return_index=True)[1]])
        seat = leader[pairs] * (system.max() + 1) + system[follower[pairs]]
        pairs = pairs[np.unique(seat, return_index=True)[1]]
        head[follower[pairs]] = leader[pairs]
        settled = np.zeros(len(group), bool)
        settled[leader[pairs]] = settled[follower[pairs]] = True
        left = ~(settled[leader] | settled[follower])
        leader, follower = leader[left], follower[left]
    return head
