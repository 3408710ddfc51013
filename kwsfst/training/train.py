"""Training a model from an index and its reference."""

import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.api.index import Index
from kwsfst.api.request import PathName
from kwsfst.confidence.calibrators.protocol import Setting
from kwsfst.confidence.calibrators.shipped import for_transcripts
from kwsfst.confidence.calibrators.transcripts.weights import TranscriptWeights
from kwsfst.confidence.calibrators.weights import Weights, built_in_weights
from kwsfst.confidence.logistic import logit
from kwsfst.confidence.marks import Marks, read_marks
from kwsfst.confidence.model import LEAST_RESCORED, Model, check_destination
from kwsfst.confidence.rescorer import RESCORERS, TrainingData, rescorer_class
from kwsfst.errors import InputError, require
from kwsfst.evaluation import Reference, align
from kwsfst.evaluation.transcripts import Transcripts, transcripts_of
from kwsfst.formats.data_files import read_spk2gender, read_utt2spk
from kwsfst.formats.language_model import read_language_model
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.spellers import spellers_of
from kwsfst.index.tiers import Tier
from kwsfst.query.confusion import Confusions
from kwsfst.query.g2p import G2P
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.progress import progress
from kwsfst.search.confusion_counts import Aligned, align_confusions
from kwsfst.search.gathering import gather
from kwsfst.search.matching import Matching, choose_tiers, compile_terms
from kwsfst.search.searcher import Searcher
from kwsfst.text.folding import fold
from kwsfst.training.adapting import corrected, with_measured_weakness
from kwsfst.training.mishearings import align_mishearings, on_top_of
from kwsfst.training.selection import CrossValidation, with_rescorers
from kwsfst.training.terms import pick_terms
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term

TERMS = 4000
_FOLDS = 4
# A marked hit is of a term that a user did search for, so it says more than a picked term's.
_MARK_WEIGHT = 5.0
_LEAST_WORDS, _LEAST_RIGHT = 200, 20
# The counted confusions are set against the built-in ones on about so many terms, since that takes another search.
_COMPARED_TERMS = 1000


class Groundwork(NamedTuple):
    """A model with no rescorers, the candidates that it scored, and the folds in which to validate other scores."""

    model: Model
    data: TrainingData
    validation: CrossValidation


class _Weighed(NamedTuple):
    """Weights for the validation's candidates, the held-out probabilities, and what fitting took off the log loss."""

    weights: Weights | TranscriptWeights
    validation: CrossValidation
    held_out: Array
    gain: float

    def surprise(self) -> float:
        """A log loss that compares different candidates: an occurrence that has none counts as a hopeless one."""
        term, correct, targets = self.validation.hits.term, self.validation.correct, self.validation.targets
        given = np.where(correct, self.held_out, 1 - self.held_out).clip(LEAST_RESCORED)
        missed = targets - np.bincount(term, correct, len(targets))
        by_term = np.bincount(term, np.log(given), len(targets)) + missed * np.log(LEAST_RESCORED)
        return float(-by_term @ np.maximum(targets, 1) ** -0.5)


def train(
    index: Index | PathName,
    reference: "PathName | Reference | Mapping[str, Sequence[str]] | None" = None,
    output: PathName | None = None,
    *,
    rescorers: str | Sequence[str] | None = None,
    utt2spk: PathName | Mapping[str, str] | None = None,
    spk2gender: PathName | Mapping[str, str] | None = None,
    language_model: PathName | None = None,
    features: PathName | None = None,
    tiers: Sequence[str] | None = None,
    confusion: str = "extended",
    marks: Marks | PathName | None = None,
    terms: int = TERMS,
    seed: int = 0,
    encoding: str | None = None,
    jobs: int | None = None,
) -> Model:
    """Fit confusions, a G2P, weights and rescorers, and save them in the folder `output` if one is given.

    `reference` is an RTTM, a CTM or Kaldi's `text`. By default each rescorer is tried and kept if it helps on
    held-out speakers; `rescorers` names those to keep, or is "none". With `marks` in place of a reference, only
    the weights are fitted. On transcripts, the built-in model is adapted,
    and no rescorer is tried unless it is named. The model's `report` has the cross-validated ATWV.
    """
    snapshot = (index if isinstance(index, Index) else Index.open(index)).snapshot
    names = _rescorer_names(rescorers, snapshot, features)
    if rescorers is None and _built_in(snapshot, tiers) is not None:
        # The rescorers' evidence is in a lattice's alternatives, and their fusion knows only terms that are said.
        rescorers, names = "none", []
    if output is not None:
        check_destination(Path(output))
    if (reference is None) == (marks is None):
        raise InputError("give either a reference (--ref) or a marks file (--marks) to learn from.")
    if reference is None:
        model = _from_marks(snapshot, marks, tiers, jobs)
    else:
        if rescorers is None or names:
            require("lightgbm", "train")
        if language_model is not None:
            read_language_model(Path(language_model))
        transcripts = transcripts_of(snapshot, reference, encoding)
        speakers = _speakers(snapshot, transcripts, _table(utt2spk, read_utt2spk, encoding))
        model, data, validation = lay_groundwork(snapshot, transcripts, speakers, tiers, confusion, terms, seed, jobs)
        if rescorers is None or names:
            data = replace(
                data,
                genders=_table(spk2gender, read_spk2gender, encoding),
                language_model=None if language_model is None else Path(language_model),
                features=None if features is None else str(features),
            )
            model = with_rescorers(model, data, validation, names, choose=rescorers is None)
    if output is not None:
        model.save(output)
    return model


