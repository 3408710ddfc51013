"""One call from hits and a reference to every figure."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from os import PathLike
from typing import Any, cast

import numpy as np

from kwsfst.confidence.normalise import NIST_BETA
from kwsfst.errors import InputError
from kwsfst.evaluation.alignment import Alignment, align
from kwsfst.evaluation.calibration import (
    Reliability,
    equal_error_rate,
    expected_calibration_error,
    normalised_cross_entropy,
    reliability,
)
from kwsfst.evaluation.reference import Reference
from kwsfst.evaluation.resampling import RESAMPLES, Difference, Interval, bootstrap, paired_bootstrap
from kwsfst.evaluation.trials import Trials
from kwsfst.formats.hit_lists import read_hits
from kwsfst.formats.nist.ecf import Ecf
from kwsfst.formats.term_list import read_terms
from kwsfst.formats.text import File
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term

log = logging.getLogger(__name__)

FALSE_ALARM_RATE = 1e-4
# An attribute with more values than this is a measurement or a name, and is broken down only on request.
_MOST_GROUPS = 20
AVERAGES = ("atwv", "mtwv", "otwv", "stwv", "fom")


@dataclass(frozen=True, eq=False)
class Figures:
    """The metrics of a set of terms, NaN where one is undefined. docs/scoring.md defines each."""

    terms: int
    spoken_terms: int
    targets: int
    hits: int
    correct: int
    false_alarms: int
    misses: int
    unspoken_false_alarms: int
    duration: Seconds
    atwv: float
    mtwv: float
    mtwv_threshold: float
    otwv: float
    stwv: float
    fom: float
    p_miss: float
    p_false_alarm: float
    false_alarm_rate: float
    miss_rate: float
    precision: float
    recall: float
    eer: float
    nce: float
    ece: float
    f1: float = field(default=math.nan, kw_only=True)
    map: float = field(default=math.nan, kw_only=True)
    unspoken_accepted: float = field(default=math.nan, kw_only=True)


def _measure(trials: Trials, terms: int, false_alarm_rate: float) -> Figures:
    found = trials.count(trials.decision & trials.correct)
    wrong = trials.count(trials.decision & ~trials.correct)
    mtwv, threshold = trials.mtwv()
    unspoken = terms - int(trials.spoken.sum())
    return Figures(
        terms=terms,
        spoken_terms=int(trials.spoken.sum()),
        targets=int(trials.targets.sum()),
        hits=len(trials.score),
        correct=int(found.sum()),
        false_alarms=int(wrong[trials.spoken].sum()),
        misses=int((trials.targets - found).sum()),
        unspoken_false_alarms=int(wrong[~trials.spoken].sum()),
        duration=trials.duration,
        atwv=trials.atwv(),
        mtwv=mtwv,
        mtwv_threshold=threshold,
        otwv=trials.otwv(),
        stwv=trials.stwv(),
        fom=trials.fom(),
        p_miss=1 - trials.mean(found / np.maximum(trials.targets, 1)),
        p_false_alarm=trials.mean(wrong / (round(trials.duration) - trials.targets)),
        false_alarm_rate=false_alarm_rate,
        miss_rate=trials.miss_rate_at(false_alarm_rate),
        precision=trials.precision(),
        recall=trials.recall(),
        eer=equal_error_rate(trials.score, trials.correct),
        nce=normalised_cross_entropy(trials.score, trials.correct),
        ece=expected_calibration_error(trials.score, trials.correct),
        f1=trials.f1(),
        map=trials.mean_average_precision(),
        unspoken_accepted=int(np.count_nonzero(wrong[~trials.spoken])) / unspoken if unspoken else math.nan,
    )


@dataclass(frozen=True, eq=False, repr=False)
class Report(Figures):
    """The figures of all terms, and the ways to break them down."""

    alignment: Alignment

    def __repr__(self) -> str:
        averages = ", ".join(f"{name.upper()} {getattr(self, name):.4f}" for name in AVERAGES)
        return f"<Report: {averages} over {self.spoken_terms} spoken terms>"

    @property
    def trials(self) -> Trials:
        return self.alignment.trials

    @cached_property
    def likely(self) -> Figures:
        """The figures as people see the hits: ranked by probability, and accepted from 0.5."""
        return _measure(self.trials.with_scores(self._probability), self.terms, self.false_alarm_rate)

    def reliability(self, bins: int = 5) -> Reliability:
        """For each band of probability: the hits' mean, the share of them that is right, and their number."""
        return reliability(self._probability, self.trials.correct, bins)

    @property
    def _probability(self) -> Array:
        return self.alignment.hits.probability[self.alignment.scored]

    @cached_property
    def by_term(self) -> dict[str, Array]:
        """Each term's share of each of `AVERAGES`, NaN if it is never spoken. MTWV's is at the common threshold."""
        trials = self.trials
        return {
            "atwv": trials.twv_by_term(),
            "mtwv": trials.twv_by_term(self.mtwv_threshold),
            "otwv": trials.otwv_by_term(),
            "stwv": trials.stwv_by_term(),
            "fom": trials.fom_by_term(),
        }

    @property
    def attributes(self) -> list[str]:
        """The names of the terms' attributes."""
        return sorted({name for term in self.alignment.hits.terms for name in term.attributes})

    def groups(self, by: Sequence[str] | None = None) -> dict[str, dict[str, Figures]]:
        """`by_attribute` of each named attribute. By default, of all that have a few values."""
        if by is None:
            terms = self.alignment.hits.terms
            by = [name for name in self.attributes if len({t.attributes.get(name) for t in terms}) <= _MOST_GROUPS]
        return {name: self.by_attribute(name) for name in by}

    def of_terms(self, mask: Sequence[bool] | Array) -> Figures:
        """The figures of the marked terms alone."""
        wanted = np.asarray(mask, bool)
        return _measure(self.trials.of_terms(wanted), int(wanted.sum()), self.false_alarm_rate)

    def by_attribute(self, name: str) -> dict[str, Figures]:
        """The figures of the terms that share each value of a kwlist attribute."""
        if name not in self.attributes:
            raise InputError(f"no term has the attribute {name!r}. They have: {', '.join(self.attributes) or 'none'}.")
        values = np.array([term.attributes.get(name) for term in self.alignment.hits.terms], object)
        distinct = sorted(set(values.tolist()) - {None}, key=lambda value: (_as_number(value), value))
        return {value: self.of_terms(values == value) for value in distinct}

    def per_term(self) -> list[dict[str, Any]]:
        """A row of counts and metrics for each term."""
        trials = self.trials
        found = trials.count(trials.decision & trials.correct)
        columns = {
            "targets": trials.targets,
            "hits": np.bincount(trials.term, minlength=self.terms),
            "correct": found,
            "false_alarms": trials.count(trials.decision & ~trials.correct),
            "misses": trials.targets - found,
            **self.by_term,
        }
        rows = zip(self.alignment.hits.terms, *(column.tolist() for column in columns.values()), strict=True)
        return [{"kwid": term.id, "term": term.text, **dict(zip(columns, row, strict=True))} for term, *row in rows]

    def intervals(self, resamples: int = RESAMPLES, level: float = 0.95, seed: int = 0) -> dict[str, Interval]:
        """The bootstrap interval of each of `AVERAGES`, over terms."""
        return {name: bootstrap(values, resamples, level, seed) for name, values in self.by_term.items()}

    def as_dict(
        self, by: Sequence[str] | None = None, per_term: bool = False, resamples: int = RESAMPLES
    ) -> dict[str, Any]:
        """JSON values, with None for NaN. `by` is as for `groups`."""
        values = {each.name: getattr(self, each.name) for each in fields(Figures)}
        values["likely"] = {name: getattr(self.likely, name) for name in ("f1", "recall", "unspoken_accepted")}
        # A kwslist holds only scores, which then stand in.
        same = np.array_equal(self._probability, self.trials.score.clip(0, 1))
        values["likely"]["by"] = "score" if same else "probability"
        values["reliability"] = [
            {"probability": mean, "right": right, "hits": hits}
            for mean, right, hits in zip(*(column.tolist() for column in self.reliability()), strict=True)
        ]
        if resamples:
            values["intervals"] = {name: [low, high] for name, (_, low, high) in self.intervals(resamples).items()}
        values["attributes"] = {
            name: {value: asdict(figures) for value, figures in group.items()}
            for name, group in self.groups(by).items()
        }
        if per_term:
            values["per_term"] = self.per_term()
        return cast(dict[str, Any], without_nan(values))


