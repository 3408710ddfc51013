"""The sausage CRF of Ou and Luo, "CRF-Based Confidence Measures of Recognized Candidates for Lattice-Based Audio
Indexing".
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from kwsfst.confidence.papers.evidence import FOLDS, Claims, Phrases, Words, speaker_folds
from kwsfst.confidence.papers.sausage_crf import slice_chain
from kwsfst.confidence.papers.sausage_crf.features import CLASSES, FEATURES, SausageFeatures, kmeans_edges
from kwsfst.confidence.papers.sausage_crf.search import COLUMNS, read_hits
from kwsfst.confidence.papers.sausage_crf.slice_chain import Slices, Weights
from kwsfst.confidence.papers.stored import finite, read_weights, write_weights
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError
from kwsfst.formats.language_model import MOST_WORDS, LanguageModel, read_language_model
from kwsfst.index.snapshot import snapshot_of
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.sausage import Sausage, folded_labels
from kwsfst.lattice.units import HAN, graphemes
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.workers import map_in_threads
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

FEWEST_WORDS = 20
# A few hundred weights gain nothing from more speech than this, and its sausages are all held in memory.
_MOST_SECONDS = 6 * 3600


@dataclass(frozen=True, eq=False)
class SausageCrf:
    """A confidence for every candidate of a sausage, of words or of `characters`.

    A hit's result is the confidence in its term at its place: 0 if the sausage lacks it there, and NaN for a term
    with an unknown word.
    """

    name: ClassVar[str] = "sausage"
    features: SausageFeatures
    weights: Array
    characters: bool = False

    @classmethod
    def train(
        cls, data: TrainingData, features: Sequence[str] | None = None, characters: bool | None = None
    ) -> tuple[Self, Hits]:
        """By default it uses every feature that it can, and characters where most words are in Han script."""
        words = Words.of(data.snapshot)
        if characters is None:
            characters = 2 * sum(bool(HAN.fullmatch(word)) for word in words.ids) > len(words.ids)
        model = None if data.language_model is None else read_language_model(data.language_model)
        if model is not None:
            _check_vocabulary(model, words, data.language_model)
        if features is None:
            features = [name for name in FEATURES if model or not name.startswith("lmbb")]
            if model is None:
                log.info("sausage: no language model was given, so lmbb is left out. Pass --lm to add it")

        rows = np.array(sorted(data.transcripts), np.int64)
        rows = np.random.default_rng(data.seed).permutation(rows[words.decoded(rows)])
        seconds = data.snapshot.column("duration")[rows]
        rows = np.sort(rows[np.cumsum(seconds) - seconds < _MOST_SECONDS])
        sausages = map_in_threads(lambda row: Sausage.of(words.lattice(row), characters), rows.tolist())
        correct = [sausage.align(data.transcripts[row]) for row, sausage in zip(rows.tolist(), sausages, strict=True)]
        rescorer = cls.fit(sausages, correct, features, model)

        every = np.union1d(rows, data.hits.utterance)
        fold = dict(zip(every.tolist(), speaker_folds(every, data.speakers, data.seed).tolist(), strict=True))
        slices, without = list(map(rescorer.features, sausages)), []
        for held in range(FOLDS):
            rest = [i for i, row in enumerate(rows.tolist()) if fold[row] != held] or list(range(len(rows)))
            labels = np.concatenate([correct[i] for i in rest])
            weights = slice_chain.fit(Slices.join([slices[i] for i in rest]), labels, rescorer.features.values)
            without.append(replace(rescorer, weights=weights))
        made = dict(zip(rows.tolist(), sausages, strict=True))
        return rescorer, rescorer._rescore(data.hits, lambda row: without[fold[row]], made)

    @classmethod
    def fit(
        cls,
        sausages: Sequence[Sausage],
        correct: Sequence[Array],
        features: Sequence[str],
        language_model: LanguageModel | None = None,
    ) -> Self:
        """From sausages, and which of their candidates are correct."""
        if (right := sum(int(labels.sum()) for labels in correct)) < FEWEST_WORDS:
            raise InputError(
                f"the sausage rescorer needs at least {FEWEST_WORDS} words of the reference to be in the lattices, and "
                f"{right} are. Check that the reference is of this speech, train on more, or leave this rescorer out."
            )
        edges = kmeans_edges(np.concatenate([sausage.posterior for sausage in sausages]))
        used = SausageFeatures(tuple(features), edges, language_model)
        weights = slice_chain.fit(Slices.join(list(map(used, sausages))), np.concatenate(correct), used.values)
        return cls(used, weights, sausages[0].vocabulary is not sausages[0].lattice.vocabulary)

    def confidences(self, sausage: Sausage) -> Array:
        """Each candidate's probability of being correct."""
        return slice_chain.marginals(self.weights, self.features(sausage))

    def sausage_lattice(self, lattice: Lattice) -> Lattice:
        """The lattice's sausage as a small lattice to index, with this model's confidences as its posteriors.

        It is always of words, which is what queries name. A model of characters raises or lowers each word's
        posterior as it does its characters'.
        """
        sausage = Sausage.of(lattice)
        if not self.characters:
            return sausage.as_lattice(self.confidences(sausage))
        split = Sausage.of(lattice, characters=True)
        spelled = (graphemes(sausage.vocabulary[label]) for label in sausage.label.tolist())
        words = Phrases.of(spelled, folded_labels(split.vocabulary).ids)
        found = read_hits(split, self.confidences(split), words.first, words.ids, sausage.start, sausage.end)
        confidence = sausage.posterior * (found[:, 0] + 1e-6) / (found[:, 1] + 1e-6)
        total = np.bincount(sausage.slice_of, confidence)
        return sausage.as_lattice(confidence / np.maximum(total, 1)[sausage.slice_of])

    def __call__(self, hits: Hits) -> Hits:
        return self._rescore(hits, lambda row: self, {})

    def _rescore(self, hits: Hits, judge: Callable[[int], "SausageCrf"], made: Mapping[int, Sausage]) -> Hits:
        words = Words.of(snapshot_of(hits))
        claims = Claims.of(hits, words)
        tokens = claims.phrases.split()
        if self.characters:
            tokens = [[unit for word in phrase for unit in graphemes(word)] for phrase in tokens]
        found = np.full((len(hits), len(COLUMNS)), np.nan)

        @cache
        def labelled(vocabulary: Vocabulary) -> tuple[Phrases, Array]:
            phrases = Phrases.of(tokens, folded_labels(vocabulary).ids)
            return phrases, (phrases if self.characters else claims.phrases).known()

        def in_utterance(task: tuple[int, Array]) -> None:
            row, mine = task
            sausage = made.get(row) or Sausage.of(words.lattice(row), self.characters)
            phrases, known = labelled(sausage.vocabulary)
            hit, token = phrases.tokens_of(claims.phrase[mine])
            asked = np.searchsorted(hit, np.arange(len(mine) + 1)), phrases.ids[token]
            found[mine] = read_hits(
                sausage, judge(row).confidences(sausage), *asked, claims.start[mine], claims.end[mine]
            )
            found[mine[~known[claims.phrase[mine]]], :2] = np.nan

        map_in_threads(in_utterance, claims.by_utterance(words))
        names = [self.name, *(f"{self.name}.{column}" for column in COLUMNS[1:])]
        return hits.with_features(dict(zip(names, found.T, strict=True)))

    def save(self, folder: Path) -> None:
        """With lmbb, the file holds the language model's lists of n-grams."""
        header = {"features": list(self.features.names), "characters": self.characters}
        arrays = [self.weights, self.features.edges]
        if (model := self.features.language_model) and any(name.startswith("lmbb") for name in self.features.names):
            header["words"] = list(model.words)
            arrays += [model.unigram.astype(np.float32), _byte_planes(model.bigrams), _byte_planes(model.trigrams)]
        write_weights(folder, self.name, header, arrays)

    @classmethod
    def load(cls, folder: Path) -> Self:
        with read_weights(folder, cls.name) as (header, (weights, edges, *carried)):
            model = None
            if carried:
                unigram, bigrams, trigrams = carried
                words = list(map(str, header["words"]))
                if len(words) > MOST_WORDS or unigram.shape != (len(words),):
                    raise ValueError("its language model is not whole")
                model = LanguageModel(words, unigram, _keys(bigrams), _keys(trigrams))
            features = SausageFeatures(tuple(header["features"]), np.sort(finite(edges, CLASSES - 1)), model)
            size = Weights.size(features.values, features.continuous)
            return cls(features, finite(weights, size), bool(header["characters"]))


def _check_vocabulary(model: LanguageModel, words: Words, path: Path | None) -> None:
    counts = words.snapshot.expected_counts() * (words.ids_of(words.snapshot.vocabulary()) != 0)
    if (share := counts[model.ids(words.folded) >= 0].sum() / max(counts.sum(), 1e-9)) < 0.5:
        cause = f"the language model has only {share:.0%} of the words said in the lattices."
        raise InputError(f"{cause} Give the model that the recogniser used, or none.", path)


def _byte_planes(keys: Array) -> Array:
    """The steps between sorted keys, with like bytes together, which compresses to under two bytes a key."""
    return np.diff(keys, prepend=0).astype("<i8").view(np.uint8).reshape(-1, 8).T.copy()


def _keys(planes: Array) -> Array:
    return np.cumsum(planes.astype(np.uint8, copy=False).reshape(8, -1).T.copy().reshape(-1).view("<i8"))
