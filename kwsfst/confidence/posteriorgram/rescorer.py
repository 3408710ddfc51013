"""The rescorer that fits each hit's term to a phone posteriorgram, which needs no audio."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from kwsfst.audio.alignment import Chains, Stretches, Variant, state_count
from kwsfst.audio.network import Network
from kwsfst.audio.speech import UNLABELLED, Speech
from kwsfst.confidence.logistic import fit_logistic, linear, logit, sigmoid
from kwsfst.confidence.papers.evidence import Words, speaker_folds
from kwsfst.confidence.papers.stored import finite, read_weights, write_weights
from kwsfst.confidence.posteriorgram.frames import FRAME, Frames, Inventories, frame_width, rarity
from kwsfst.confidence.posteriorgram.labels import label_frames
from kwsfst.confidence.posteriorgram.measures import MEASURES, SLACK, measure
from kwsfst.confidence.posteriorgram.network import REACH, fit_network, log_posteriors, output_width
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError, QueryError
from kwsfst.formats.columns import encode
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.index.spellers import spellers_of
from kwsfst.query.phrase_graph import GappedTerm
from kwsfst.query.readings import best_combinations
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.workers import map_in_threads
from kwsfst.search.searcher import SPELLINGS
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term

FEWEST_WORDS = 200
# Nearly two in three candidates score less than this, and the fit hardly ever lifts one of them to a decision.
LEAST_SCORE = 0.01
_MOST_UNITS = 250
# The training frames are all held in memory.
_MOST_SECONDS = 4 * 3600
# Utterances go through the network together, in about this many frames.
_BATCH = 4000
# These measures are also set against those of the term's wrong hits, since much sounds like some terms.
_RELATIVE = ("mean", "fit_per_frame", "ratio_per_frame")
_USUAL_WORTH = 1.0
EVIDENCE = (*MEASURES, *(f"{name}_lead" for name in _RELATIVE), "term_rarity", "heard_rarity")


@dataclass(frozen=True, eq=False)
class Posteriorgram:
    """A network reads what all the words of a lattice, and any separate decode, say of each frame.

    The result is a hit's score, corrected by a regression on the EVIDENCE. `regression` has a row for unknown terms and
    one for known ones, and `usual` each measure's mean over wrong hits. A hit that scores under `least` is not fitted,
    and its result is its score.
    """

    name: ClassVar[str] = "posteriorgram"
    inventories: Inventories
    network: Network
    log_prior: Array
    usual: Array
    regression: Array
    least: float

    @classmethod
    def train(cls, data: TrainingData, least: float = LEAST_SCORE) -> tuple[Self, Hits]:
        inventories, hits = _inventories(data), data.hits
        reader, (kind, units) = Frames(data.snapshot, inventories), next(iter(inventories.items()))
        rows = np.array(sorted(data.transcripts), np.int64)
        rows = np.random.default_rng(data.seed).permutation(rows[reader.has(rows)])
        seconds = data.snapshot.column("duration")[rows]
        rows = np.sort(rows[np.cumsum(seconds) - seconds < _MOST_SECONDS])
        lengths, transcripts = reader.lengths(rows), [data.transcripts[row] for row in rows.tolist()]
        speech = Speech.of(lengths.tolist(), transcripts, FRAME, partial(_spell, data.snapshot, kind), units)
        if len(speech.utterance) < FEWEST_WORDS or min(data.correct.sum(), (~data.correct).sum()) == 0:
            raise InputError(f"the {cls.name} rescorer needs at least {FEWEST_WORDS} words, and right and wrong hits.")
        frames = reader.read(rows, speech.first[:-1], lengths, speech.first[-1])
        labels = label_frames(data.snapshot, rows.tolist(), speech, frames)
        counts = np.bincount(labels.state[labels.state != UNLABELLED], minlength=state_count(len(units))) + 10.0

        def fitted(chosen: Array) -> Network:
            return fit_network(frames, labels, np.flatnonzero(chosen.repeat(lengths)), len(counts), data.seed)

        log_prior, blank = np.log(counts / counts.sum()).astype(np.float32), np.empty(0)
        rescorer = cls(inventories, fitted(np.ones(len(rows), bool)), log_prior, blank, blank, least)
        # Two folds, since each costs a network.
        fold = speaker_folds(np.append(rows, hits.utterance), data.speakers, data.seed, 2)
        of_row, of_hit = np.split(fold, [len(rows)])
        measures, judged = np.empty((len(hits), len(MEASURES))), np.empty(len(hits), bool)
        for held in (0, 1):
            without = replace(rescorer, network=fitted(of_row != held)) if (of_row != held).any() else rescorer
            measures[of_hit == held], judged[of_hit == held] = without._measures(hits[of_hit == held])
        return rescorer._regressed(data, measures, judged, of_hit)

    def _regressed(self, data: TrainingData, measures: Array, judged: Array, fold: Array) -> tuple[Self, Hits]:
        hits, wrong = data.hits, measures[~data.correct]
        rescorer = replace(self, usual=np.nansum(wrong, axis=0) / np.maximum(np.isfinite(wrong).sum(axis=0), 1))
        evidence = rescorer._evidence(hits, measures)
        inputs, known = rescorer._inputs(hits, evidence), _are_known(hits)
        as_it_is = np.eye(inputs.shape[1] + 1)[0]

        def regression(chosen: Array) -> Array:
            parts = (chosen & judged & (hits.score >= self.least) & (known == each) for each in (0, 1))
            return np.array([fit_logistic(inputs[p], data.correct[p], data.weight[p], as_it_is, 3.0) for p in parts])

        log_odds = np.empty(len(hits))
        for held in (0, 1):
            log_odds[fold == held] = _log_odds(inputs, known, regression(fold != held))[fold == held]
        whole = replace(rescorer, regression=regression(judged))
        return whole, whole._with_features(hits, log_odds, evidence, judged)

    def __call__(self, hits: Hits) -> Hits:
        measures, judged = self._measures(hits)
        evidence = self._evidence(hits, measures)
        log_odds = _log_odds(self._inputs(hits, evidence), _are_known(hits), self.regression)
        return self._with_features(hits, log_odds, evidence, judged)

    def _measures(self, hits: Hits) -> tuple[Array, Array]:
        """Each hit's MEASURES; and whether its term can be spelled, and its utterance has the tiers."""
        snapshot, (kind, units) = Words.of(snapshot_of(hits)).snapshot, next(iter(self.inventories.items()))
        reader, (used, entry) = Frames(snapshot, self.inventories), np.unique(hits.term, return_inverse=True)
        chains = Chains.of(_spell(snapshot, kind, [hits.terms[i] for i in used.tolist()]), units)
        judged = reader.has(hits.utterance) & (np.diff(chains.variants)[entry] > 0)
        start, end = (np.rint((time - hits.offsets()) / FRAME).astype(np.int64) for time in (hits.start, hits.end))
        order = np.flatnonzero(judged & (hits.score >= self.least))
        order = order[np.argsort(hits.utterance[order], kind="stable")]
        rows, of_hit = np.unique(hits.utterance[order], return_inverse=True)
        lengths, measures = reader.lengths(rows), np.full((len(hits), len(MEASURES)), np.nan)

        def in_batch(batch: Array) -> None:
            own = slice(*of_hit.searchsorted([batch[0], batch[-1] + 1]))
            # Empty frames part the utterances, so that none bears on the next.
            high = np.cumsum(lengths[batch] + REACH)
            frames = reader.read(rows[batch], high - lengths[batch], lengths[batch], high[-1] + REACH)
            mine, low, high = order[own], (high - lengths[batch])[of_hit[own] - batch[0]], high[of_hit[own] - batch[0]]
            whole = Stretches(
                entry[mine], (low + start[mine]).clip(low, high), (low + end[mine]).clip(low, high), low, high
            )
            frames, stretches = _near(frames, whole)
            measures[mine] = measure(frames, log_posteriors(self.network, frames), self.log_prior, chains, stretches)

        cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _BATCH)) + 1
        map_in_threads(in_batch, np.split(np.arange(len(rows)), cuts) if len(rows) else [])
        # The network's last digits depend on a frame's place in its batch.
        return measures.round(3), judged

    def _evidence(self, hits: Hits, measures: Array) -> dict[str, Array]:
        evidence = dict(zip(MEASURES, measures.T, strict=True))
        wrong = np.isfinite(evidence["fit"]) * (1 - hits.score.clip(0, 1))
        for name in _RELATIVE:
            sums = np.bincount(hits.term, wrong * np.nan_to_num(evidence[name]))
            usual = (sums + _USUAL_WORTH * self.usual[MEASURES.index(name)]) / (
                np.bincount(hits.term, wrong) + _USUAL_WORTH
            )
            evidence[f"{name}_lead"] = evidence[name] - usual[hits.term]
        evidence["term_rarity"] = _rarest([term.text for term in hits.terms])[hits.term]
        return evidence | {"heard_rarity": _rarest(hits.matched.tolist())}

    def _inputs(self, hits: Hits, evidence: Mapping[str, Array]) -> Array:
        usual = np.pad(self.usual, (0, len(EVIDENCE) - len(MEASURES)))
        centred = np.nan_to_num(np.column_stack([evidence[name] for name in EVIDENCE]) - usual)
        return np.column_stack([logit(hits.score), np.isnan(evidence["fit"]), centred])

    def _with_features(self, hits: Hits, log_odds: Array, evidence: Mapping[str, Array], judged: Array) -> Hits:
        details = {f"{self.name}.{name}": column for name, column in evidence.items()}
        result = np.where(hits.score >= self.least, sigmoid(log_odds), hits.score)
        return hits.with_features({self.name: np.where(judged, result, np.nan)} | details)

    def save(self, folder: Path) -> None:
        weights = [weight.astype(np.float16) for weight in self.network.weights]
        header = {"inventories": {name: list(units) for name, units in self.inventories.items()}, "least": self.least}
        write_weights(folder, self.name, header, [self.log_prior, self.usual, self.regression, *weights])

    @classmethod
    def load(cls, folder: Path) -> Self:
        with read_weights(folder, cls.name) as (header, (log_prior, usual, regression, *weights)):
            inventories = {str(name): list(map(str, units)) for name, units in header["inventories"].items()}
            if [("-" in name) for name in inventories] != [False] + [True] * (len(inventories) - 1):
                raise ValueError("its first tier, and no other, must be of words")
            network = Network([finite(weight, *weight.shape).astype(np.float32) for weight in weights])
            states = state_count(len(next(iter(inventories.values()))))
            if (len(weights[0]), len(weights[-1])) != (frame_width(inventories), output_width(states)):
                raise ValueError("its network does not fit its tiers")
            log_prior, usual = finite(log_prior, states).astype(np.float32), finite(usual, len(MEASURES))
            regression, least = finite(regression, 2, len(EVIDENCE) + 3), float(finite(header.get("least", 0)))
            return cls(inventories, network, log_prior, usual, regression, least)


