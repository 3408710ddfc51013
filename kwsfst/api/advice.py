"""What a search tells the user about the terms that it could not search or did not find."""

import logging
from collections.abc import Sequence
from itertools import islice

import numpy as np

from kwsfst.api.plan import plans
from kwsfst.api.request import Request
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Seconds
from kwsfst.search.matching import compile_terms, search_exactly
from kwsfst.values.hits import Hits, Note, Problem
from kwsfst.values.term import Term

log = logging.getLogger(__name__)

# The log names this many problems of one search; the result has them all.
_PROBLEMS_LOGGED = 1000
_UNKNOWN_NAMED = 10
# A long list always has many phrases that were not said, and nobody waits on any one of them.
_MOST_RETRIED = 20
PAUSED = "it was heard, but with a long pause inside."
_PAUSES: tuple[Seconds, ...] = (0.5, 1, 2, 3, 5, 10)


def log_notes(notes: Sequence[Note]) -> None:
    """One line for each reason, however many terms it holds for."""
    by_reason: dict[str, list[str]] = {}
    for term, reason in notes:
        by_reason.setdefault(reason, []).append(repr(term.text[:40]))
    for reason, names in list(by_reason.items())[:_PROBLEMS_LOGGED]:
        others = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
        log.warning("%s%s: %s", ", ".join(names[:5]), others, reason)


def log_problems(problems: Sequence[Problem]) -> None:
    """A warning for each term that cannot be searched; but only one for many that are merely unknown."""
    unknown = [problem for problem in problems if problem.unknown]
    if len(unknown) > _UNKNOWN_NAMED:
        names = ", ".join(repr(problem.term.text[:40]) for problem in unknown[:5])
        log.warning(
            "cannot search %s terms that are not in the index's vocabulary: %s and others.", f"{len(unknown):,}", names
        )
        problems = [problem for problem in problems if not problem.unknown]
    for term, reason, _ in problems[:_PROBLEMS_LOGGED]:
        log.warning("cannot search %s: %s", f"{term.kwid} {term.text[:80]!r}".strip(), reason)


def with_pause_notes(snapshot: Snapshot, hits: Hits, request: Request) -> Hits:
    """The hits, with a note on each phrase that fails only on a pause."""
    if not (limits := _paused_phrases(snapshot, hits, request)):
        return hits
    remedy = "To allow that, pass --max-silence {0:g}, or max_silence={0:g}."
    notes = [Note(term, f"{PAUSED} {remedy.format(pause)}") for term, pause in limits.items()]
    log_notes(notes)
    return hits.replace(notes=(*hits.notes, *notes))


def _paused_phrases(snapshot: Snapshot, hits: Hits, request: Request) -> dict[Term, Seconds]:
    """The phrases with no accepted hit that were heard with a longer pause inside, and a limit that finds each."""
    if len(hits.terms) == 1 and (" " not in hits.terms[0].text or hits.problems or True in hits.decision.tolist()):
        return {}
    settled = np.bincount(hits.term[hits.decision], minlength=len(hits.terms))
    unsettled = (hits.terms[i] for i in np.flatnonzero(settled == 0).tolist())
    missed = list(islice((term for term in unsettled if len(term.words) > 1), _MOST_RETRIED + 1))
    if request.offset or not 0 < len(missed) <= _MOST_RETRIED:
        return {}
    matching = plans(snapshot, request)[0].matching
    pauses = [matching.max_silence, *(pause for pause in _PAUSES if pause > matching.max_silence)]
    compiled = compile_terms(snapshot, missed, matching)

    def heard(pause: Seconds) -> set[int]:
        paused = matching._replace(max_silence=pause)
        found = search_exactly(snapshot, compiled, paused, 1, request.where, keep_ties=False).hits
        return set(np.unique(found.term[found.posterior >= 0.5]).tolist())

    waiting, limits = heard(pauses[-1]), {}
    for pause in pauses:
        found = waiting and waiting & heard(pause)
        limits.update({missed[i]: pause for i in sorted(found) if pause > matching.max_silence})
        waiting -= found
    return limits
