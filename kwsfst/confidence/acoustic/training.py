"""Fitting the acoustic rescorer's network and samples, and their twins that have not heard half of the speakers."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import PLACES, state_count
from kwsfst.audio.filterbank import BANDS, FRAME_SHIFT, STEP, STRIDE, mfcc, normalise
from kwsfst.audio.fitting import CHUNK_STEPS, CHUNKS, CONTEXT, Batches, fit
from kwsfst.audio.network import Network
from kwsfst.audio.speech import UNLABELLED, Labels, Speech
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.confidence.acoustic.evidence import AcousticModel
from kwsfst.confidence.acoustic.extractors import Cepstra, Extractor, OwnFeatures
from kwsfst.confidence.acoustic.hidden_layer import HiddenLayer
from kwsfst.confidence.acoustic.layer_model import LayerBatches, LayerModel, Standardiser, discriminants
from kwsfst.confidence.acoustic.passages import read_frames
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.confidence.acoustic.pronunciations import pronounce
from kwsfst.confidence.acoustic.samples import Samples
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError
from kwsfst.formats.matrices import locate_matrices
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import map_in_threads
from kwsfst.values.hits import Hits
from kwsfst.values.utterance import Utterance

log = logging.getLogger(__name__)

MOST_SPEECH: Seconds = 12 * 3600.0
# A hidden layer takes four times the memory, and its network needs little speech.
_MOST_FOR_A_LAYER: Seconds = 4 * 3600.0
_LAYER_TAPS, _LAYER_PASSES = (5,) * 2, 3.0
_WIDTH, _HIDDEN, _TAPS = 96, 144, (5,) * 7
_RATE = 0.02
# Passes over its speech for a held-out network, and for the final one, which carries on from the first of those.
_PASSES, _FINAL_PASSES = 10.0, 13.0
_FULL_EFFORT: Seconds = 4 * 3600.0
_FEWEST_STEPS = 20


class CrossFitted(NamedTuple):
    """`held_out[f]` has not heard the speakers of fold f. `fold_of` gives the fold of an utterance's row."""

    final: AcousticModel
    held_out: list[AcousticModel]
    fold_of: Callable[[int], int]

    def strangers_to(self, hits: Hits) -> list[tuple[AcousticModel, Array]]:
        """Each held-out model, with the positions of the training hits whose speakers it has not heard."""
        rows, inverse = np.unique(hits.utterance, return_inverse=True)
        folds = np.array([self.fold_of(row) for row in rows.tolist()], int)[inverse]
        return [(acoustic_model, np.flatnonzero(folds == fold)) for fold, acoustic_model in enumerate(self.held_out)]


class _Filterbank(Cepstra):
    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        return cache.filterbank(utterance)