def _inventories(data: TrainingData) -> dict[str, list[str]]:
    """Of the tiers that were searched: the first that spells the word lattices in few units, and each decode."""
    tiers = [tier for tier in data.snapshot.tiers if tier.name in data.hits.features]
    units = {tier: sorted(data.snapshot.tier_table(tier).vocabulary.words[2:]) for tier in tiers}
    tiers = [tier for tier in tiers if 0 < len(units[tier]) <= _MOST_UNITS]
    if not tiers or tiers[0].unit != "word":
        raise InputError(f"it needs word lattices with a tier of at most {_MOST_UNITS} phones or letters.")
    return {tier.name: units[tier] for tier in tiers if tier is tiers[0] or tier.unit != "word"}


def _spell(snapshot: Snapshot, kind: str, terms: Sequence[Term | str]) -> list[list[Variant]]:
    """Each term's spellings in a tier, word by word where that is known. Only a plain term of words has any."""
    spellers, asked = spellers_of(snapshot), [Term(term) if isinstance(term, str) else term for term in terms]
    plain = [
        term.unit == "word" and not (term.pattern or term.fst is not None or isinstance(term, GappedTerm))
        for term in asked
    ]
    if spellers.pronouncer and kind in ("phone", "toneless"):
        spellers.pronouncer.prepare([term for term, ok in zip(asked, plain, strict=True) if ok], SPELLINGS)

    def variants(term: Term) -> list[Variant]:
        by_word = not term.pronunciations and "".join(term.words).replace("'", "").isalpha()
        try:
            parts = [spellers.term(part, kind, SPELLINGS) for part in (map(Term, term.words) if by_word else [term])]
        except QueryError:
            return []
        return list(best_combinations([[((units,), weight) for units, weight in part] for part in parts], SPELLINGS))

    return [variants(term) if ok and term.words else [] for term, ok in zip(asked, plain, strict=True)]