def without_nan(value: Any) -> Any:
    """Nested values with None for NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: without_nan(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [without_nan(inner) for inner in value]
    return None if isinstance(value, float) and math.isnan(value) else value


def _as_number(text: str) -> float:
    try:
        return float(text) if math.isfinite(float(text)) else math.inf
    except ValueError:
        return math.inf


def score(
    hits: Hits | File,
    reference: Reference | File,
    ecf: Ecf | File | None = None,
    kwlist: Sequence[Term] | File | None = None,
    *,
    duration: Seconds | None = None,
    window: Seconds = 0.5,
    word_gap: Seconds = 0.5,
    beta: float = NIST_BETA,
    false_alarm_rate: float = FALSE_ALARM_RATE,
    encoding: str | None = None,
) -> Report:
    """Scores hits as NIST's KWSEval does. Each input is an object or a file; a file of hits needs its `kwlist`.

    The length of the speech is `duration`, or else the ECF's, or else that of the index that was searched.
    """
    terms = read_terms(kwlist, encoding) if isinstance(kwlist, str | PathLike) else kwlist
    if not isinstance(hits, Hits):
        if terms is None:
            raise InputError("give the kwlist too: a file of hits does not tell which terms were searched.", hits)
        hits = read_hits(hits, terms, encoding)
    elif terms is not None:
        hits = _with_terms(hits, terms)
    if not isinstance(reference, Reference):
        reference = Reference.read(reference, encoding or getattr(hits.terms, "encoding", None))
    if not 0 <= false_alarm_rate <= 1:
        raise InputError(f"the false-alarm rate is {false_alarm_rate}. It must be from 0 to 1, such as 0.0001.")
    if duration is None and ecf is None and hits.duration is None:
        duration = reference.duration
        log.warning(
            "with no ECF or duration, each recording is taken to end with its last word (%.0f s in all), "
            "which overcharges false alarms.",
            duration,
        )
    alignment = align(hits, reference, ecf, duration, window, word_gap, beta)
    _warn_of_strays(alignment, len(reference.places))
    return Report(**asdict(_measure(alignment.trials, len(hits.terms), false_alarm_rate)), alignment=alignment)


def compare(
    first: Report, second: Report, resamples: int = RESAMPLES, level: float = 0.95, seed: int = 0
) -> dict[str, Difference]:
    """How much the second system gains over the first in each of `AVERAGES`, by a paired bootstrap over terms."""
    ids = [[term.id for term in report.alignment.hits.terms] for report in (first, second)]
    if ids[0] != ids[1] or not np.array_equal(first.trials.targets, second.trials.targets):
        raise InputError("two systems can be compared only on the same terms and the same reference.")
    return {
        name: paired_bootstrap(first.by_term[name], second.by_term[name], resamples, level, seed) for name in AVERAGES
    }


def _with_terms(hits: Hits, terms: Sequence[Term]) -> Hits:
    rows = {term.id: row for row, term in enumerate(terms)}
    row = np.array([rows.get(term.id, -1) for term in hits.terms], np.int32)[hits.term]
    if (row < 0).any():
        kwid = hits[int(np.argmin(row))].kwid
        raise InputError(
            f"the term id {kwid} is not in the kwlist. Pass the kwlist that these hits were searched with."
        )
    return hits.replace(terms=terms, term=row)


def _warn_of_strays(alignment: Alignment, transcribed: int) -> None:
    """Files that do not belong together still give figures, so say what looks wrong."""
    if not alignment.targets.any():
        log.warning("no term occurs in the reference, so TWV is undefined. Check the terms' spelling and case.")
    if (outside := np.count_nonzero(~alignment.scored)) > 0:
        log.info("%d of %d hits lie outside the ECF's excerpts, and are not scored.", outside, len(alignment.hits))
    strays = alignment.place[alignment.scored & (alignment.place >= transcribed)]
    if len(strays):
        log.warning(
            "%d hits are in recordings or channels that the reference lacks, such as %s channel %s. "
            "None of them can be correct.",
            len(strays),
            *alignment.places[strays.min()],
        )
