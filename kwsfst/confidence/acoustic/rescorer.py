"""The rescorer that listens to each hit again."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from kwsfst.audio.network import Network
from kwsfst.confidence.acoustic import match as phone_match
from kwsfst.confidence.acoustic.evidence import AcousticModel, Evidence, acoustic_evidence
from kwsfst.confidence.acoustic.extractors import Cepstra, Extractor, OwnFeatures
from kwsfst.confidence.acoustic.hidden_layer import HiddenLayer
from kwsfst.confidence.acoustic.layer_model import LayerModel, Standardiser
from kwsfst.confidence.acoustic.passages import warn_of
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.confidence.acoustic.samples import Samples
from kwsfst.confidence.acoustic.training import CrossFitted, cross_fit
from kwsfst.confidence.acoustic.tuning import METHODS, apply_standardised, fit_standardised, log_odds, tune
from kwsfst.confidence.papers.graph import Weights
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError
from kwsfst.formats import zips
from kwsfst.formats.matrices import locate_matrices
from kwsfst.index.snapshot import snapshot_of
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits

# Version 2 has hidden layers, logarithmic distances and unlinked samples.
FORMAT_VERSION = 2
_SETTINGS, _ARRAYS = "acoustic.json", "acoustic.npz"
_SAMPLES = ("sample_mean", "sample_best", "sample_origin")
_PEERS = ("peer", "peer_distance", "behind")
_PEER_SHARPNESS = 10.0


@dataclass(frozen=True, eq=False)
class AcousticRescorer:
    """Adds the feature "acoustic", the probability that a hit is right given its score and its sound.

    "acoustic.rms", "acoustic.gbr" and "acoustic.gbrws" are the scores of Pham et al.; docs/acoustic.md lists the
    rest. `weights` has those methods' weights, and `stages` the two logistic regressions behind "acoustic".
    """

    acoustic_model: AcousticModel
    weights: Mapping[str, Weights]
    stages: tuple[Array, Array]

    @classmethod
    def train(cls, data: TrainingData, effort: float = 1.0) -> tuple[Self, Hits]:
        """`effort` multiplies the time for which the network trains."""
        return cls.fit(cross_fit(data, effort), data)

    @classmethod
    def fit(cls, fitted: CrossFitted, data: TrainingData) -> tuple[Self, Hits]:
        """Tunes the weights for the candidates of `data`, each judged by a network and samples of other speakers."""
        hits, correct, faults = data.hits, np.asarray(data.correct, bool), list[str]()
        evidence = acoustic_evidence(data.snapshot, hits, fitted.strangers_to(hits), faults)
        warn_of(faults, len(hits))
        judged, weights = evidence.similarities.judged, tune(hits, correct, evidence.similarities)
        alone = _columns(hits, _own_evidence(evidence))
        first = fit_standardised(alone[judged], correct[judged])
        likely = apply_standardised(first, alone)
        second = fit_standardised(_with_peers(likely, _peer_evidence(hits, evidence, likely))[judged], correct[judged])
        rescorer = cls(fitted.final, weights, (first, second))
        return rescorer, hits.with_features(rescorer._features(hits, evidence))

    @property
    def names(self) -> list[str]:
        """The features that it adds."""
        fit = phone_match.NAMES if isinstance(self.acoustic_model.extractor, PhoneModel) else ()
        return ["acoustic", *(f"acoustic.{name}" for name in (*fit, *_SAMPLES, *_PEERS, *METHODS))]

    def with_matrices(self, path: str | PathLike[str]) -> Self:
        """The same rescorer, reading the searched speech's features from here and not from where it was trained."""
        if not isinstance(self.acoustic_model.extractor, OwnFeatures):
            raise InputError("this model computes its own features. To use yours, train with --features PATH.")
        return replace(
            self,
            acoustic_model=AcousticModel(
                replace(self.acoustic_model.extractor, path=locate_matrices(str(path))), self.acoustic_model.samples
            ),
        )

    def __call__(self, hits: Hits) -> Hits:
        snapshot, faults = snapshot_of(hits), list[str]()
        if (
            snapshot is None
            or not len(hits)
            or not (snapshot.audio or isinstance(self.acoustic_model.extractor, OwnFeatures))
        ):
            return hits.with_features({name: np.full(len(hits), np.nan) for name in self.names})
        evidence = acoustic_evidence(snapshot, hits, [(self.acoustic_model, np.arange(len(hits)))], faults)
        warn_of(faults, len(hits))
        return hits.with_features(self._features(hits, evidence))

    def _features(self, hits: Hits, evidence: Evidence) -> dict[str, Array]:
        alike, confidence, own = evidence.similarities, np.clip(hits.score, 0, 1), _own_evidence(evidence)
        likely = apply_standardised(self.stages[0], _columns(hits, own))
        peers = _peer_evidence(hits, evidence, likely)
        paper = [
            run(confidence, self.weights[name])
            for name, run in zip(METHODS, (alike.rms, alike.gbr, alike.gbrws), strict=True)
        ]
        columns = [
            apply_standardised(self.stages[1], _with_peers(likely, peers)),
            *own.values(),
            *peers.values(),
            *paper,
        ]
        return {name: np.where(alike.judged, column, np.nan) for name, column in zip(self.names, columns, strict=True)}

    def save(self, folder: Path) -> None:
        extractor, samples = self.acoustic_model
        arrays: dict[str, Any] = samples.arrays() | {"first_stage": self.stages[0], "second_stage": self.stages[1]}
        features: dict[str, Any] = {"kind": "mfcc"}
        if isinstance(extractor, PhoneModel):
            features = {"kind": "network", "phones": extractor.phones, "layers": len(extractor.network.weights)}
            features["logarithmic"] = extractor.logarithmic
            arrays |= {f"layer{i}": weight.astype(np.float16) for i, weight in enumerate(extractor.network.weights)}
            arrays |= {"log_prior": extractor.log_prior, "bigram": extractor.bigram}
        if isinstance(extractor, LayerModel):
            features |= {"kind": "hidden layer", "recogniser": extractor.layer.name}
            arrays |= {f"standardiser.{name}": array for name, array in extractor.standardiser._asdict().items()}
        if isinstance(extractor, OwnFeatures):
            features = {"kind": "matrices", **asdict(extractor)}
        settings = {
            "format_version": FORMAT_VERSION,
            "features": features,
            "weights": {name: weights._asdict() for name, weights in self.weights.items()},
            "phones": samples.phone_set,
            "words": samples.vocabulary,
        }
        Path(folder).mkdir(parents=True, exist_ok=True)
        Path(folder, _SETTINGS).write_text(json.dumps(settings) + "\n", "ascii")
        np.savez_compressed(Path(folder, _ARRAYS), **arrays)

    @classmethod
    def load(cls, folder: Path) -> Self:
        try:
            settings = json.loads(Path(folder, _SETTINGS).read_bytes())
            if settings["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise ValueError(f"its format version is {settings['format_version']}, not {FORMAT_VERSION}")
            with zips.open_zip(Path(folder, _ARRAYS)) as archive:
                arrays = {Path(member).stem: zips.read_array(archive, member) for member in archive.namelist()}
            if not all(np.isfinite(array).all() for array in arrays.values() if array.dtype.kind == "f"):
                raise ValueError("a weight is not a number")
            extractor, width = _extractor(settings["features"], arrays)
            acoustic_model = AcousticModel(
                extractor, Samples.from_arrays(arrays, settings["words"], settings["phones"])
            )
            weights = {name: Weights(**settings["weights"][name]) for name in METHODS}
            rescorer = cls(acoustic_model, weights, (arrays["first_stage"], arrays["second_stage"]))
            own = len(rescorer.names) - 1 - len(_PEERS) - len(METHODS)
            shapes = acoustic_model.samples.points.shape[1:], *(stage.shape for stage in rescorer.stages)
            if shapes != ((width,), (own + 2, 2), (len(_PEERS) + 2, 2)) or not all(
                map(Weights.is_valid, weights.values())
            ):
                raise ValueError("its parts do not fit together")
        except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"cannot load the acoustic rescorer ({error}). Train the model again.", folder) from error
        return rescorer