def _built_in(snapshot: Snapshot, tier_names: Sequence[str] | None) -> Model | None:
    """The model that a search would use, if the index holds transcripts."""
    if not snapshot.segments:
        return None
    tiers = choose_tiers(snapshot, tier_names)[1]
    return for_transcripts(Setting(snapshot.segments[0].info.origin, snapshot, tiers, tier_names is not None))


def _rescorer_names(given: str | Sequence[str] | None, snapshot: Snapshot, features: PathName | None) -> list[str]:
    audible = bool(snapshot.audio) or features not in (None, "mfcc", "network")
    if given is None:
        tried = [name for name, entry in RESCORERS.items() if entry.tried]
        return [name for name in tried if (audible if name == "acoustic" else "word" in snapshot.units)]
    names = list(dict.fromkeys(given.replace(",", " ").split() if isinstance(given, str) else given))
    names = [] if names == ["none"] else names
    for name in names:
        rescorer_class(name)
    if "acoustic" in names and not audible:
        raise InputError("the acoustic rescorer needs audio. Index with --audio, or give --features.", snapshot.path)
    return names


def _table(given: PathName | Mapping[str, str] | None, read: Any, encoding: str | None) -> Mapping[str, str]:
    return read(given, encoding) if isinstance(given, str | PathLike) else given or {}


def _speakers(snapshot: Snapshot, transcripts: Transcripts, given: Mapping[str, str]) -> dict[int, str]:
    """Where no speaker is known, Kaldi's convention is that an utterance's name begins with one."""
    places = {row: snapshot.utterances[row] for row in transcripts}
    if given and not any(place.name in given for place in places.values()):
        raise InputError("the utt2spk file names none of the index's utterances.")
    speakers = {row: given.get(place.name) or place.speaker for row, place in places.items()}
    if not all(speakers.values()):
        prefixes = {row: place.recording.replace("_", "-").split("-")[0] for row, place in places.items()}
        enough = len(set(prefixes.values())) >= _FOLDS
        speakers = {row: speakers[row] or (prefixes[row] if enough else places[row].recording) for row in places}
    return speakers


def _folds(speakers: Mapping[int, str], rows: Array) -> Array:
    """Speakers dealt out by their amount of speech; or with too few of them, utterances."""
    names, counts = np.unique(list(speakers.values()), return_counts=True)
    if len(names) < _FOLDS:
        return rows % _FOLDS
    dealt = {name: turn % _FOLDS for turn, name in enumerate(names[np.argsort(-counts, kind="stable")].tolist())}
    distinct, which = np.unique(rows, return_inverse=True)
    return np.array([dealt[speakers[row]] for row in distinct.tolist()], int)[which]


