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
from kwsfst.confidence.acoustic.match import pronounce
from kwsfst.confidence.acoustic.passages import read_frames
from kwsfst.confidence.acoustic.phone_model import PhoneModel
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
_WIDTH, _HIDDEN, _TAPS = 96, 144, (5,) * 7
_RATE = 0.02
# Passes over its speech for a held-out network, and for the final one, which carries on from the first of those.
_PASSES, _FINAL_PASSES = 4.5, 7.5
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


def cross_fit(data: TrainingData, effort: float = 1.0) -> CrossFitted:
    snapshot, kind = data.snapshot, data.features or "network"
    rows = _transcribed_rows(data)
    source: Extractor
    if kind in ("network", "mfcc"):
        if not snapshot.audio:
            raise InputError("the acoustic rescorer needs the speech. Index it with --audio.", snapshot.path)
        source = _Filterbank() if kind == "network" else Cepstra()
    else:
        source = OwnFeatures.measure(locate_matrices(kind), [snapshot.utterances[row] for row in rows])
    matrices = dict(_readable(data, source, rows))
    rows, fold_of = list(matrices), _folds(data)
    folds = np.array([fold_of(row) for row in rows])
    # With one fold there is nothing to hold out.
    subsets = [folds != fold if (folds != fold).any() else folds == fold for fold in (0, 1)] + [folds >= 0]
    transcripts, words = [data.transcripts[row] for row in rows], partial(pronounce, snapshot, n=3)
    genders = [data.genders.get(data.speakers.get(row, ""), "").lower()[:1] for row in rows]
    gender = np.unique(genders, return_inverse=True)[1]

    def speech_at(shift: Seconds, stride: int = 1) -> Speech:
        speech = Speech.of([-(-len(matrix) // stride) for matrix in matrices.values()], transcripts, shift, words)
        if not len(speech.utterance):
            raise InputError("no word of the reference lies within its recording's audio.", snapshot.path)
        return speech

    if kind == "network":
        fine, speech = speech_at(FRAME_SHIFT), speech_at(STEP, STRIDE)
        labels = fine.find_phones(np.concatenate(map_in_threads(mfcc, list(matrices.values()))))
        energies = np.concatenate(map_in_threads(normalise, list(matrices.values())))
        models = _train_networks(fine, energies, labels, subsets, effort, data.seed)
        pieces = np.split(energies, fine.first[1:-1])
        fitted = [_with_samples(*pair, pieces, speech, gender) for pair in zip(models, subsets, strict=True)]
    else:
        speech, frames = speech_at(STEP), np.concatenate(list(matrices.values()), dtype=np.float32)
        points, states = source.points(frames), speech.find_phones(frames).state
        fitted = [AcousticModel(source, Samples.of(speech, points, states, gender, subset)) for subset in subsets]
    return CrossFitted(fitted[-1], fitted[:-1], fold_of)


def _transcribed_rows(data: TrainingData) -> list[int]:
    """A random choice of them, if they hold more speech than training can use."""
    rows = np.array(sorted(row for row, words in data.transcripts.items() if len(words)), np.int64)
    if not len(rows):
        raise InputError("the reference has no words for any utterance of the index.", data.snapshot.path)
    rows = np.random.default_rng(data.seed).permutation(rows)
    lengths = data.snapshot.column("duration")[rows]
    return sorted(rows[np.cumsum(lengths) - lengths < MOST_SPEECH].tolist())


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
    speech: Speech, energies: Array, labels: Labels, subsets: list[Array], effort: float, seed: int
) -> list[PhoneModel]:
    if (labels.state <= 0).all():
        raise InputError("no word of the reference has a pronunciation. Check the lexicon, or use --features mfcc.")
    frames = [np.flatnonzero(np.repeat(subset, np.diff(speech.first))) for subset in subsets]
    # More speech than this gets fewer passes, so that training stays within minutes.
    effort *= min(1.0, (_FULL_EFFORT / (len(energies) * FRAME_SHIFT)) ** 0.5)
    steps = [
        max(_FEWEST_STEPS, round(effort * passes * len(chosen) / (STRIDE * CHUNKS * CHUNK_STEPS)))
        for passes, chosen in zip((_PASSES, _PASSES, _FINAL_PASSES), frames, strict=True)
    ]
    outputs = state_count(len(speech.phones)) + PLACES
    with progress("Training the phone network", sum(steps)) as advance:

        def train(number: int, start: Network | None = None) -> Network:
            rng = np.random.default_rng([seed, number])
            start = start or Network.random(BANDS * len(CONTEXT), outputs, _WIDTH, _HIDDEN, _TAPS, rng)
            return fit(start, Batches(energies, labels, frames[number], rng), steps[number], _RATE, advance)

        def branch(number: int) -> list[Network]:
            network = train(number)
            return [network] if number else [network, train(2, network)]

        (first, final), (second,) = map_in_threads(branch, [0, 1])
    networks = zip((first, second, final), frames, strict=True)
    return [PhoneModel.of(speech.phones, network, labels.state[chosen]) for network, chosen in networks]


def _with_samples(
    model: PhoneModel, chosen: Array, energies: list[Array], speech: Speech, gender: Array
) -> AcousticModel:
    """The network with samples in its own features, realigned by it."""
    frames = np.zeros((speech.first[-1], len(model.log_prior) + PLACES), np.float32)

    def run_network(u: int) -> None:
        frames[speech.first[u] : speech.first[u + 1]] = model.of_normalised(energies[u], warps=(1.0,))

    map_in_threads(run_network, np.flatnonzero(chosen).tolist())
    states = speech.realign(frames[:, :-PLACES] - (0.5 * model.log_prior).astype(np.float32)).state
    states[~np.repeat(chosen, np.diff(speech.first))] = UNLABELLED
    return AcousticModel(model, Samples.of(speech, model.points(frames), states, gender, chosen))