def _near(frames: Array, stretches: Stretches) -> tuple[Array, Stretches]:
    """The frames that bear on these stretches, and the stretches among those."""
    begin, end = np.maximum(stretches.start - SLACK, stretches.low), np.minimum(stretches.end + SLACK, stretches.high)
    opened, closed = (np.bincount(edge, minlength=len(frames) + 1) for edge in (begin - REACH, end + REACH))
    kept = np.cumsum(opened - closed)[:-1] > 0
    place = np.append(0, np.cumsum(kept))
    return frames[kept], Stretches(stretches.entry, *place[[stretches.start, stretches.end, begin, end]])


def _rarest(texts: Sequence[str]) -> Array:
    """The rarity of each text's rarest word."""
    words, numbers = [text.split() or [""] for text in texts], dict[str, int]()
    number = encode((word for each in words for word in each), numbers)
    first = np.cumsum([0, *map(len, words)])[:-1]
    return np.maximum.reduceat(rarity(list(map(fold, numbers)))[number], first) if words else np.empty(0)


def _are_known(hits: Hits) -> Array:
    return (hits.features.get("known", np.ones(len(hits))) > 0).astype(int)


def _log_odds(inputs: Array, known: Array, regression: Array) -> Array:
    return np.where(known, linear(inputs, regression[1]), linear(inputs, regression[0]))