def lay_groundwork(
    snapshot: Snapshot,
    transcripts: Transcripts,
    speakers: Mapping[int, str],
    tier_names: Sequence[str] | None = None,
    confusion: str = "extended",
    term_count: int = TERMS,
    seed: int = 0,
    jobs: int | None = None,
) -> Groundwork:
    """Everything that comes before the rescorers."""
    if (said := sum(map(len, transcripts.values()))) < _LEAST_WORDS:
        raise InputError(f"there is too little to train on: {said} words, and it takes {_LEAST_WORDS}. Add speech.")
    Confusions.built_in().in_form(confusion)
    unit, tiers = choose_tiers(snapshot, tier_names)
    g2p, start = None, _built_in(snapshot, tier_names)
    tiers = tiers if start is None else start.tiers_of(snapshot)
    if snapshot.lexicon is not None and any(tier.kind in ("phone", "toneless") for tier in tiers):
        g2p = G2P.train(snapshot.lexicon, thorough=True)
    spellers, aligned = spellers_of(snapshot, g2p), {}
    with progress("Counting confusions", len(tiers)) as advance:
        for tier in tiers:
            if start is None:
                aligned[tier.name] = align_confusions(snapshot, tier, spellers, transcripts)
            else:
                own = align_mishearings(snapshot, tier, transcripts)
                aligned[tier.name] = on_top_of(start.confusions.get(tier.name), own)
            advance(1)
    terms = pick_terms(transcripts.values(), snapshot.vocabulary(), term_count, seed)
    matching, names = Matching(unit, jobs=jobs), tuple(tier.name for tier in tiers)
    prior = built_in_weights(names) if start is None else start.weights
    if isinstance(prior, TranscriptWeights):
        prior = with_measured_weakness(prior, snapshot, transcripts)

    def weigh(hits: Hits) -> _Weighed:
        hits = hits[np.isin(hits.utterance, list(transcripts))]
        truth, seconds = label(prior(hits), transcripts), float(snapshot.column("duration")[list(transcripts)].sum())
        return _weigh(prior, CrossValidation(hits, *truth, seconds, _folds(speakers, hits.utterance), seed))

    hits = held_out_candidates(snapshot, terms, matching, tiers, aligned, confusion, g2p)
    weighed, steps = weigh(hits), {}
    counted = {name: each.confusions().in_form(confusion) for name, each in aligned.items()}
    model = Model(weighed.weights, names, counted, g2p)
    if start is None and tiers and confusion == "extended":
        step, untrained = -(-len(terms) // _COMPARED_TERMS), Searcher(snapshot, tiers, {}, g2p)
        ours = hits[hits.term % step == 0]
        ours = ours.replace(terms=terms[::step], term=ours.term // step)
        # Where the built-in ones find too little to weigh, the counted ones have won.
        with suppress(InputError):
            theirs = weigh(find_candidates(untrained, terms[::step], matching))
            steps["confusions"] = round(1 - weigh(ours).surprise() / theirs.surprise(), 4)
        if steps.get("confusions", 1) <= 0:
            weighed = theirs if step == 1 else weigh(find_candidates(untrained, terms, matching))
            model = Model(weighed.weights, names, {}, g2p, set_aside=counted)

    weights, validation, held_out, gain = weighed
    unseen, scale = validation.decision(held_out) if start is None else (start.unseen, start.count_scale)
    report = {
        "hours": round(validation.duration / 3600, 3),
        "terms": len(terms),
        "atwv": {
            "exact search": validation.exact_atwv(),
            "confusions and weights": validation.atwv(held_out, unseen, scale),
        },
        "steps": steps | ({"weights": gain} if start is None else {}),
    }
    likely = held_out >= LEAST_RESCORED
    scored = weights(validation.hits).replace(score=held_out).with_features({"fuzzy": held_out})[likely]
    validation = replace(validation, hits=scored, correct=validation.correct[likely], fold=validation.fold[likely])
    data = TrainingData(snapshot, scored, validation.correct, transcripts, speakers, seed=seed)
    return Groundwork(replace(model, unseen=unseen, count_scale=scale, report=report), data, validation)


def _weigh(prior: Weights | TranscriptWeights, validation: CrossValidation) -> _Weighed:
    """A lattice's built-in weights stay unless fitted ones do better. A transcript's are only ever corrected."""
    hits, correct = validation.hits, validation.correct
    if min(correct.sum(), (~correct).sum()) < _LEAST_RIGHT:
        cause = f"{correct.sum()} right and {(~correct).sum()} wrong hits, and it takes {_LEAST_RIGHT} of each"
        raise InputError(f"there is too little to train on: {cause}. Add speech, or search with no model.")

    def fit(weight: Array) -> tuple[Weights | TranscriptWeights, Array]:
        if isinstance(prior, TranscriptWeights):
            return corrected(prior, hits, correct, weight, validation.duration)
        fitted = Weights.fit(hits, correct, weight, prior.tiers, prior)
        return fitted, fitted(hits).score

    held_out, as_built = np.empty(len(hits)), prior(hits).score
    for fold_number in np.unique(validation.fold):
        held = validation.fold == fold_number
        held_out[held] = fit(validation.weight * ~held)[1][held]
    gain = validation.gain(logit(held_out), logit(as_built))
    if gain <= 0 and isinstance(prior, Weights):
        return _Weighed(prior, validation, as_built, gain)
    return _Weighed(fit(validation.weight)[0], validation, held_out, gain)


def find_candidates(searcher: Searcher, terms: Sequence[Term], matching: Matching) -> Hits:
    """What a search would give a calibrator to weigh."""
    snapshot = searcher.snapshot
    return gather(searcher, compile_terms(snapshot, terms, matching), matching).candidates


def held_out_candidates(
    snapshot: Snapshot,
    terms: list[Term],
    matching: Matching,
    tiers: Sequence[Tier],
    aligned: Mapping[str, Aligned],
    form: str,
    g2p: G2P | None,
) -> Hits:
    """Each term is searched with confusions counted without its own words, as a new term would be."""
    turn = term_folds(terms)
    parts = []
    for numbers in (np.flatnonzero(turn == each) for each in range(_FOLDS)):
        asked = [terms[i] for i in numbers]
        own = frozenset(fold(word) for term in asked for word in term.words)
        confusions = {name: each.confusions(own).in_form(form) for name, each in aligned.items()}
        found = find_candidates(Searcher(snapshot, tiers, confusions, g2p), asked, matching)
        parts.append(found.replace(terms=terms, term=numbers[found.term].astype(np.int32), problems=()))
    hits = Hits.concatenate(parts)
    return hits[np.argsort(hits.term, kind="stable")]


def term_folds(terms: Sequence[Term]) -> Array:
    """Terms that share their longest word share a fold."""
    return np.array([zlib.crc32(max(term.words, key=len).encode()) % _FOLDS for term in terms])


def label(hits: Hits, transcripts: Transcripts) -> tuple[Array, Array]:
    """Which hits are right, and how often each term is said."""
    by_place: dict[Any, list[tuple[str, float, float]]] = {}
    for row, words in transcripts.items():
        place = hits.utterances[row]
        timed = [(word, place.offset + start, place.offset + end) for word, start, end in words]
        by_place.setdefault((place.recording, place.channel), []).extend(timed)
    reference = Reference.from_words(by_place)
    # Where words are not set apart in writing, the reference and the terms may split them differently.
    if 2 * sum(term.text >= "\u3400" and term.text < "\ua000" for term in hits.terms) > len(hits.terms):
        reference = reference.by_characters(keep_ascii=True)
    alignment = align(hits, reference)
    return alignment.correct, alignment.targets


def _from_marks(snapshot: Snapshot, marks: Any, tier_names: Sequence[str] | None, jobs: int | None) -> Model:
    """Marks say nothing of the hits that were not marked, so only the marked ones weigh."""
    marks = marks if isinstance(marks, Marks) else read_marks(marks)
    unit, tiers = choose_tiers(snapshot, tier_names)
    start = _built_in(snapshot, tier_names) or Model.built_in(tuple(tier.name for tier in tiers))
    tiers = start.tiers_of(snapshot)
    terms = [Term(text) for text in sorted({mark.term for mark in marks})]
    hits = find_candidates(start.searcher(snapshot, tiers), terms, Matching(unit, jobs=jobs))
    verdict = marks.verdicts(hits)
    if min((verdict > 0).sum(), (verdict < 0).sum()) < _LEAST_RIGHT:
        cause = f"{(verdict > 0).sum()} hits marked right and {(verdict < 0).sum()} wrong"
        raise InputError(f"there is too little to train on: {cause}, and it takes {_LEAST_RIGHT} of each.")
    weights: Weights | TranscriptWeights
    if isinstance(start.weights, TranscriptWeights):
        weights = corrected(start.weights, hits, verdict > 0, np.abs(verdict) * _MARK_WEIGHT)[0]
    else:
        weights = Weights.fit(hits, verdict > 0, np.abs(verdict) * 1.0, start.tiers, start.weights)
    return replace(start, weights=weights, report={"marks": int(np.abs(verdict).sum()), "terms": len(terms)})
