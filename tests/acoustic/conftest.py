"""A made-up language whose phones are tones, so that a network learns it in a moment."""

from typing import NamedTuple

import numpy as np
import pytest
import soundfile

from kwsfst.api.index import Index
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.lattice.lattice import Lattice, TimedWord
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term

TONES = dict(zip("aeikmt", (300, 600, 1100, 1900, 3000, 4800), strict=True))
WORDS = ("kate", "mike", "time", "team", "item", "meat")
UNSEEN = "kite"


def say(word, pitch, rng):
    seconds = [np.arange(160 * rng.integers(7, 12)) / 16000 for _ in word]
    return np.concatenate([0.3 * np.sin(2 * np.pi * pitch * TONES[a] * t) for a, t in zip(word, seconds, strict=True)])


def record(path, words, pitch, rng):
    pieces, transcript = [np.zeros(3200)], []
    for word in words:
        start, sound = sum(map(len, pieces)) / 16000, say(word, pitch, rng)
        transcript.append(TimedWord(word, start, start + len(sound) / 16000))
        pieces += [sound, np.zeros(1600)]
    samples = np.concatenate(pieces)
    soundfile.write(path, samples + rng.normal(0, 0.003, len(samples)), 16000)
    return transcript


class Archive(NamedTuple):
    """Every spoken word is a candidate for every term, and all score alike: only the sound tells them apart."""

    folder: object
    data: TrainingData

    @classmethod
    def make(cls, folder, words, speakers, seed):
        rng, said = np.random.default_rng(seed), {}
        (folder / "audio").mkdir(parents=True)
        for number in range(2 * speakers):
            order = rng.permutation(words).tolist()
            said[f"u{number}"] = record(folder / f"audio/u{number}.wav", order, 0.96 + 0.03 * (number // 2), rng)
        heard = {name: [("a", word.start, word.end) for word in transcript] for name, transcript in said.items()}
        lattices = [Lattice.from_words(name, path, duration=path[-1][2] + 0.1) for name, path in heard.items()]
        snapshot = Index.build(folder / "index", lattices, tiers=["word"], audio=folder / "audio", jobs=1).snapshot
        transcripts = {snapshot.row_of(name): transcript for name, transcript in said.items()}
        rows = [
            (term, row, start, end, 0.2, word == asked)
            for term, asked in enumerate(words)
            for row, transcript in transcripts.items()
            for word, start, end in transcript
        ]
        *columns, correct = zip(*rows, strict=True)
        terms = [Term(word) for word in words]
        hits = Hits.from_columns(terms, snapshot.utterances, *columns, snapshot=snapshot, duration=3600.0)
        who = {snapshot.row_of(name): f"s{int(name[1:]) // 2}" for name in said}
        genders = {f"s{number}": "fm"[number // 2 % 2] for number in range(speakers)}
        return cls(folder, TrainingData(snapshot, hits, np.array(correct), transcripts, who, genders))


@pytest.fixture(scope="session")
def training(tmp_path_factory):
    return Archive.make(tmp_path_factory.mktemp("training"), WORDS, 4, seed=0)


@pytest.fixture(scope="session")
def trained(training):
    from kwsfst.confidence.acoustic.rescorer import AcousticRescorer

    return AcousticRescorer.train(training.data)


@pytest.fixture
def searched(tmp_path):
    return Archive.make(tmp_path / "searched", (*WORDS, UNSEEN), 2, seed=1)
