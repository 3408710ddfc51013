"""Which hits are correct, by the rules of NIST's KWSEval."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kwsfst.confidence.normalise import NIST_BETA
from kwsfst.errors import InputError
from kwsfst.evaluation.matching import Spans, match
from kwsfst.evaluation.reference import Occurrences, Place, Reference
from kwsfst.evaluation.trials import Trials
from kwsfst.formats.columns import channel_number, encode
from kwsfst.formats.nist.ecf import Ecf, read_ecf
from kwsfst.formats.text import File
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.hits import Hits


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """Hits and the occurrences of their terms, paired one to one.

    For each hit, `occurrence` is its position in `occurrences` or -1, `place` its position in `places`, and
    `scored` whether it lies within the ECF. `duration` is None if nothing gave the length of the speech.
    """

    hits: Hits
    places: Sequence[Place]
    place: Array
    scored: Array
    occurrence: Array
    occurrences: Occurrences
    duration: Seconds | None
    beta: float = NIST_BETA

    @cached_property
    def correct(self) -> Array:
        """Which hits pair with an occurrence, whatever their decision."""
        return self.occurrence >= 0

    @cached_property
    def targets(self) -> Array:
        """How often each term occurs."""
        return np.bincount(self.occurrences.term, minlength=len(self.hits.terms))

    @cached_property
    def trials(self) -> Trials:
        """The metrics' view of the `scored` hits."""
        if self.duration is None:
            raise InputError("the metrics need the length of the speech: give its ECF or its duration.")
        score, term, decision = (getattr(self.hits, name)[self.scored] for name in ("score", "term", "decision"))
        correct = self.correct[self.scored]
        return Trials.from_columns(score, correct, term, self.targets, self.duration, decision, self.beta)


def align(
    hits: Hits,
    reference: Reference | File,
    ecf: Ecf | File | None = None,
    duration: Seconds | None = None,
    window: Seconds = 0.5,
    word_gap: Seconds = 0.5,
    beta: float = NIST_BETA,
) -> Alignment:
    """Pairs each occurrence with at most one hit whose middle lies within `window` of it.

    With an ECF, only its excerpts count. Without one, all of the reference does, or for hits that come from an
    index, the recordings in that index. `duration` replaces the ECF's or the index's.
    """
    reference = reference if isinstance(reference, Reference) else Reference.read(reference)
    ecf = ecf if ecf is None or isinstance(ecf, Ecf) else read_ecf(ecf)
    _check_numbers(hits, window=window, word_gap=word_gap, beta=beta)
    rows, inverse = np.unique(hits.utterance, return_inverse=True)
    heard = [(place.recording, channel_number(place.channel)) for place in map(hits.utterances.__getitem__, rows)]
    _check_shared(heard, "hits", reference.rows, "reference")
    places = dict(reference.rows)
    encode(sorted(set(heard)), places)
    place = encode(heard, places)[inverse]

    # The arithmetic of KWSEval on a written list, so that a hit on a boundary falls on the same side.
    start, length = np.round(hits.start, 6), np.round(hits.end - hits.start, 6)
    end = start + length
    found = reference.occurrences(hits.terms, word_gap)
    scored = np.ones(len(hits), bool)
    if ecf is not None:
        known = {recording for recording, _ in places}
        listed = [(excerpt.recording(known), channel_number(excerpt.channel)) for excerpt in ecf.excerpts]
        _check_shared(listed, "ECF", reference.rows, "reference")
        excerpts = Spans(encode(listed, places), *np.array([excerpt[2:4] for excerpt in ecf.excerpts]).reshape(-1, 2).T)
        scored = _within(Spans(place, start, end), excerpts)
        # KWSEval asks only that an occurrence's first word be inside.
        found = found.take(_within(Spans(found.place, found.start, found.first_end), excerpts))
        duration = ecf.duration if duration is None else duration
    elif hits.snapshot is not None:
        indexed = {utterance.recording for utterance in hits.utterances}
        found = found.take(np.array([recording in indexed for recording, _ in reference.places], bool)[found.place])

    group = np.where(scored, hits.term.astype(np.int64) * len(places) + place, -1)
    spoken = Spans(found.term * len(places) + found.place, found.start, found.end)
    occurrence = match(Spans(group, start, end), start + length / 2, hits.score, hits.decision, spoken, window)
    duration = hits.duration if duration is None else duration
    return Alignment(hits, list(places), place, scored, occurrence, found, duration, beta)


def _within(spans: Spans, excerpts: Spans) -> Array:
    """Which spans lie wholly inside one excerpt of their group."""
    keys = excerpts.group + 1j * excerpts.start
    order = np.argsort(keys)
    # Complex numbers order by group and then by time, so this is the furthest end so far in each group.
    furthest = np.append(np.maximum.accumulate((excerpts.group + 1j * excerpts.end)[order]), -1)
    reach = furthest[np.searchsorted(keys[order], spans.group + 1j * spans.start, "right") - 1]
    return (reach.real == spans.group) & (spans.end <= reach.imag)


def _check_numbers(hits: Hits, **settings: float) -> None:
    for name, value in settings.items():
        if not 0 <= value < math.inf:
            raise InputError(f"the {name.replace('_', ' ')} is {value}. It must be a number of zero or more.")
    for name in ("score", "start", "end"):
        bad = np.flatnonzero(~np.isfinite(getattr(hits, name)))
        if len(bad):
            hit = hits[int(bad[0])]
            raise InputError(f"the {name} of a hit of {hit.kwid} in {hit.recording} is NaN or infinite.")


def _check_shared(places: Sequence[Place], name: str, others: Iterable[Place], other: str) -> None:
    known = set(others)
    if not places or not known.isdisjoint(places):
        return
    if not known:
        raise InputError(f"the {other} is empty, so it shares no file with the {name}.")
    channels = dict(known)
    for recording, channel in sorted(places):
        if recording in channels:
            raise InputError(
                f"the {other} shares no channel with the {name}: {recording} is on channel {channels[recording]} "
                f"in the {other} and {channel} in the {name}. Number the channels the same in both."
            )
    raise InputError(
        f"the {other} shares no file with the {name}: its first is {min(known)[0]}, against "
        f"{min(places)[0]}. Check that both are of the same speech, and that both name recordings, not segments."
    )