def _extractor(features: dict[str, Any], arrays: Mapping[str, Array]) -> tuple[Extractor, int]:
    """With the width of its points."""
    if features["kind"] in ("network", "hidden layer"):
        network = Network([arrays[f"layer{i}"].astype(np.float32) for i in range(features["layers"])])
        parts = tuple(features["phones"]), network, arrays["log_prior"], arrays["bigram"]
        logarithmic = bool(features.get("logarithmic"))
        if features["kind"] == "network":
            model = PhoneModel(*parts, logarithmic=logarithmic)
        else:
            standardiser = Standardiser(*(arrays[f"standardiser.{name}"] for name in Standardiser._fields))
            model = LayerModel(*parts, HiddenLayer(str(features["recogniser"])), standardiser, logarithmic=logarithmic)
        return model, model.width
    if features["kind"] == "matrices":
        return OwnFeatures(str(features["path"]), float(features["shift"]), int(features["width"])), features["width"]
    if features["kind"] == "mfcc":
        return Cepstra(), Cepstra.WIDTH
    raise ValueError(f"it uses unknown features, {features['kind']!r}")


def _own_evidence(evidence: Evidence) -> dict[str, Array]:
    """What is known of each hit without looking at the others."""
    apart = evidence.similarities.to_samples
    counts = np.isfinite(apart).sum(axis=1)
    mean = np.nansum(apart, axis=1) / np.where(counts, counts, np.nan)
    return evidence.match | dict(zip(_SAMPLES, (mean, np.fmin.reduce(apart, axis=1), evidence.origin), strict=True))


def _columns(hits: Hits, own: dict[str, Array]) -> Array:
    return np.column_stack([log_odds(hits.score), *own.values()])


def _peer_evidence(hits: Hits, evidence: Evidence, likely: Array) -> dict[str, Array]:
    """A rare word tends to be said again by the same voice, so a likely hit vouches for those that sound like it."""
    edges, judged = evidence.similarities.among_hits, evidence.similarities.judged
    peer, nearest, best = np.full(len(hits), -15.0), np.full(len(hits), np.nan), np.full(len(hits.terms), -np.inf)
    np.maximum.at(peer, edges.target, np.log(likely[edges.source]) - _PEER_SHARPNESS * edges.distance)
    np.fmin.at(nearest, edges.target, edges.distance.astype(float))
    np.maximum.at(best, hits.term[judged], log_odds(likely[judged]))
    return dict(zip(_PEERS, (peer, nearest, np.where(judged, best[hits.term] - log_odds(likely), 0)), strict=True))


def _with_peers(likely: Array, peers: dict[str, Array]) -> Array:
    return np.column_stack([log_odds(likely), *peers.values()])