class _Corpus(NamedTuple):
    """The training speech. `subsets` are the utterances that each model may hear: two held-out ones, then the final."""

    data: TrainingData
    matrices: dict[int, Array]
    subsets: list[Array]
    gender: Array

    @classmethod
    def read(cls, data: TrainingData, source: Extractor, rows: list[int], fold_of: Callable[[int], int]) -> "_Corpus":
        matrices = dict(_readable(data, source, rows))
        folds = np.array([fold_of(row) for row in matrices])
        # With one fold there is nothing to hold out.
        subsets = [folds != fold if (folds != fold).any() else folds == fold for fold in (0, 1)] + [folds >= 0]
        genders = [data.genders.get(data.speakers.get(row, ""), "").lower()[:1] for row in matrices]
        return cls(data, matrices, subsets, np.unique(genders, return_inverse=True)[1])

    def speech(self, shift: Seconds = STEP, stride: int = 1) -> Speech:
        lengths = [-(-len(matrix) // stride) for matrix in self.matrices.values()]
        transcripts = [self.data.transcripts[row] for row in self.matrices]
        speech = Speech.of(lengths, transcripts, shift, partial(pronounce, self.data.snapshot, n=3))
        if not len(speech.utterance):
            raise InputError("no word of the reference lies within its recording's audio.", self.data.snapshot.path)
        return speech

    def frames_of(self, speech: Speech) -> list[Array]:
        """Those of each subset."""
        return [np.flatnonzero(np.repeat(subset, np.diff(speech.first))) for subset in self.subsets]


def cross_fit(data: TrainingData, effort: float = 1.0) -> CrossFitted:
    snapshot, kind, fold_of = data.snapshot, data.features or "network", _folds(data)
    layer = None if kind in ("network", "mfcc") else HiddenLayer.named(kind)
    if (layer or kind in ("network", "mfcc")) and not snapshot.audio:
        raise InputError("the acoustic rescorer needs the speech. Index it with --audio.", snapshot.path)
    rows = _transcribed_rows(data, _MOST_FOR_A_LAYER if layer else MOST_SPEECH)
    if layer:
        fitted = _fit_on_layer(_Corpus.read(data, layer, rows, fold_of), layer, effort)
    elif kind == "network":
        fitted = _fit_on_filterbank(_Corpus.read(data, _Filterbank(), rows, fold_of), effort)
    else:
        places = [snapshot.utterances[row] for row in rows]
        source = Cepstra() if kind == "mfcc" else OwnFeatures.measure(locate_matrices(kind), places)
        fitted = _samples_alone(_Corpus.read(data, source, rows, fold_of), source)
    return CrossFitted(fitted[-1], fitted[:-1], fold_of)


def _samples_alone(corpus: _Corpus, source: Extractor) -> list[AcousticModel]:
    speech, frames = corpus.speech(), np.concatenate(list(corpus.matrices.values()), dtype=np.float32)
    points, states = source.points(frames), speech.find_phones(frames).state
    return [AcousticModel(source, Samples.of(speech, points, states, corpus.gender, each)) for each in corpus.subsets]


def _fit_on_filterbank(corpus: _Corpus, effort: float) -> list[AcousticModel]:
    fine, matrices = corpus.speech(FRAME_SHIFT), list(corpus.matrices.values())
    labels = _checked(fine.find_phones(np.concatenate(map_in_threads(mfcc, matrices))))
    energies = np.concatenate(map_in_threads(normalise, matrices))
    models = _train_networks(fine, energies, labels, corpus.frames_of(fine), effort, corpus.data.seed)
    pieces, speech = np.split(energies, fine.first[1:-1]), corpus.speech(STEP, STRIDE)
    return [
        _with_samples(model, partial(model.of_normalised, warps=(1.0,)), pieces, chosen, speech, corpus.gender)
        for model, chosen in zip(models, corpus.subsets, strict=True)
    ]


def _fit_on_layer(corpus: _Corpus, layer: HiddenLayer, effort: float) -> list[AcousticModel]:
    speech, pieces = corpus.speech(), list(corpus.matrices.values())
    hidden, subsets = np.concatenate(pieces), corpus.frames_of(speech)
    # The layer is too wide for Gaussians, so they are fitted in a few of its directions.
    standardiser = Standardiser.fit(hidden)
    directions = discriminants(hidden, standardiser, _checked(speech.flat_start()).state)
    labels = speech.find_phones(np.concatenate([standardiser(piece) @ directions for piece in pieces]))
    steps = [_steps(effort * _LAYER_PASSES * len(frames)) for frames in subsets]
    with progress("Training the phone network", sum(steps)) as advance:

        def train(number: int) -> AcousticModel:
            rng, frames = np.random.default_rng([corpus.data.seed, number]), subsets[number]
            start = Network.random(hidden.shape[1], _outputs(speech), _WIDTH, _HIDDEN, _LAYER_TAPS, rng)
            network = fit(start, LayerBatches(hidden, standardiser, labels, frames, rng), steps[number], _RATE, advance)
            model = LayerModel.of(speech.phones, network, labels.state[frames], layer=layer, standardiser=standardiser)
            return _with_samples(model, model.of_hidden, pieces, corpus.subsets[number], speech, corpus.gender)

        return map_in_threads(train, [2, 1, 0])[::-1]


def _checked(labels: Labels) -> Labels:
    if (labels.state <= 0).all():
        raise InputError("no word of the reference has a pronunciation. Check the lexicon, or use --features mfcc.")
    return labels


def _steps(frames: float) -> int:
    """Of training, for it to see this many frames of the network's."""
    return max(_FEWEST_STEPS, round(frames / (CHUNKS * CHUNK_STEPS)))


def _outputs(speech: Speech) -> int:
    return state_count(len(speech.phones)) + PLACES


def _transcribed_rows(data: TrainingData, most: Seconds) -> list[int]:
    """A random choice of them, if they hold more speech than training can use."""
    rows = np.array(sorted(row for row, words in data.transcripts.items() if len(words)), np.int64)
    if not len(rows):
        raise InputError("the reference has no words for any utterance of the index.", data.snapshot.path)
    rows = np.random.default_rng(data.seed).permutation(rows)
    lengths = data.snapshot.column("duration")[rows]
    return sorted(rows[np.cumsum(lengths) - lengths < most].tolist())


def _readable(data: TrainingData, source: Extractor, rows: list[int]) -> Iterator[tuple[int, Array]]:
    errors = []
    with progress("Reading the training speech", len(rows)) as advance:
        for first in range(0, len(rows), 64):
            batch = rows[first : first + 64]
            for row, found in zip(batch, read_frames(data.snapshot, source, batch), strict=True):
                if isinstance(found, InputError) or not len(found):
                    name = data.snapshot.utterances[row].name
                    errors.append(str(found) if isinstance(found, InputError) else f"{name} is beyond its audio's end.")
                else:
                    yield row, np.array(found)
            advance(len(batch))
    if len(errors) == len(rows):
        raise InputError(f"none of the training speech could be read. The first fault: {errors[0]}")
    if errors:
        log.warning("%d training utterances could not be read, and are left out. The first: %s", len(errors), errors[0])


def _folds(data: TrainingData) -> Callable[[int], int]:
    """Splits the speakers in two, with like amounts of each gender's speech. One speaker is split by utterance."""
    seconds: dict[str, float] = {}
    for row in data.transcripts:
        speaker = data.speakers.get(row, "")
        seconds[speaker] = seconds.get(speaker, 0.0) + float(data.snapshot.column("duration")[row])
    if len(seconds) < 2:
        log.warning("There is one training speaker, so the acoustic scores may be trusted too much for others.")
        return lambda row: row % 2
    folds, totals = {}, [0.0, 0.0]
    for speaker in sorted(seconds, key=lambda name: (data.genders.get(name, ""), -seconds[name], name)):
        folds[speaker] = int(totals[1] < totals[0])
        totals[folds[speaker]] += seconds[speaker]
    return lambda row: folds.get(data.speakers.get(row, ""), 0)


def _train_networks(
    speech: Speech, energies: Array, labels: Labels, frames: list[Array], effort: float, seed: int
) -> list[PhoneModel]:
    # More speech than this gets fewer passes, so that training stays within minutes.
    effort *= min(1.0, (_FULL_EFFORT / (len(energies) * FRAME_SHIFT)) ** 0.5)
    steps = [
        _steps(effort * passes * len(chosen) / STRIDE)
        for passes, chosen in zip((_PASSES, _PASSES, _FINAL_PASSES), frames, strict=True)
    ]
    with progress("Training the phone network", sum(steps)) as advance:

        def train(number: int, start: Network | None = None) -> Network:
            rng = np.random.default_rng([seed, number])
            start = start or Network.random(BANDS * len(CONTEXT), _outputs(speech), _WIDTH, _HIDDEN, _TAPS, rng)
            return fit(start, Batches(energies, labels, frames[number], rng), steps[number], _RATE, advance)

        def branch(number: int) -> list[Network]:
            network = train(number)
            return [network] if number else [network, train(2, network)]

        (first, final), (second,) = map_in_threads(branch, [0, 1])
    networks = zip((first, second, final), frames, strict=True)
    return [PhoneModel.of(speech.phones, network, labels.state[chosen]) for network, chosen in networks]


def _with_samples(
    model: PhoneModel, hear: Callable[[Array], Array], inputs: list[Array], chosen: Array, speech: Speech, gender: Array
) -> AcousticModel:
    """The network with samples in its own features, realigned by it. It can `hear` each utterance's `inputs`."""
    heard, is_heard = np.flatnonzero(chosen).tolist(), np.repeat(chosen, np.diff(speech.first))
    own = np.concatenate(map_in_threads(lambda u: hear(inputs[u]), heard))
    scores = np.zeros((len(is_heard), len(model.log_prior)), np.float32)
    points = np.zeros((len(is_heard), model.width), np.float32)
    scores[is_heard], points[is_heard] = model.likelihoods(own), model.points(own)
    states = np.where(is_heard, speech.realign(scores).state, UNLABELLED)
    return AcousticModel(model, Samples.of(speech, points, states, gender, chosen))
