"""The CRF of Seigel, Woodland and Gales, "A Confidence-Based Approach for Improving Keyword Hypothesis Scores"."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from kwsfst.confidence.papers.evidence import FOLDS, Claims, Words, speaker_folds
from kwsfst.confidence.papers.stored import finite, read_weights, write_weights
from kwsfst.confidence.papers.term_crf.chain import Chain, ChainTrainer, Sequences
from kwsfst.confidence.papers.term_crf.lattice_features import COLUMNS, word_features
from kwsfst.confidence.papers.term_crf.splines import KNOTS, spline_features
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError
from kwsfst.formats.language_model import read_language_model
from kwsfst.index.snapshot import snapshot_of
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

WORD_FEATURES = ("lapr", "before", "after", "prior")
# Section 3.1: among sub-words, the context is the parent arcs of the first and the last.
GRAPHEME_FEATURES = ("lsaar", "lapr", "first_parent", "last_parent", "prior")
SHORTLIST_HYPOTHESES = 100
# A model needs this many right hits, and this many wrong ones.
FEWEST_HITS = 5

_FEATURES = (*COLUMNS, "prior", "score")
# Wrong hits far outnumber right ones. Training samples this many, and the model corrects for that.
_MOST_WRONG = 20_000
_UNSEEN_COUNT = 0.001


class Prior(NamedTuple):
    """Log unigram probabilities: a language model's or, if there are none, from the searched index's counts.

    `total` is the size of the training index in words. A smaller index would make all of its words look common.
    """

    unigram: Mapping[str, float]
    total: float

    @classmethod
    def of(cls, data: TrainingData) -> "Prior":
        total = _spoken_counts(Words.of(data.snapshot)).sum()
        if data.language_model is None:
            return cls({}, float(total))
        model = read_language_model(data.language_model)
        # Toolkits write -99 for a word that is never predicted, such as <s>.
        listed = sorted(zip(model.unigram.round(2).tolist(), model.words, strict=True))
        return cls({fold(word): value for value, word in listed if value > -100}, float(total))

    def of_tokens(self, claims: Claims, words: Words) -> Array:
        if self.unigram:
            unseen = min(self.unigram.values()) - 1
            return np.array([self.unigram.get(token, unseen) for token in claims.phrases.tokens])
        counts = _spoken_counts(words)
        return np.log((np.append(counts, 0)[claims.phrases.ids] + _UNSEEN_COUNT) / max(counts.sum(), self.total, 1))


def _spoken_counts(words: Words) -> Array:
    def count() -> Array:
        ids = words.ids_of(words.snapshot.vocabulary())
        return np.bincount(ids, words.snapshot.expected_counts() * (ids != 0), len(ids))

    return words.snapshot.memo("rescorers' counts", count)


class Observations(NamedTuple):
    """Hit `h` is the words `first[h]:first[h + 1]` of each feature's column. `key` is its term's folded text."""

    first: Array
    columns: Mapping[str, Array]
    key: Array

    @classmethod
    def of(cls, hits: Hits, claims: Claims, words: Words, prior: Prior) -> "Observations":
        hit, token = claims.phrases.tokens_of(claims.phrase)
        columns = dict(zip(COLUMNS, word_features(claims, words).T, strict=True))
        columns["prior"] = np.bincount(hit, prior.of_tokens(claims, words)[token], len(hits))[hit]
        columns["parent"] = (columns["first_parent"] + columns["last_parent"]) / 2
        columns["score"] = np.nan_to_num(hits.score).clip(0, 1)[hit]
        key = np.array([" ".join(phrase) for phrase in claims.phrases.split()], object)[claims.phrase]
        return cls(np.searchsorted(hit, np.arange(len(hits) + 1)), columns, key)

    def take(self, hits: Array) -> "Observations":
        """The hits at these positions."""
        hit, word = ranges(self.first[hits], self.first[hits + 1])
        columns = {name: column[word] for name, column in self.columns.items()}
        return Observations(np.searchsorted(hit, np.arange(len(hits) + 1)), columns, self.key[hits])

    def mean(self, column: Array) -> Array:
        return np.add.reduceat(column, self.first[:-1]) / np.diff(self.first)

    def product(self, column: Array) -> Array:
        return np.multiply.reduceat(column, self.first[:-1])

    def scaled(self, name: str) -> Array:
        """The column on the scale where knots are even. Posteriors crowd near 0 and 1, so theirs is log odds."""
        column = self.columns[name]
        return column if name in ("prior", "lsaar") else np.log((column + 1e-4) / (1.01 - column))


@dataclass(frozen=True, eq=False)
class TermModel:
    """One system's model. `limits` has the outer knots of each feature.

    With a `shortlist`, LITM1 gives LSAAR a weight for each term in it, and one for all others. `sampled` is the
    log of the share of wrong hits that training saw. A model that is not `sequential` is the MaxEnt baseline.
    """

    limits: Mapping[str, Sequence[float]]
    shortlist: Sequence[str] | None
    sequential: bool
    sampled: float
    chain: Chain

    @classmethod
    def fit(
        cls,
        seen: Observations,
        correct: Array,
        features: Sequence[str],
        *,
        literal: bool = False,
        sequential: bool = True,
        folds: Array | None = None,
        seed: int = 0,
    ) -> tuple["TermModel", Array]:
        """The model, and each hit's score: by a model that lacked its fold, if `folds` are given."""
        wrong = np.flatnonzero(~correct)
        kept = np.random.default_rng(seed).permutation(wrong)[:_MOST_WRONG]
        rows = np.sort(np.append(np.flatnonzero(correct), kept))
        limits = {name: np.quantile(seen.scaled(name), [0.001, 0.999]).tolist() for name in features}
        common = sorted(key for key, count in Counter(seen.key.tolist()).items() if count >= SHORTLIST_HYPOTHESES)
        size = _size(limits, common if literal else None)
        blank = Chain(np.zeros(size), np.zeros((2, 2)))
        model = cls(limits, common if literal else None, sequential, math.log(len(kept) / len(wrong)), blank)

        sample = seen.take(rows)
        copies = 1 if sequential else np.diff(sample.first)
        group = np.zeros(len(rows), int) if folds is None else folds[rows]
        trainer = ChainTrainer(model.sequences(sample), correct[rows].repeat(copies), group.repeat(copies), size)
        model = replace(model, chain=trainer.fit())
        scores = model.scores(seen)
        for held in range(FOLDS) if folds is not None else ():
            if 0 < np.count_nonzero(group != held) < len(group):
                mine = np.flatnonzero(folds == held)
                scores[mine] = replace(model, chain=trainer.fit(held)).scores(seen.take(mine))
        return model, scores

    def sequences(self, seen: Observations) -> Sequences:
        count = seen.first[-1]
        splines = [spline_features(seen.scaled(name), *limits) for name, limits in self.limits.items()]
        # Centred, which changes no model that can be fitted, but lets L-BFGS find it in fewer steps.
        dense = np.hstack([np.ones((count, 1)), *(spline - 1.5 / KNOTS for spline in splines)])
        listed = {key: number for number, key in enumerate(self.shortlist or (), 1)}
        literal = np.array(
            [listed.get(key, 0) for key in seen.key.tolist()] if listed else np.zeros(len(seen.key)), int
        )
        moment = np.zeros(count) if self.shortlist is None else seen.columns["lsaar"]
        first = seen.first if self.sequential else np.arange(count + 1)
        return Sequences(first, dense, literal.repeat(np.diff(seen.first)), moment)

    def scores(self, seen: Observations) -> Array:
        """The mean over each hit's words of the marginal probability of TP."""
        sequences = self.sequences(seen)
        potential = self.chain.potentials(sequences)
        potential[sequences.first[:-1]] += self.sampled
        return seen.mean(self.chain.marginals(sequences.first, potential))

    def as_json(self) -> dict[str, Any]:
        chain = {name: values.tolist() for name, values in self.chain._asdict().items()}
        return {"limits": self.limits, "shortlist": self.shortlist, "sampled": self.sampled, **chain}

    @classmethod
    def from_json(cls, values: Mapping[str, Any], sequential: bool) -> "TermModel":
        limits = {name: finite(pair, 2).tolist() for name, pair in values["limits"].items()}
        if unknown := set(limits) - set(_FEATURES):
            raise ValueError(f"it has the unknown feature {min(unknown)}")
        shortlist = None if values["shortlist"] is None else list(map(str, values["shortlist"]))
        chain = Chain(finite(values["weights"], _size(limits, shortlist)), finite(values["transition"], 2, 2))
        return cls(limits, shortlist, sequential, float(finite(values["sampled"])), chain)


def _size(limits: Mapping[str, Any], shortlist: Sequence[str] | None) -> int:
    return 1 + KNOTS * len(limits) + 1 + len(shortlist or ())


@dataclass(frozen=True, eq=False)
class TermCrf:
    """The hybrid of a word model, for hits whose words are in the lattice, and a grapheme model for the rest.

    Beside the paper's features, both read the score that a hit comes with.
    """

    name: ClassVar[str] = "crf"
    sequential: ClassVar[bool] = True
    prior: Prior
    models: Mapping[str, TermModel]

    @classmethod
    def train(cls, data: TrainingData) -> tuple[Self, Hits]:
        words, prior, correct = Words.of(data.snapshot), Prior.of(data), np.asarray(data.correct, bool)
        claims = Claims.of(data.hits, words)
        seen = Observations.of(data.hits, claims, words, prior)
        folds = speaker_folds(claims.row, data.speakers, data.seed)
        models, scores = {}, {}
        for system, rows in _systems(claims, words).items():
            # A grapheme model that saw no fuzzy hits would only guess at them.
            own = correct[rows][claims.exact[rows] == (system == "word")]
            if min(own.sum(), (~own).sum()) < FEWEST_HITS:
                log.info("%s: no %s model, as %d of its %d hits are right", cls.name, system, own.sum(), len(own))
                continue
            features = (*(WORD_FEATURES if system == "word" else GRAPHEME_FEATURES), "score")
            options = {"literal": system == "grapheme", "sequential": cls.sequential}
            models[system], scores[system] = TermModel.fit(
                seen.take(rows), correct[rows], features, folds=folds[rows], seed=data.seed, **options
            )
        if not models:
            raise InputError(
                f"the {cls.name} rescorer needs at least {FEWEST_HITS} right and {FEWEST_HITS} wrong hits, exact or "
                f"fuzzy. Of {len(correct)}, {correct.sum()} are right. Train on more speech, or leave it out."
            )
        rescorer = cls(prior, models)
        return rescorer, rescorer._with_features(data.hits, seen, _systems(claims, words), scores)

    def __call__(self, hits: Hits) -> Hits:
        words = Words.of(snapshot_of(hits))
        claims = Claims.of(hits, words)
        seen, systems = Observations.of(hits, claims, words, self.prior), _systems(claims, words)
        scores = {system: model.scores(seen.take(systems[system])) for system, model in self.models.items()}
        return self._with_features(hits, seen, systems, scores)

    def _with_features(
        self, hits: Hits, seen: Observations, systems: Mapping[str, Array], scores: Mapping[str, Array]
    ) -> Hits:
        details = {system: np.full(len(hits), np.nan) for system in systems}
        for system, values in scores.items():
            details[system][systems[system]] = values
        hybrid = np.where(np.isnan(details["word"]), details["grapheme"], details["word"])
        before, after = seen.columns["before"][seen.first[:-1]], seen.columns["after"][seen.first[1:] - 1]
        details |= {name: seen.mean(seen.columns[name]) for name in ("lsaar", "parent", "prior")}
        details |= {"lapr": seen.product(seen.columns["lapr"]), "context": (before + after) / 2}
        return hits.with_features({self.name: hybrid} | {f"{self.name}.{key}": value for key, value in details.items()})

    def save(self, folder: Path) -> None:
        models = {system: model.as_json() for system, model in self.models.items()}
        write_weights(folder, self.name, {"models": models, **self.prior._asdict()})

    @classmethod
    def load(cls, folder: Path) -> Self:
        with read_weights(folder, cls.name) as (header, _):
            models = {key: TermModel.from_json(values, cls.sequential) for key, values in header["models"].items()}
            if not models or set(models) - {"word", "grapheme"}:
                raise ValueError("it must have a word or a grapheme model")
            unigram = header["unigram"]
            values = finite(list(unigram.values()), len(unigram)).tolist()
            return cls(Prior(dict(zip(unigram, values, strict=True)), float(finite(header["total"]))), models)


class MaxEnt(TermCrf):
    """The paper's baseline: the same features, with each word labelled on its own."""

    name = "maxent"
    sequential = False


def _systems(claims: Claims, words: Words) -> dict[str, Array]:
    """The positions of the hits that each model can judge."""
    decoded = words.decoded(claims.row)
    return {"word": np.flatnonzero(decoded & claims.exact), "grapheme": np.flatnonzero(decoded)}
